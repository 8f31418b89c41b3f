"""Quadrature data, vectors of true dofs, right-hand sides, and bounds through a remesh."""

import gc

import mfem.ser as mfem
import numpy as np
import pytest
from mfem_cases import bump, field_on, front, h1, jittered, l2, mass, settle, state, values

from amr_policy import RefinementController
from amr_policy._programs.sim.fields import interpolate
from amr_policy._programs.sim.meshes import box, sample

MESHES = {
    "quads": lambda: box(4),
    "bent quads": lambda: jittered(4),
    "triangles": lambda: box(3, "triangle"),
    "mixed": lambda: sample("square-mixed.mesh"),
    "tets": lambda: box(2, "tet"),
}


def controlled(mesh, **options):
    mesh.EnsureNCMesh(True)
    u = l2(mesh, order=1)
    return u, RefinementController(u, **{"max_elements": 4 * mesh.GetNE() + 40} | options)


def wander(amr, u):
    dim = u.FESpace().GetMesh().Dimension()
    results = settle(amr, u, bump([0.3] * dim, 0.1), 2) + settle(amr, u, bump([0.7] * dim, 0.1), 2)
    assert sum(result.coarsened for result in results) > 0


def positions(space):
    x = mfem.QuadratureFunction(space, space.GetMesh().SpaceDimension())
    mfem.PositionVectorCoefficient(x.GetVDim()).Project(x)
    return values(x).reshape(-1, x.GetVDim())


