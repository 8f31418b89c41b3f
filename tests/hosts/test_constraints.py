"""What a merge must keep besides mass: fluxes, circulations, and sums of components."""

import mfem.ser as mfem
import numpy as np
import pytest
from mfem_cases import field_on, l2, mass, values

from amr_policy import RefinementController
from amr_policy._programs.sim.meshes import box, sample

MESHES = {
    "quads": lambda: box(3),
    "anisotropic": lambda: box(3),
    "triangles": lambda: box(2, "triangle"),
    "curved and mixed": lambda: sample("star-mixed-p2.mesh"),
    "periodic": lambda: sample("periodic-square.mesh"),
    "hexes": lambda: box(2, "hex"),
    "tetrahedra": lambda: box(1, "tet"),
    "wedges": lambda: mfem.Mesh.MakeCartesian3D(2, 1, 2, mfem.Element.WEDGE),
    "curved and mixed in 3D": lambda: sample("fichera-mixed-p2.mesh"),
}


def ragged(name, seed=0):
    """With hanging nodes of several levels, so that parents hang on one another."""
    mesh, rng = MESHES[name](), np.random.default_rng(seed)
    for element in range(mesh.GetNE()):
        mesh.SetAttribute(element, 1 + element)
    mesh.SetAttributes()
    mesh.EnsureNCMesh(True)
    for _ in range(4 if name == "anisotropic" else 3):
        splits = mfem.RefinementArray()
        for element in rng.permutation(mesh.GetNE())[: 24 // mesh.Dimension() ** 2 + 2].tolist():
            axes = int(rng.integers(1, 4)) if name == "anisotropic" else 7
            splits.Append(mfem.Refinement(element, axes))
        mesh.GeneralRefinement(splits)
    return mesh


def conforming(field):
    true = mfem.Vector()
    field.GetTrueDofs(true)
    field.SetFromTrueDofs(true)
    return field


def derivative(field, collection, interpolator):
    result = field_on(field.FESpace().GetMesh(), collection)
    operator = mfem.DiscreteLinearOperator(field.FESpace(), result.FESpace())
    operator.AddDomainInterpolator(interpolator)
    operator.Assemble()
    operator.Finalize()
    operator.Mult(field, result)
    return result


def closed_field(mesh, family, order):
    """The curl or gradient of a random potential."""
    dim = mesh.Dimension()
    if family == "ND":
        potential = conforming(field_on(mesh, mfem.H1_FECollection(order, dim)))
        return derivative(potential, mfem.ND_FECollection(order, dim), mfem.GradientInterpolator())
    kind = mfem.H1_FECollection if dim == 2 else mfem.ND_FECollection
    potential = conforming(field_on(mesh, kind(order + 1, dim)))
    return derivative(potential, mfem.RT_FECollection(order, dim), mfem.CurlInterpolator())


def share_of_derivative(field):
    """‖d u‖ / ‖u‖."""
    mesh, zero = field.FESpace().GetMesh(), mfem.ConstantCoefficient(0.0)
    zeros = mfem.VectorConstantCoefficient(mfem.Vector([0.0] * mesh.SpaceDimension()))
    if field.FESpace().FEColl().Name().startswith("RT"):
        return field.ComputeDivError(zero) / field.ComputeL2Error(zeros)
    curl = mfem.VectorConstantCoefficient(mfem.Vector([0.0] * field.CurlDim()))
    return field.ComputeCurlError(curl) / field.ComputeL2Error(zeros)


def merge_some(mesh, *tracked, share=0.6):
    noise = l2(mesh, order=1)
    amr = RefinementController(noise, max_elements=int(share * mesh.GetNE()))
    amr.track(*tracked)
    assert amr.adapt().coarsened > 0


@pytest.mark.parametrize(
    ("name", "family", "order"),
    [
        *((name, *space) for name in MESHES for space in [("RT", 0), ("RT", 1), ("ND", 1)]),
        *(("anisotropic", *space) for space in [("RT", 3), ("ND", 4)]),
        *(("curved and mixed", *space) for space in [("RT", 2), ("ND", 3)]),
        ("hexes", "ND", 2),
    ],
)
def test_a_field_without_divergence_or_curl_gets_none(name, family, order):
    mesh = ragged(name)
    field = closed_field(mesh, family, order)
    assert share_of_derivative(field) < 1e-11
    merge_some(mesh, field)
    assert share_of_derivative(field) < 1e-11
    assert values(field) == pytest.approx(values(conforming(field)), abs=1e-12)


def integrals_by_root(field):
    """Of d u over each attribute, which is the flux or circulation around it."""
    mesh = field.FESpace().GetMesh()
    normal = field.FESpace().FEColl().Name().startswith("RT")
    interpolator = mfem.DivergenceInterpolator() if normal else mfem.CurlInterpolator()
    order = field.FESpace().FEColl().GetOrder() - 1
    density = derivative(field, mfem.L2_FECollection(order, mesh.Dimension()), interpolator)
    form, one = mfem.LinearForm(density.FESpace()), mfem.ConstantCoefficient(1.0)
    form.AddDomainIntegrator(mfem.DomainLFIntegrator(one))
    form.Assemble()
    by_element = (values(form) * values(density)).reshape(mesh.GetNE(), -1).sum(axis=1)
    return np.bincount(mesh.GetAttributeArray(), by_element)


@pytest.mark.parametrize(
    ("name", "collection"),
    [
        ("anisotropic", "RT_2D_P0"),
        ("triangles", "ND_2D_P2"),
        ("hexes", "RT_3D_P1"),
        ("tetrahedra", "RT_3D_P2"),
    ],
)
def test_any_field_keeps_its_flux_or_circulation_around_each_coarse_element(name, collection):
    mesh = ragged(name, seed=1)
    field = conforming(field_on(mesh, mfem.FiniteElementCollection.New(collection)))
    before = integrals_by_root(field)
    merge_some(mesh, field)
    assert integrals_by_root(field) == pytest.approx(before, abs=1e-11)


def test_both_parts_of_a_complex_field_stay_free_of_divergence():
    mesh = ragged("quads")
    real = closed_field(mesh, "RT", 1)
    wave = mfem.ComplexGridFunction(real.FESpace())
    wave.GetDataArray()[:] = np.r_[values(real), -2 * values(real)]
    merge_some(mesh, wave, real)
    assert share_of_derivative(wave.imag()) < 1e-11
    assert values(wave) == pytest.approx(np.r_[values(real), -2 * values(real)], abs=1e-12)


def fractions_of(count, rng):
    """(count, 3), with many at the bounds. The first is 0 or 1."""
    first = rng.integers(2, size=count)
    second = np.clip(rng.normal(0.5, 1, count), 0, 1) * (1 - first)
    return np.column_stack([first, second, 1 - first - second])


def columns(fields):
    return np.column_stack([values(f).reshape(-1, f.FESpace().GetVDim()) for f in fields])


@pytest.mark.parametrize("widths", [[3], [1, 1, 1], [2, 1]])
@pytest.mark.parametrize("name", ["quads", "wedges", "curved and mixed", "moved"])
def test_fractions_keep_their_sum_bounds_and_mass(name, widths):
    mesh, rng = ragged("quads" if name == "moved" else name), np.random.default_rng(0)
    if name == "moved":  # so merges change volumes, though not their sum
        mesh.SetCurvature(1)
        x = mesh.GetNodes().GetDataArray()
        x += 0.03 * np.sin(2 * np.pi * x)
        conforming(mesh.GetNodes())
    collection = mfem.L2_FECollection(2, mesh.Dimension(), mfem.BasisType.Positive)
    fields = [field_on(mesh, collection, components=width, ordering=1) for width in widths]
    scalar = field_on(mesh, collection)
    parts = np.hsplit(fractions_of(scalar.Size(), rng), np.cumsum(widths)[:-1])
    for field, part in zip(fields, parts, strict=True):
        field.GetDataArray()[:] = part.ravel()

    def masses():
        for column in columns(fields).T:
            scalar.GetDataArray()[:] = column
            yield mass(scalar)

    before = list(masses())
    merge_some(mesh, *fields, scalar)
    assert list(masses()) == pytest.approx(before, rel=1e-12)
    assert np.abs(columns(fields).sum(axis=1) - 1).max() < 1e-12
    assert columns(fields).min() > -1e-13


def test_a_component_that_is_only_rounding_does_not_flatten_the_others():
    results = []
    for noise in 0, 1e-17:
        mesh = ragged("quads")
        collection = mfem.L2_FECollection(2, 2, mfem.BasisType.Positive)
        field = field_on(mesh, collection, components=2, ordering=1)
        trace = field.GetDataArray()[1::2]
        trace[:] = noise * (trace > 0.9)
        merge_some(mesh, field)
        results.append(values(field)[::2])
    assert results[1] == pytest.approx(results[0], abs=1e-14)


@pytest.mark.parametrize("widths", [[3], [1, 2]])
@pytest.mark.parametrize("first", ["jumps", "linear"])
@pytest.mark.parametrize(
    ("name", "order"), [("quads", 3), ("tetrahedra", 3), ("wedges", 1), ("wedges", 4)]
)
def test_fractions_at_quadrature_points_keep_their_sum(name, order, first, widths):
    mesh, rng = ragged(name), np.random.default_rng(0)
    space = mfem.QuadratureSpace(mesh, order)
    fractions = fractions_of(space.GetSize(), rng)
    if first == "linear":
        ramp, on_points = l2(mesh, lambda x: 0.2 + x[:, 0] / 2, 1), mfem.QuadratureFunction(space)
        on_points.ProjectGridFunction(ramp)
        rest, share = 1 - values(on_points), fractions[:, 0]
        fractions = np.column_stack([1 - rest, share * rest, (1 - share) * rest])
        del on_points
    functions = [mfem.QuadratureFunction(space, width) for width in widths]
    for function, part in zip(functions, np.hsplit(fractions, np.cumsum(widths)), strict=False):
        function.GetDataArray()[:] = part.ravel()

    merge_some(mesh, *functions)
    amr = RefinementController(l2(mesh, order=1), k=4)
    amr.track(*functions)
    assert amr.adapt()
    after = np.hstack([values(f).reshape(space.GetSize(), -1) for f in functions])
    assert np.abs(after.sum(axis=1) - 1).max() < 1e-12
    assert after.min() >= 0


@pytest.mark.parametrize("basis", ["GaussLobatto", "Positive"])
def test_refining_takes_only_a_nodal_field_below_zero(basis):
    mesh = box(2)
    field = field_on(mesh, mfem.L2_FECollection(2, 2, getattr(mfem.BasisType, basis)))
    field.GetDataArray()[:] = values(field) > 0.7
    assert RefinementController(field, fraction=1).adapt()
    assert (values(field).min() > -1e-13) == (basis == "Positive")
