"""Spaces whose elements differ in order: nothing is lost, and what is unsafe is refused."""

import subprocess
import sys
from pathlib import Path

import mfem.ser as mfem
import numpy as np
import pytest
from mfem_cases import field_on, h1, jittered, l2, mass, state
from variable_order import (
    MESHES,
    assert_true_dofs_hold_it,
    at_random_points,
    in_space,
    l2_error,
    orders_of,
    put,
    with_orders,
)

from amr_policy import RefinementController
from amr_policy._programs.sim.meshes import box

FIXTURES = Path(__file__).parents[1] / "fixtures"
FAMILIES = "H1", "L2"


def smooth(x):
    return np.sin(5 * x[:, 0] + 1) * np.exp(2 * x[:, -1] * x[:, 0])


def linear(x):
    return 1 + 2 * x[:, 0] - 3 * x[:, -1]


def hanging(shape):
    """With hanging nodes two levels deep, or one on hexes."""
    mesh = MESHES[shape]()
    for _ in range(4 - mesh.Dimension()):
        mesh.GeneralRefinement(mfem.intArray([2]))
    return mesh


def random_orders(mesh, lowest=2):
    return np.random.default_rng(0).integers(lowest, lowest + 3, mesh.GetNE())


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("shape", MESHES)
def test_the_estimate_is_near_the_true_error(shape, family):
    mesh = hanging(shape)
    u = in_space(with_orders(mesh, family, 3 + (np.arange(mesh.GetNE()) % 7 == 0)), smooth)
    amr, before = RefinementController(u), state(u)
    most = 3 if shape in ("quads", "curved", "hexes") else 5
    assert 1 / 2 < np.linalg.norm(amr.errors()) / l2_error(u, smooth) < most
    assert amr.mark(3).tolist() == np.argsort(-amr.score(), kind="stable")[:3].tolist()
    assert state(u) == before


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("shape", MESHES)
def test_a_linear_field_has_no_jump_on_any_face(shape, family):
    mesh = hanging(shape)
    u = with_orders(mesh, family, random_orders(mesh, 4 if shape == "curved" else 3))
    put(u, linear)
    assert RefinementController(u, norm="h1").errors().max() < 1e-6


def test_a_periodic_seam_is_like_any_other_face():
    def errors(shift):
        u = with_orders(box(4, periodic=True), "L2", 3)
        put(
            u, lambda x: np.exp(np.sin(2 * np.pi * (x[:, 0] - shift)) + np.cos(2 * np.pi * x[:, 1]))
        )
        return np.sort(RefinementController(u).errors())

    np.testing.assert_allclose(errors(0.0), errors(0.25), rtol=1e-3)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("shape", MESHES)