def at_points(space, function):
    given = function(positions(space))
    data = mfem.QuadratureFunction(space, given.size // len(given))
    data.GetDataArray()[:] = given.ravel()
    return data


def quadratic(x):
    return (x[:, 0] - 0.4) ** 2 - x[:, 0] * x[:, -1]


@pytest.mark.parametrize("name", MESHES)
def test_quadrature_data_is_exact_or_bounded(name):
    mesh = MESHES[name]()
    u, amr = controlled(mesh)
    space = mfem.QuadratureSpace(mesh, 4)

    def strain(x):  # without trace, and with a kink
        a, b = np.maximum(x[:, 0] - 0.45, 0), 1.0 * (x.sum(axis=1) > 0.8)
        return np.stack([a, b, -a - b], axis=1)

    constant = at_points(space, lambda x: np.full(len(x), 0.1))
    smooth, plastic = at_points(space, quadratic), at_points(space, strain)
    forgotten = at_points(space, lambda x: x)
    before, coefficient = values(plastic).reshape(-1, 3), mfem.QuadratureFunctionCoefficient(smooth)
    amr.track(constant, smooth, plastic)
    wander(amr, u)
    gc.collect()
    x, after = positions(space), values(plastic).reshape(-1, 3)
    assert (values(constant) == 0.1).all()
    assert values(smooth) == pytest.approx(quadratic(x), abs=1e-11)
    assert values(forgotten) == pytest.approx(x.ravel(), abs=1e-11)
    assert (after >= before.min(axis=0)).all()
    assert (after <= before.max(axis=0)).all()
    assert np.abs(after.sum(axis=1)).max() < 1e-12
    assert np.abs(after - strain(x))[:, 0].mean() < 0.03
    fresh = mfem.QuadratureFunction(space)
    coefficient.Project(fresh)
    assert values(fresh) == pytest.approx(values(smooth))


def test_smooth_quadrature_data_keeps_its_order_and_integral():
    def wave(x):
        return np.exp(x[:, 0] + 0.5 * x[:, 1])

    errors = []
    for cells in 4, 8:
        mesh = box(cells)
        u, amr = controlled(mesh, fraction=1.0, max_elements=None)
        data = at_points(space := mfem.QuadratureSpace(mesh, 4), wave)
        amr.track(data)
        before = data.Integrate()
        amr.adapt()
        assert data.Integrate() == pytest.approx(before, abs=1e-13)
        inner = (np.abs((x := positions(space)) - 0.5) < 0.25).all(axis=1)
        errors.append(np.abs(values(data) - wave(x))[inner].max())
    assert errors[0] / errors[1] > 6


def test_a_split_keeps_history_within_its_material_and_other_elements_as_they_were():
    mesh = mfem.Mesh.MakeCartesian2D(4, 4, mfem.Element.TRIANGLE)
    for element in range(0, 32, 3):
        mesh.SetAttribute(element, 2)
    space = mfem.QuadratureSpace(mesh, 3)
    data, count = mfem.QuadratureFunction(space), space.GetSize() // 32
    data.Randomize(1)
    data.GetDataArray()[:] += 10 * np.repeat(mesh.GetAttributeArray(), count)
    before, u = values(data), h1(mesh, bump([0.2, 0.2]))
    amr = RefinementController(u, k=3)
    amr.track(data)
    assert amr.Apply(mesh)
    assert (np.floor(values(data)) == 10 * np.repeat(mesh.GetAttributeArray(), count)).all()
    assert np.isin(before, values(data)).mean() > 0.5


def test_a_rule_of_the_users_own():
    mesh = box(4)
    u, amr = controlled(mesh)
    rules = mfem.IntegrationRules(0, mfem.Quadrature1D.GaussLobatto)
    rule = rules.Get(mfem.Geometry.SQUARE, 3)
    data = at_points(space := mfem.QuadratureSpace(mesh, rule), quadratic)
    amr.track(data)
    wander(amr, u)
    assert data.Size() == 9 * mesh.GetNE()
    assert values(data) == pytest.approx(quadratic(positions(space)), abs=1e-11)


def test_wrong_quadrature_data_is_refused():
    mesh, other = box(3), box(3)
    u, amr = controlled(mesh)
    spaces = (
        mfem.QuadratureSpace(other, 2),
        mfem.FaceQuadratureSpace(mesh, 2, mfem.FaceType_Interior),
    )
    for space, message in zip(spaces, ("another mesh", "no parent"), strict=True):
        with pytest.raises(ValueError, match=message):
            amr.track(mfem.QuadratureFunction(space))
    with pytest.raises(ValueError, match="freed"):
        amr.track(mfem.QuadratureFunction(mfem.QuadratureSpace(mesh, 2)))
    with pytest.raises(ValueError, match="no space"):
        amr.track(mfem.QuadratureFunction())
    amr.track(at_points(s := mfem.QuadratureSpace(mesh, 2), quadratic))
    mesh.GeneralRefinement(mfem.intArray([0]))
    u.FESpace().Update()
    u.Update()
    before = state(u), s.GetSize()
    with pytest.raises(ValueError, match="before the mesh last changed"):
        amr.adapt()
    assert (state(u), s.GetSize()) == before


def true_dofs(field):
    vector = mfem.Vector()
    field.GetTrueDofs(vector)
    return values(vector)


@pytest.mark.parametrize("kind", ["vectors", "blocks", "whole", "plain", "complex"])
def test_true_dofs_hold_the_state(kind):
    mesh = box(4)
    u, amr = controlled(mesh)
    a, b = h1(mesh, quadratic), h1(mesh, lambda x: x[:, 0], 2 if kind == "complex" else 1)
    start, sizes = np.concatenate([true_dofs(a), true_dofs(b)]), [a.Size(), b.Size()]
    offsets = mfem.intArray([0, sizes[0], sum(sizes)])
    whole = mfem.BlockVector(offsets) if kind in ("blocks", "whole") else mfem.Vector(sum(sizes))
    whole.GetDataArray()[:] = start
    vectors = [whole]
    if kind in ("vectors", "blocks"):
        lists = start[: sizes[0]].tolist(), start[sizes[0] :].tolist()
        vectors = list(
            map(mfem.Vector, lists) if kind == "vectors" else map(whole.GetBlock, (0, 1))
        )
        for vector, field in zip(vectors, (a, b), strict=True):
            amr.track(vector, true_dofs_of=field)
    else:
        z = mfem.ComplexGridFunction(a.FESpace())
        amr.track(whole, true_dofs_of=z if kind == "complex" else [a, b])
    a.Assign(7.0)
    wander(amr, u)
    expected = h1(mesh, quadratic), h1(mesh, lambda x: x[:, 0], 2 if kind == "complex" else 1)
    wanted = list(map(true_dofs, expected))
    assert len(wanted[0]) < expected[0].Size()
    assert np.concatenate(list(map(values, vectors))) == pytest.approx(np.concatenate(wanted))
    assert values(z.real() if kind == "complex" else a) == pytest.approx(values(expected[0]))
    if kind in ("blocks", "whole"):
        assert offsets.ToList() == [0, len(wanted[0]), whole.Size()]


def test_the_solution_that_form_linear_system_aliases():
    u, x = h1(box(4), front), mfem.Vector()
    x.MakeRef(u, 0, u.Size())
    amr = RefinementController(u, k=3)
    amr.track(x, true_dofs_of=u)
    assert amr.adapt()
    assert amr.adapt()
    assert values(x) == pytest.approx(true_dofs(u))


@pytest.mark.parametrize("sets", ["field", "vector"])
def test_projecting_takes_whichever_was_set(sets):
    u = h1(box(4), front)
    x, expected = mfem.Vector([np.nan] * u.Size()), values(u)
    amr = RefinementController(u, k=1)
    amr.track(x, true_dofs_of=u)
    with amr._host.projecting():
        (u if sets == "field" else x).GetDataArray()[:] = expected
    amr.score()
    assert values(u) == pytest.approx(expected)
    assert values(x) == pytest.approx(expected)


def test_wrong_true_dofs_are_refused():
    mesh = box(4)
    u, other = h1(mesh, front), h1(box(4))
    amr, x, before = RefinementController(u, k=2), mfem.Vector([1.0] * u.Size()), state(u)
    numbers = np.zeros(u.Size())
    for things, field, error, message in [
        ([x], None, TypeError, "true_dofs_of"),
        ([x, x], u, ValueError, "one vector"),
        ([numbers], u, TypeError, "Vector"),
        ([u], u, TypeError, "Vector"),
        ([x], mesh, TypeError, "GridFunction"),
        ([x], other, ValueError, "another mesh"),
        ([mfem.Vector(5)], u, ValueError, "5 entries"),
        ([mfem.Vector(numbers)], u, ValueError, "does not own"),
        ([mfem.BlockVector(mfem.intArray([0, 81])).GetBlock(0)], u, ValueError, "freed"),
    ]:
        with pytest.raises(error, match=message):
            amr.track(*things, true_dofs_of=field)
    amr.track(x, true_dofs_of=u)
    with pytest.raises(ValueError, match="already holds"):
        amr.track(mfem.Vector(x), true_dofs_of=u)
    x[4] = np.nan
    for call in amr.score, amr.adapt, lambda: amr.Apply(mesh):
        with pytest.raises(ValueError, match="NaN at entry 4"):
            call()
    assert state(u) == before


@pytest.mark.parametrize("how", ["shared offsets", "forms", "vector"])
def test_a_block_right_hand_side_is_resized(how):
    mesh, one = box(4), mfem.ConstantCoefficient(1.0)
    spaces = h1(mesh).keep_alive, l2(mesh, order=1).keep_alive
    offsets = mfem.intArray([0, 81, 81 + 64])
    theirs = offsets if how == "shared offsets" else mfem.intArray(offsets)
    x, rhs = mfem.BlockVector(offsets), mfem.BlockVector(theirs)
    x.Assign(0.0)
    fields = [mfem.GridFunction(space, x, offsets[k]) for k, space in enumerate(spaces)]
    forms = mfem.LinearForm(), mfem.LinearForm()
    for k, form in enumerate(forms):
        form.Update(spaces[k], rhs.GetBlock(k), 0)
        form.AddDomainIntegrator(mfem.DomainLFIntegrator(one))
    amr = RefinementController(fields, max_elements=100)
    amr.track(*{"forms": forms, "vector": [rhs]}.get(how, []))
    wander(amr, fields[1])
    assert theirs.ToList() == [0, fields[0].Size(), x.Size()]
    assert rhs.Size() == x.Size()
    for k, form in enumerate(forms):
        form.Assemble()
        assert rhs.GetBlock(k).Sum() == pytest.approx(1)


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize("order", [1, 3])
def test_coarsening_keeps_a_positive_field_in_bounds(name, order):
    mesh = MESHES[name]()
    u, amr = controlled(mesh)
    settle(amr, u, bump([0.3] * mesh.Dimension(), 0.1), 2)
    basis = mfem.L2_FECollection(order, mesh.Dimension(), mfem.BasisType.Positive)
    concentration = field_on(mesh, basis, lambda x: 1.0 * (x[:, 0] + 0.3 * x[:, 1] < 0.37))
    linear, before = field_on(mesh, basis, lambda x: x[:, 0]), mass(concentration)
    amr.track(concentration, linear)
    interpolate(u, bump([0.7] * mesh.Dimension(), 0.1))
    assert amr.adapt().coarsened
    assert values(concentration).min() > -1e-12
    assert values(concentration).max() < 1 + 1e-12
    assert mass(concentration) == pytest.approx(before, abs=1e-13)
    assert values(linear) == pytest.approx(values(field_on(mesh, basis, lambda x: x[:, 0])))
