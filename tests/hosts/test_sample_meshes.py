import mfem.ser as mfem
import numpy as np
import pytest
from mfem_cases import DATA, bump, h1, l2, mass, state, values

from amr_policy import RefinementController
from amr_policy._programs.sim.fields import interpolate
from amr_policy._programs.sim.meshes import sample

NAMES = sorted(path.name for path in DATA.iterdir() if path.suffix in (".mesh", ".msh"))


def as_function(x):
    return 1 + x @ np.arange(1, x.shape[1] + 1)


def boundary_measures(mesh):
    """By attribute. In 1D a measure is a count."""
    attributes = np.asarray(mesh.GetBdrAttributeArray() if mesh.GetNBE() else [], np.int64)
    if mesh.Dimension() == 1:
        return np.bincount(attributes).astype(float)
    space = mfem.FiniteElementSpace(mesh, mfem.H1_FECollection(1, mesh.Dimension()))
    measures, one = np.zeros(attributes.max(initial=0) + 1), mfem.ConstantCoefficient(1.0)
    for attribute in np.unique(attributes).tolist():
        marker = mfem.intArray([int(k == attribute) for k in range(1, len(measures))])
        form = mfem.LinearForm(space)
        form.AddBoundaryIntegrator(mfem.BoundaryLFIntegrator(one, 0, 20), marker)
        form.Assemble()
        measures[attribute] = form.Sum()
    return measures


@pytest.mark.parametrize("name", NAMES)
def test_adapt_refines_and_keeps_the_function(name):
    mesh = sample(name)
    if mesh.NURBSext:
        mesh.SetCurvature(2)
    u = h1(mesh, lambda x: np.sin(x.sum(axis=1)))
    before = state(u)
    if mesh.HasGeometry(mfem.Geometry.PYRAMID):
        with pytest.raises(ValueError, match="pyramids"):
            RefinementController(u, k=2)
        assert state(u) == before
        return

    amr = RefinementController(u, k=2)
    flow = np.ones(mesh.SpaceDimension()), 0.7
    for scores in amr.score(), amr.score(*flow):
        assert scores.shape == (mesh.GetNE(),)
        assert np.isfinite(scores).all()
    assert len(amr.mark(2)) == min(2, mesh.GetNE())
    assert state(u) == before

    # The coordinates lie in an L2 space of the mesh's order, and so does a linear function.
    order = 1 if mesh.GetNodes() is None else mesh.GetNodalFESpace().GetMaxElementOrder()
    linear = l2(mesh, as_function, order)
    amr.track(linear)
    integral, measures = mass(u), boundary_measures(mesh)
    result = amr.adapt()
    assert result.elements == mesh.GetNE() > before[0]
    assert u.Size() == u.FESpace().GetVSize()
    assert mass(u) == pytest.approx(integral, rel=1e-4, abs=1e-6)
    assert boundary_measures(mesh) == pytest.approx(measures, rel=1e-6)
    expected = values(l2(mesh, as_function, order))
    assert np.abs(linear.GetDataArray() - expected).max() < 1e-9 * np.abs(expected).max()


@pytest.mark.parametrize(
    "name",
    [
        "star-mixed-p2.mesh",
        "square-disc-p3.mesh",
        "periodic-hexagon.mesh",
        "periodic-annulus-sector.msh",
        "amr-quad.mesh",
        "beam-quad-amr.mesh",
        "fichera-mixed-p2.mesh",
        "fichera-q2.mesh",
        "escher-p2.mesh",
        "toroid-wedge.mesh",
        "beam-wedge.mesh",
        "inline-segment.mesh",
        "periodic-segment.mesh",
    ],
)
def test_a_budget_coarsens_and_conserves_mass(name):
    mesh = sample(name)
    mesh.EnsureNCMesh(True)
    roots = mesh.GetNE()
    mesh.UniformRefinement()
    u = l2(mesh, lambda x: 2 + np.tanh(6 * x[:, 0] - 1), order=1)
    before, budget = mass(u), (roots + mesh.GetNE()) // 2
    measures = boundary_measures(mesh)
    result = RefinementController(u, max_elements=budget).adapt()
    assert result.coarsened > 0
    assert mesh.GetNE() <= budget
    assert boundary_measures(mesh) == pytest.approx(measures, rel=1e-6)
    assert mass(u) == pytest.approx(before, rel=1e-12)


