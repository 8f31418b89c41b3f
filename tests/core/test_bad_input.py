import mfem.ser as mfem
import numpy as np
import onnx
import pytest
from mfem_cases import field_on, front, h1, l2, moved, state

from amr_policy import RefinementController
from amr_policy._policy.file import shipped_policies
from amr_policy._programs.sim.fields import follow_mesh, interpolate
from amr_policy._programs.sim.meshes import box, sample


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"k": 2, "fraction": 0.1}, ValueError, "only one"),
        ({"k": 2, "tolerance": 0.1}, ValueError, "only one"),
        ({"k": -1}, ValueError, "k must"),
        ({"k": 2.5}, ValueError, "whole number"),
        ({"k": "3"}, TypeError, "whole number"),
        ({"fraction": 1.5}, ValueError, "at most 1"),
        ({"tolerance": 0}, ValueError, "positive"),
        ({"tolerance": float("nan")}, ValueError, "positive"),
        ({"max_elements": 0}, ValueError, "at least 1"),
        ({"max_depth": -1}, ValueError, "max_depth"),
        ({"nc_limit": -1}, ValueError, "nc_limit"),
        ({"threads": 0}, ValueError, "threads"),
        ({"norm": "max"}, ValueError, "l2"),
        ({"components": [1]}, ValueError, "0 to 0"),
        ({"components": []}, ValueError, "one or more"),
        ({"comm": "world"}, TypeError, "mpi4py"),
        ({"rebalance": True}, ValueError, "ParMesh"),
        ({"policy": "no-such.onnx"}, OSError, "no-such.onnx"),
    ],
)
def test_options(options, error, message):
    with pytest.raises(error, match=message):
        RefinementController(h1(box(2)), **options)


@pytest.mark.parametrize(
    ("flow", "error", "message"),
    [
        ({"velocity": [1, 0]}, ValueError, "both"),
        ({"horizon": 1}, ValueError, "both"),
        ({"wave_speed": 1}, ValueError, "both"),
        ({"velocity": [1, 0], "horizon": -1}, ValueError, "not negative"),
        ({"velocity": [1, 0], "horizon": "1"}, TypeError, "number"),
        ({"velocity": [1, 0, 0], "horizon": 1}, ValueError, r"\(16, 2\)"),
        ({"velocity": [1, np.inf], "horizon": 1}, ValueError, "Inf"),
        ({"velocity": [1e300, 0], "horizon": 1e300}, ValueError, "Inf"),
        (
            {"velocity": np.where(np.eye(16, 2, -3), np.nan, 1), "horizon": 1},
            ValueError,
            "NaN in element 3",
        ),
        ({"velocity": mfem.ConstantCoefficient(1.0), "horizon": 1}, TypeError, "VectorCoefficient"),
        ({"velocity": front, "horizon": 1}, TypeError, "VectorCoefficient"),
    ],
)
def test_velocities(flow, error, message):
    u = h1(box(4), front)
    before = state(u)
    with pytest.raises(error, match=message):
        RefinementController(u, max_elements=50).adapt(**flow)
    assert state(u) == before


@pytest.mark.parametrize(("value", "name"), [(np.nan, "NaN"), (-np.inf, "Inf")])
def test_a_broken_field_names_the_element(value, name):
    u = l2(box(4), front)
    amr = RefinementController(u)
    u[9 * 5 + 2] = value
    before = state(u)
    for call in amr.score, amr.adapt, lambda: amr.mark(1):
        with pytest.raises(ValueError, match=f"{name} in element 5"):
            call()
    assert state(u) == before


@pytest.mark.parametrize("missed", ["space", "field", "tracked", "velocity"])
def test_objects_that_missed_a_refinement(missed):
    mesh = box(4)
    u, other = h1(mesh, front), l2(mesh, components=2)
    amr = RefinementController(u)
    if missed == "tracked":
        amr.track(other)
    mesh.GeneralRefinement(mfem.intArray([0]))
    if missed == "field":
        u.FESpace().Update()
    elif missed != "space":
        follow_mesh(u)
    before = state(u)
    with pytest.raises(ValueError, match="not updated"):
        amr.adapt(*[other, 1.0] * (missed == "velocity"))
    assert state(u) == before


def test_a_missed_change_that_keeps_the_element_count():
    mesh = box(4)
    mesh.GeneralRefinement(mfem.intArray([0]))
    amr = RefinementController(h1(mesh, front))
    zero = mfem.Vector([0.0] * mesh.GetNE())
    mesh.DerefineByError(zero, 1.0)
    mesh.GeneralRefinement(mfem.intArray([5]))
    with pytest.raises(ValueError, match="not updated"):
        amr.score()


def test_things_that_cannot_be_tracked():
    mesh = box(3)
    amr = RefinementController(h1(mesh, front), k=1)
    good = l2(mesh)
    with pytest.raises(ValueError, match="another mesh"):
        amr.track(good, h1(box(3)))
    with pytest.raises(TypeError, match="cannot track"):
        amr.track(np.zeros(3))
    with pytest.raises(ValueError, match="trace"):
        amr.track(mfem.FiniteElementSpace(mesh, mfem.H1_Trace_FECollection(1, 2)))
    with pytest.raises(ValueError, match="another mesh"):
        amr.Apply(box(3))
    amr.adapt()
    assert good.Size() == 81  # a refused call tracks nothing


def test_unsupported_fields_and_meshes():
    with pytest.raises(TypeError, match="GridFunction"):
        RefinementController(box(2))
    with pytest.raises(ValueError, match="vector L2"):
        RefinementController(field_on(box(2), mfem.ND_R2D_FECollection(1, 2)))
    with pytest.raises(ValueError, match="SetCurvature"):
        RefinementController(h1(sample("disc-nurbs.mesh")))
    with pytest.raises(ValueError, match="no volume"):
        RefinementController(h1(moved(box(2), lambda x: x * [1, 0]))).score()

    u = h1(box(2, "tet"))
    u.FESpace().SetElementOrder(0, 3)
    u.FESpace().Update(False)
    with pytest.raises(ValueError, match="variable-order"):
        RefinementController(u)

    mesh = mfem.Mesh.MakeCartesian3D(1, 1, 1, mfem.Element.TETRAHEDRON)
    mesh.UniformRefinement()
    with pytest.raises(ValueError, match="Finalize"):
        RefinementController(h1(mesh)).adapt()
    mesh.Finalize(True)
    assert RefinementController(h1(mesh)).adapt()


def test_a_forecast_of_nan_names_the_policy_and_changes_nothing(tmp_path):
    model = onnx.load(shipped_policies()["default"])
    for tensor in model.graph.initializer:
        if tensor.name == "forecast.bias":
            broken = np.full(tensor.dims, np.nan, np.float32)
            tensor.CopyFrom(onnx.numpy_helper.from_array(broken, tensor.name))
    onnx.save(model, tmp_path / "broken.onnx")
    u = l2(box(8))
    amr = RefinementController(u, tmp_path / "broken.onnx", max_elements=200)
    with pytest.raises(ValueError, match=r"broken\.onnx.*NaN"):
        amr.fit(lambda: interpolate(u, front))
    assert u.FESpace().GetNE() == 64