def test_splits_keep_the_function_and_the_orders(shape, family):
    mesh = hanging(shape)
    # In three dimensions a split can lower the order of an edge, so not every function stays.
    function = linear if (shape, family) == ("hexes", "H1") else smooth
    u = in_space(with_orders(mesh, family, random_orders(mesh)), smooth)
    other = mfem.GridFunction(u.FESpace())
    put(other, function) if function is linear else other.Assign(u)
    amr, before, old = RefinementController(u, k=4), at_random_points(other)[0], orders_of(u)
    marks, mass_before = amr.mark(4), mass(other)
    other.SetTrueVector()
    assert amr.adapt().refined == 4
    np.testing.assert_allclose(at_random_points(other)[0], before, atol=1e-7)
    assert mass(other) == pytest.approx(mass_before, abs=1e-11)
    assert orders_of(u).sum() == old.sum() + (2 ** mesh.Dimension() - 1) * old[marks].sum()
    for field in u, other:
        assert_true_dofs_hold_it(field)
    other.GetTrueDofs(true := mfem.Vector())
    np.testing.assert_array_equal(other.GetTrueVector().GetDataArray(), true.GetDataArray())


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("shape", [*MESHES, "pairs"])
def test_siblings_of_unequal_order_merge_to_the_highest(shape, family):
    mesh = MESHES.get(shape, MESHES["curved"])()
    roots, splits = mesh.GetNE(), mfem.RefinementArray()
    for element in range(0, roots, 2):
        splits.Append(mfem.Refinement(element, 1 + element % 4 // 2 if shape == "pairs" else 7))
    mesh.GeneralRefinement(splits)
    u = in_space(with_orders(mesh, family, random_orders(mesh)), smooth)
    plane, fixed = mfem.GridFunction(u.FESpace()), l2(mesh, linear)
    put(plane, linear)
    table = mesh.ncmesh.GetDerefinementTable()
    families = [table.GetRowList(row) for row in range(table.Size())]
    expected = [orders_of(u)[members].max() for members in families]
    expected += np.delete(orders_of(u), np.concatenate(families)).tolist()
    amr, before = RefinementController(u, max_elements=roots), mass(u)
    amr.track(plane, fixed)
    assert amr.adapt().coarsened == len(families)
    assert sorted(orders_of(u)) == sorted(expected)
    assert max(l2_error(field, linear) for field in (plane, fixed)) < 1e-11
    assert l2_error(u, smooth) < 0.2
    assert family == "H1" or mass(u) == pytest.approx(before, abs=1e-13)
    assert_true_dofs_hold_it(u)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("shape", MESHES)
def test_higher_orders_keep_the_function_and_lower_ones_the_mass(shape, family):
    mesh = hanging(shape)
    u, fixed = in_space(with_orders(mesh, family, 2), smooth), h1(mesh, linear)
    before, total, size = at_random_points(u)[0], mass(u), u.FESpace().GetTrueVSize()
    amr = RefinementController(u, max_order=4, max_depth=0, fraction=0.4)
    amr.track(fixed)
    for _ in range(2):
        assert amr.adapt()
        assert_true_dofs_hold_it(u)
    assert orders_of(u).max() > 2
    assert not fixed.FESpace().IsVariableOrder()
    np.testing.assert_allclose(at_random_points(u)[0], before, atol=1e-10)

    amr = RefinementController(u, max_order=4, max_dofs=size // 2)
    amr.track(fixed)
    result = amr.adapt()
    assert result.dofs == u.FESpace().GetTrueVSize() <= size // 2
    assert family == "H1" or mass(u) == pytest.approx(total, abs=1e-13)
    assert l2_error(fixed, linear) < 1e-11
    assert_true_dofs_hold_it(u)


@pytest.mark.parametrize("ordering", [0, 1])
def test_blocks_true_dofs_and_forms_follow_a_change_of_order(ordering):
    def pair(x):
        return np.column_stack([smooth(x), linear(x)])

    mesh = box(3)
    velocity, pressure = h1(mesh, components=2, ordering=ordering), l2(mesh, order=1)
    offsets = mfem.intArray([0, velocity.Size(), velocity.Size() + pressure.Size()])
    blocks, space = mfem.BlockVector(offsets), velocity.FESpace()
    velocity.MakeRef(space, blocks.GetBlock(0), 0)
    pressure.MakeRef(pressure.FESpace(), blocks.GetBlock(1), 0)
    earlier, form = mfem.GridFunction(space), mfem.BilinearForm(space)
    form.AddDomainIntegrator(mfem.VectorMassIntegrator())
    for field, function in (velocity, pair), (pressure, linear), (earlier, pair):
        put(field, function)
    earlier.GetTrueDofs(true := mfem.Vector())
    amr = RefinementController(velocity, max_order=5, k=5)
    amr.track(blocks, pressure, form)
    amr.track(true, true_dofs_of=earlier)
    before = at_random_points(velocity)[0]
    assert amr.adapt()
    assert space.IsVariableOrder()
    np.testing.assert_allclose(at_random_points(earlier)[0], before, atol=1e-10)
    np.testing.assert_array_equal(blocks.GetBlock(0).GetDataArray(), velocity.GetDataArray())
    velocity.GetTrueDofs(expected := mfem.Vector())
    np.testing.assert_allclose(true.GetDataArray(), expected.GetDataArray(), atol=1e-12)
    assert l2_error(pressure, linear) < 1e-12
    assert form.Height() == velocity.Size()


def condensed(form):
    form.EnableStaticCondensation()


def partial(form):
    form.SetAssemblyLevel(mfem.AssemblyLevel_PARTIAL)


@pytest.mark.parametrize("max_order", [None, 5])
@pytest.mark.parametrize(("setting", "words"), [(condensed, "static cond"), (partial, "partial")])
def test_forms_that_mfem_gets_wrong_are_refused(setting, words, max_order):
    u = h1(box(3), smooth, order=3)
    form = mfem.BilinearForm(u.FESpace())
    setting(form)
    if max_order is None:
        u.FESpace().SetElementOrder(0, 2)
        u.FESpace().Update(False)
        u.Update()
        put(u, smooth)
    before = state(u)
    with pytest.raises(ValueError, match=words):
        RefinementController(u, max_order=max_order).adapt()
    assert state(u) == before


def nodes():
    mesh = box(2)
    mesh.SetCurvature(2)
    field = mfem.GridFunction(mesh.GetNodalFESpace())
    field.keep_alive = mesh
    return field


def two_spaces():
    return [h1(mesh := box(2), smooth), l2(mesh, smooth)]


@pytest.mark.parametrize(
    ("field", "options", "words"),
    [
        (lambda: h1(box(2, "tet")), {}, "tetrahedra"),
        (lambda: h1(mfem.Mesh.MakeCartesian1D(4)), {}, "segments"),
        (lambda: field_on(box(2), mfem.ND_FECollection(2, 2)), {}, "not ND_2D_P2"),
        (lambda: field_on(box(2), mfem.L2_FECollection(2, 2, 2)), {}, "not L2_T2"),
        (nodes, {}, "mesh's nodes"),
        (two_spaces, {}, "in one space"),
        (lambda: h1(box(2), order=3), {"max_order": 2}, "at least 3"),
        (lambda: h1(box(2)), {"max_order": 13}, "at most 12"),
        (lambda: h1(box(2)), {"max_order": 0}, "at least 1"),
        (lambda: h1(box(2)), {"policy": FIXTURES / "format-1/default.onnx"}, "no network"),
        (lambda: h1(box(2)), {"policy": FIXTURES / "format-2/heads.onnx"}, "no network"),
        (lambda: h1(box(2)), {"policy": "ipn-static"}, "no network"),
    ],
)
def test_max_order_is_refused_where_it_cannot_work(field, options, words):
    with pytest.raises(ValueError, match=words):
        RefinementController(field(), **{"max_order": 4} | options)


def test_calls_that_cannot_work_change_nothing():
    mesh = mfem.Mesh.MakeCartesian2D(3, 3, mfem.Element.TRIANGLE)
    u = h1(mesh, smooth)
    amr, before = RefinementController(u, max_order=4, max_dofs=200), state(u)
    for call, words in (
        (lambda: amr.Apply(mesh), "call adapt"),
        (lambda: amr.step(0.0), "step works neither"),
        (lambda: amr.adapt([1.0, 0.0], 0.1), "velocity"),
    ):
        with pytest.raises(ValueError, match=words):
            call()
        assert state(u) == before


def test_orders_that_were_set_without_an_update_are_refused():
    u = h1(jittered(3), smooth)
    amr = RefinementController(u, k=1)
    u.FESpace().SetElementOrder(1, 3)
    with pytest.raises(ValueError, match="after SetElementOrder"):
        amr.adapt()
    assert u.FESpace().GetMesh().GetNE() == 9


def test_apply_splits_a_space_that_the_user_updates():
    mesh = hanging("quads")
    u = in_space(with_orders(mesh, "H1", random_orders(mesh)), smooth)
    amr, before = RefinementController(u, k=3), at_random_points(u)[0]
    for _ in range(2):
        assert amr.Apply(mesh)
        u.FESpace().Update()
        u.Update()
    np.testing.assert_allclose(at_random_points(u)[0], before, atol=1e-7)


_PROGRAM = """
import sys
import mfem.ser as mfem
device = mfem.Device("debug")
from amr_policy import RefinementController

mesh = mfem.Mesh.MakeCartesian2D(3, 3, mfem.Element.QUADRILATERAL)
class Hill(mfem.PyCoefficient):
    def EvalValue(self, x):
        return 1 / (0.05 + x[0] ** 2 + x[1] ** 2)
hill, collections = Hill(), [mfem.H1_FECollection(2, 2), mfem.L2_FECollection(2, 2)]
spaces = [mfem.FiniteElementSpace(mesh, each) for each in collections]
fields = [mfem.GridFunction(space) for space in spaces]
for u in fields:
    u.ProjectCoefficient(hill)
amr = RefinementController(fields[0], max_elements=15)
amr.track(*fields)
assert amr.adapt()
assert not [name for name in sys.modules if name.startswith("amr_policy") and
            any(word in name for word in ("order", "spectr", ".hp"))]
for u in fields:
    for budget in 500, 200:
        amr = RefinementController(u, max_order=5, max_dofs=budget)
        amr.track(*fields)
        assert amr.fit(lambda: u.ProjectCoefficient(hill)).dofs <= budget
        assert u.FESpace().IsVariableOrder() and u.ComputeL2Error(hill) < 1e-2
"""


def test_on_the_debug_device_and_with_no_code_for_orders_loaded_before_it_is_needed():
    subprocess.run([sys.executable, "-c", _PROGRAM], check=True, timeout=300)
