"""Restarts on every kind of mesh and field, and through MFEM's own ways to write and read them."""

import mfem.ser as mfem
import numpy as np
import pytest
from mfem_cases import DATA, field_on, state

from amr_policy import RefinementController
from amr_policy._programs.sim.fields import interpolate
from amr_policy._programs.sim.meshes import centres

pytestmark = pytest.mark.filterwarnings("ignore:refining only")


class Run:
    """Fields that a pulse wanders over. `make` gives them their controller."""

    def __init__(self, fields, box, make):
        self.fields, self.box, self.mesh = fields, box, fields[0].FESpace().GetMesh()
        self.true_dofs = None
        self.amr = make(self, *fields)

    def project(self, i):
        low, high = self.box
        for k, field in enumerate(self.fields):
            middle = low + (high - low) * (0.3 + 0.1 * k + 0.035 * i)
            interpolate(
                field, lambda x, c=middle: np.exp(-25 * (((x - c) / (high - low)) ** 2).sum(1))
            )
        if self.true_dofs is not None:
            self.fields[0].GetTrueDofs(self.true_dofs)

    def advance(self, first, last):
        """The results, and the mesh and the fields as the last remesh has left them."""
        results, left = [], None
        for i in range(first, last):
            results.append(self.amr.step(0.1 * i))
            if results[-1]:
                left = [centres(self.mesh), *(f.GetDataArray().copy() for f in self.fields)]
            self.project(i + 1)
        return results, left

    def write(self, folder, digits=17):
        self.amr.save(folder / "amr")
        self.mesh.Print(str(folder / "mesh"), digits)
        for k, field in enumerate(self.fields):
            field.Save(str(folder / f"field{k}"), digits)


def controller(**options):
    return lambda run, u: RefinementController(u, interval=0.2, **options)


def as_list(run, u, v):
    return RefinementController([u, v], max_elements=150, interval=0.2)


def with_adjoint(run, u, z):
    return RefinementController(u, adjoint=z, max_dofs=600, interval=0.2)


def with_true_dofs(run, u):
    amr, run.true_dofs = RefinementController(u, max_elements=150, interval=0.2), mfem.Vector()
    u.GetTrueDofs(run.true_dofs)
    amr.track(run.true_dofs, true_dofs_of=u)
    return amr


# The mesh, whether it has a tree, the fields' collections, and what makes the controller.
CASES = {
    "H1": ("inline-quad", True, ["H1_2D_P3"], controller(max_elements=150)),
    "hexes": ("inline-hex", True, ["H1_3D_P2"], controller(max_elements=200)),
    "tetrahedra": ("beam-tet", True, ["H1_3D_P2"], controller(max_elements=200)),
    "curved": ("star-q3", True, ["H1_2D_P2"], controller(max_elements=150)),
    "periodic": ("periodic-square", True, ["L2_2D_P2"], controller(max_elements=150)),
    "list": ("inline-quad", True, ["H1_2D_P2", "L2_2D_P1"], as_list),
    "adjoint": ("inline-quad", True, ["H1_2D_P2", "H1_2D_P3"], with_adjoint),
    "true dofs": ("inline-quad", True, ["H1_2D_P2"], with_true_dofs),
    "bisected": ("escher", False, ["H1_3D_P2"], controller(tolerance=0.03, max_depth=2)),
    "bisected, linear": ("escher", False, ["H1_3D_P1"], controller(tolerance=0.1, max_depth=2)),
    "bisected triangles": (
        "square-disc",
        False,
        ["L2_2D_P1"],
        controller(tolerance=1e-3, max_depth=2),
    ),
}


def begin(name):
    file, has_tree, collections, make = CASES[name]
    mesh = mfem.Mesh(str(DATA / f"{file}.mesh"), 1, 1)
    if has_tree:
        mesh.EnsureNCMesh(True)
    fields = [field_on(mesh, mfem.FiniteElementCollection.New(each)) for each in collections]
    run = Run(fields, np.array(mesh.GetBoundingBox()), make)
    run.project(0)
    results, _ = run.advance(0, 4)
    assert not has_tree or any(result.coarsened for result in results)
    return run


def resume(name, first, folder, *arguments):
    mesh = mfem.Mesh(str(folder / "mesh"), *arguments)
    fields = [mfem.GridFunction(mesh, str(folder / f"field{k}")) for k in range(len(first.fields))]
    fields[0].keep_alive = mesh
    return Run(fields, first.box, CASES[name][-1])


def assert_goes_on_alike(first, second):
    (results, left), (again, left_again) = first.advance(4, 9), second.advance(4, 9)
    assert again == results
    assert any(result.refined for result in results)
    for one, other in zip(left, left_again, strict=True):
        np.testing.assert_allclose(other, one, rtol=0, atol=1e-12)


exactly = pytest.mark.filterwarnings("error:.*not exact")


@exactly
@pytest.mark.parametrize("name", CASES)
def test_a_run_resumes_exactly(name, tmp_path):
    (first := begin(name)).write(tmp_path)
    second = resume(name, first, tmp_path, 1, 0, False)
    second.amr.load(tmp_path / "amr")
    assert_goes_on_alike(first, second)


@exactly
def test_mfems_defaults_for_writing_and_reading_do_for_a_mesh_with_a_tree(tmp_path):
    (first := begin("tetrahedra")).write(tmp_path, digits=16)
    second = resume("tetrahedra", first, tmp_path)
    second.amr.load(tmp_path / "amr")
    assert_goes_on_alike(first, second)


@pytest.mark.parametrize("name", ["bisected", "bisected triangles"])
def test_a_field_that_the_default_reading_has_scrambled_is_refused(name, tmp_path):
    (first := begin(name)).write(tmp_path)
    second = resume(name, first, tmp_path)
    zero = mfem.ConstantCoefficient(0.0)
    before, after = (
        run.fields[0].ComputeH1Error(
            zero, mfem.VectorConstantCoefficient([0.0] * run.mesh.Dimension())
        )
        for run in (first, second)
    )
    assert abs(after - before) > 1e-6 * before
    untouched = state(second.fields[0])
    with pytest.raises(ValueError, match="reordered the vertices.*refine=0"):
        second.amr.load(tmp_path / "amr")
    assert state(second.fields[0]) == untouched


def test_a_linear_field_survives_the_default_reading_but_not_exactly(tmp_path):
    (first := begin("bisected, linear")).write(tmp_path)
    second = resume("bisected, linear", first, tmp_path)
    with pytest.warns(UserWarning, match="not exact.*marked the mesh.*refine=0"):
        second.amr.load(tmp_path / "amr")
    second.advance(4, 9)
    first.advance(4, 9)
    assert second.mesh.GetNE() == pytest.approx(first.mesh.GetNE(), rel=0.3)


@exactly
@pytest.mark.parametrize("name", ["H1", "bisected"])
def test_a_run_resumes_exactly_from_a_visit_collection(name, tmp_path):
    first = begin(name)
    written = mfem.VisItDataCollection(str(tmp_path / "run"), first.mesh)
    written.RegisterField("u", first.fields[0])
    written.SetPrecision(17)
    written.SetCycle(4)
    written.Save()
    first.amr.save(tmp_path / "amr")

    read = mfem.VisItDataCollection(str(tmp_path / "run"))
    read.Load(4)
    second = Run([read.GetField("u")], first.box, CASES[name][-1])
    second.amr.load(tmp_path / "amr")
    assert_goes_on_alike(first, second)