def split_unevenly(kind, axes):
    """Every element alike, so that no node hangs."""
    make = mfem.Mesh.MakeCartesian3D if axes == 7 else mfem.Mesh.MakeCartesian2D
    mesh, splits = make(*[2] * (3 if axes == 7 else 2), kind), mfem.RefinementArray()
    mesh.EnsureNCMesh(True)
    for element in range(mesh.GetNE()):
        splits.Append(mfem.Refinement(element, axes, 0.25))
    mesh.GeneralRefinement(splits)
    return mesh


UNEVEN = [
    (mfem.Element.QUADRILATERAL, 3),
    (mfem.Element.QUADRILATERAL, 1),
    (mfem.Element.HEXAHEDRON, 7),
]


@pytest.mark.parametrize(("kind", "axes"), UNEVEN)
def test_a_mesh_with_uneven_splits_is_only_refined(kind, axes):
    mesh = split_unevenly(kind, axes)
    linear, u = h1(mesh, as_function), l2(mesh, order=1)
    amr = RefinementController(u, max_elements=2 * mesh.GetNE())
    amr.track(linear)
    with pytest.warns(UserWarning, match="scale other than 0.5"):
        assert amr.adapt().refined
    u.Randomize(2)
    assert not amr.adapt().coarsened
    assert values(linear) == pytest.approx(values(h1(mesh, as_function)), abs=1e-13)


@pytest.mark.parametrize(("kind", "axes"), UNEVEN)
def test_an_uneven_split_that_the_user_has_undone_is_refused(kind, axes):
    """The edges remember where they were split, and MFEM aborts on halving them."""
    mesh = split_unevenly(kind, axes)
    mesh.DerefineByError(mfem.Vector([0.0] * mesh.GetNE()), 1.0)
    u = l2(mesh)
    before = state(u)
    with pytest.raises(ValueError, match="scale other than 0.5"):
        RefinementController(u, fraction=1).adapt()
    assert state(u) == before


def periodic(kind):
    """Both sides keep their boundary elements, which now lie on the same faces."""
    if kind == mfem.Element.SEGMENT:
        mesh = mfem.Mesh.MakeCartesian1D(8)
    elif kind == mfem.Element.QUADRILATERAL:
        mesh = mfem.Mesh.MakeCartesian2D(4, 3, kind)
    else:
        mesh = mfem.Mesh.MakeCartesian3D(3, 2, 2, kind)
    shift = mfem.Vector([1.0, 0.0, 0.0][: mesh.Dimension()])
    return mfem.Mesh.MakePeriodic(mesh, mesh.CreatePeriodicVertexMapping([shift]))


@pytest.mark.parametrize("kind", ["SEGMENT", "QUADRILATERAL", "TETRAHEDRON", "HEXAHEDRON"])
def test_both_sides_of_a_periodic_mesh_keep_their_boundary(kind):
    mesh = periodic(getattr(mfem.Element, kind))
    mesh.EnsureNCMesh(True)
    measures, u, merges = boundary_measures(mesh), h1(mesh, order=1), 0
    amr = RefinementController(u, max_elements=3 * mesh.GetNE())
    for centre in 0.03, 0.5, 0.95, 0.4:
        interpolate(u, bump(centre, 0.2))
        merges += amr.adapt().coarsened
        assert boundary_measures(mesh) == pytest.approx(measures, rel=1e-12)
        assert u.FESpace().GetTrueVSize() <= u.Size()
    assert merges


def test_doubled_boundary_elements_that_no_attribute_tells_apart_are_named():
    mesh = periodic(mfem.Element.QUADRILATERAL)
    for index in range(mesh.GetNBE()):
        mesh.SetBdrAttribute(index, 1)
    with pytest.warns(UserWarning, match="attribute 1 have further boundary elements"):
        assert RefinementController(l2(mesh), k=1).adapt()
