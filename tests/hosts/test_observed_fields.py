"""Lists of fields, complex fields, and ND and RT fields as what the controller looks at."""

import mfem.ser as mfem
import numpy as np
import pytest
from mfem_cases import bump, field_on, front, h1, jittered, l2, state, values

from amr_policy import RefinementController
from amr_policy._hosts.common.vector_elements import read_vector_field
from amr_policy._programs.sim.fields import interpolate
from amr_policy._programs.sim.meshes import box, centres, sample

ND, RT = mfem.ND_FECollection, mfem.RT_FECollection
LEFT, RIGHT = bump([0.25, 0.5]), bump([0.75, 0.5])


def vector_element(mesh, family, degree, function=None):
    """`degree` is the highest that the space holds completely."""
    field = field_on(mesh, family(degree + (family is ND), mesh.Dimension()))
    if function is not None:
        fine = l2(mesh, function, 5 - mesh.Dimension() + 1, components=mesh.SpaceDimension())
        field.ProjectCoefficient(mfem.VectorGridFunctionCoefficient(fine))
    return field


def curved(mesh):
    mesh.SetCurvature(2)
    x = mesh.GetNodes().GetDataArray().reshape(-1, mesh.SpaceDimension())
    x += 0.03 * np.sin(3 * x[:, ::-1])
    return mesh


def surface():
    mesh = box(3)
    mesh.SetCurvature(1, False, 3)
    x = mesh.GetNodes().GetDataArray().reshape(-1, 3)
    x[:, 2] = 0.5 * x[:, 0] - 0.8 * x[:, 1]
    return mesh


MESHES = {
    "quads": lambda: jittered(3),
    "curved triangles": lambda: curved(box(3, "triangle")),
    "curved hexes": lambda: curved(box(2, "hex")),
    "tets": lambda: sample("escher.mesh"),
    "wedges": lambda: mfem.Mesh.MakeCartesian3D(2, 2, 1, mfem.Element.WEDGE),
    "mixed": lambda: sample("fichera-mixed.mesh"),
    "surface": surface,
}


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize("family", [ND, RT])
@pytest.mark.parametrize("degree", [0, 2])
def test_vector_elements_are_read_as_mfem_evaluates_them(name, family, degree):
    """A projection keeps the moments over each reference element, whatever the dofs."""
    mesh = MESHES[name]()
    field = vector_element(mesh, family, degree)
    observed, value, curl = read_vector_field(field, True), mfem.Vector(), mfem.Vector()
    blocks, point = observed.function.blocks, mfem.IntegrationPoint()
    for block, row in ((b, row) for b in blocks for row in range(0, len(b.elements), 5)):
        shape = block.basis.shape
        points, weights = shape.quadrature(degree + 1 + (max(shape.factors) > 1))
        tests = weights[:, None] * block.basis(shape.local(points))
        transform, rows = mesh.GetElementTransformation(int(block.elements[row])), []
        for x in points:
            point.Set3(*x, *[0.0] * (3 - len(x)))
            transform.SetIntPoint(point)
            field.GetVectorValue(transform, point, value)
            if family is RT:
                derivative = [field.GetDivergence(transform)]
            else:
                field.GetCurl(transform, curl)
                derivative = values(curl)
            rows.append([*value.GetDataArray(), *derivative])
        dofs = block.dofs[row]
        ours = np.hstack([observed.function.values[dofs], observed.derivative.values[dofs]])
        ours = block.basis(shape.local(points)) @ ours
        assert tests.T @ ours == pytest.approx(tests.T @ np.array(rows), abs=1e-9)
    assert observed.function.order == observed.derivative.order == degree


@pytest.mark.parametrize("family", [ND, RT])
@pytest.mark.parametrize("degree", [0, 1])
def test_scores_of_vector_elements_follow_the_true_error(family, degree):
    def exact(x):
        return np.stack([np.sin(5 * x[:, 0] + 3 * x[:, 1]), np.cos(4 * x[:, 0] * x[:, 1])], axis=1)

    totals = []
    for cells in 8, 16:
        mesh = box(cells, "triangle")
        field, fine = vector_element(mesh, family, degree, exact), l2(mesh, exact, 4, components=2)
        error = field.ComputeL2Error(mfem.VectorGridFunctionCoefficient(fine))
        totals.append(RefinementController(field).score().sum() ** 0.5)
        assert 0.4 < totals[-1] / error < 2
    assert np.log2(totals[0] / totals[1]) == pytest.approx(degree + 1, abs=0.3)


@pytest.mark.parametrize("family", [ND, RT])
def test_h1_prefers_the_spaces_own_derivative(family):
    def field(x):  # a gradient on the left, a rotation on the right
        away = [(x - [at, 0.5]) * bump([at, 0.5], 0.08)(x)[:, None] for at in (0.25, 0.75)]
        return away[0] + away[1][:, ::-1] * [1, -1]

    mesh = box(16)
    marks = RefinementController(vector_element(mesh, family, 1, field), norm="h1").mark(12)
    assert ((centres(mesh)[marks, 0] > 0.5) == (family is ND)).all()


def test_marks_of_a_vector_element_have_no_units():
    def marks(size):
        mesh = mfem.Mesh.MakeCartesian2D(6, 6, mfem.Element.QUADRILATERAL, False, size, size)
        return RefinementController(vector_element(mesh, ND, 1), norm="h1").mark(8).tolist()

    assert marks(1.0) == marks(1024.0)


@pytest.mark.parametrize(
    "options",
    [{"max_elements": 700}, {"tolerance": 2e-4}, {"k": 40}, {"max_elements": 700, "norm": "h1"}],
)
def test_two_fields_in_different_units_share_the_mesh(options):
    mesh = box(8)
    small, large = h1(mesh), h1(mesh)
    amr = RefinementController([small, large], **options)
    for _ in range(4):
        interpolate(small, LEFT)
        interpolate(large, lambda x: 3e5 + 1e4 * RIGHT(x))
        amr.adapt()
    assert mesh.GetNE() > 200
    assert np.mean(centres(mesh)[:, 0] < 0.5) == pytest.approx(0.5, abs=0.03)
    assert large.Size() == large.FESpace().GetVSize()


def test_a_list_adds_squared_errors_over_squared_ranges():
    mesh = box(8)
    fields = h1(mesh, front), l2(mesh, lambda x: 50 * RIGHT(x), 1)
    alone = [RefinementController(f).score() / np.ptp(values(f)) ** 2 for f in fields]
    assert RefinementController(fields).score() == pytest.approx(sum(alone), rel=1e-4, abs=1e-18)


def test_a_constant_with_noise_takes_no_elements():
    mesh = box(8)
    u, constant, zero = h1(mesh, LEFT), h1(mesh), h1(mesh, lambda x: 0 * x[:, 0])
    constant.GetDataArray()[:] = 1 + 1e-12 * values(constant)
    together = RefinementController([u, constant, zero]).mark(8)
    assert set(together) == set(RefinementController(u).mark(8))


def test_components_has_an_entry_for_each_field():
    mesh = box(8)
    pair = h1(mesh, lambda x: np.stack([LEFT(x), front(x)], axis=1), components=2)
    other = l2(mesh, RIGHT)
    chosen = RefinementController([pair, other], components=[0, None]).score()
    assert chosen == pytest.approx(RefinementController([h1(mesh, LEFT), other]).score())


def complex_field(space, function):
    field, scratch = mfem.ComplexGridFunction(space), mfem.GridFunction(space)
    for part, take in (field.real(), np.real), (field.imag(), np.imag):
        interpolate(scratch, lambda x, take=take: take(function(x)))
        part.GetDataArray()[:] = values(scratch)
    return field


def test_a_complex_field_scores_alike_at_every_phase():
    space = h1(box(8)).keep_alive
    scores = [
        RefinementController(
            complex_field(space, lambda x, p=p: p * (LEFT(x) + 1j * front(x)))
        ).score()
        for p in (1, np.exp(0.7j))
    ]
    assert scores[0] == pytest.approx(scores[1], rel=1e-2, abs=1e-6 * scores[0].max())


@pytest.mark.filterwarnings("ignore:a complex field on a tracked space")
@pytest.mark.parametrize("role", ["observed", "part observed", "tracked", "untracked"])
def test_a_complex_field_follows_the_mesh(role):
    mesh = box(4)
    u = h1(mesh, LEFT)
    z = complex_field(u.keep_alive, lambda x: x[:, 0] ** 2 + 1j * x[:, 1])
    observed = {"observed": [z, u], "part observed": [z.imag(), u]}.get(role, u)
    amr = RefinementController(observed, max_elements=100)
    amr.track(*[z] * (role == "tracked"))
    for function in LEFT, LEFT, RIGHT:
        interpolate(u, function)
        result = amr.adapt()
    assert result.coarsened
    if hasattr(z, "GetSequence"):
        z.Update()  # the user's habit does no harm
    expected = [values(h1(mesh, f)) for f in (lambda x: x[:, 0] ** 2, lambda x: x[:, 1])]
    assert values(z) == pytest.approx(np.concatenate(expected))
    assert np.shares_memory(z.GetDataArray()[u.Size() :], z.imag().GetDataArray())


def test_every_kind_of_field_works_with_a_velocity_and_with_apply():
    mesh = box(8)
    flux = vector_element(mesh, RT, 1, lambda x: np.stack([LEFT(x)] * 2, axis=1))
    wave = mfem.ComplexGridFunction((nd := vector_element(mesh, ND, 0)).keep_alive)
    wave.imag().ProjectCoefficient(mfem.VectorGridFunctionCoefficient(flux))
    amr = RefinementController([flux, wave], max_elements=300, max_depth=2, norm="h1")
    assert amr.adapt([1, 0], 0.4)
    x = centres(mesh)
    assert np.count_nonzero(x[:, 0] > 0.5) > 60
    before = mesh.GetNE()
    assert RefinementController(nd, k=3).Apply(mesh)
    assert mesh.GetNE() == before + 9


def test_wrong_fields_are_refused():
    mesh = box(3)
    u, v, nd = h1(mesh, front), l2(mesh, front), vector_element(mesh, ND, 0)
    before = state(u)
    for field, options, error, message in [
        ([u, h1(box(3))], {}, ValueError, "another mesh"),
        ([], {}, ValueError, "empty"),
        ([u, u], {}, ValueError, "twice"),
        ([u, 3], {}, TypeError, "not a int"),
        (mfem.GridFunction(), {}, ValueError, "no space"),
        ([u, v], {"components": 0}, ValueError, "entry for each"),
        ([u, v], {"components": [0, 1]}, ValueError, "0 to 0"),
        (nd, {"components": 2}, ValueError, "0 to 1"),
        (nd, {"components": 0, "norm": "h1"}, ValueError, "curl"),
        ([u, v], {"policy": "ipn-static"}, ValueError, "several fields"),
    ]:
        with pytest.raises(error, match=message):
            RefinementController(field, **options)
    with pytest.raises(ValueError, match="freed"):
        RefinementController(
            mfem.ComplexGridFunction(mfem.FiniteElementSpace(mesh, v.FESpace().FEColl()))
        )
    amr, nd[3] = RefinementController([u, nd]), np.nan
    with pytest.raises(ValueError, match="NaN in element"):
        amr.adapt()
    assert state(u) == before

    amr = RefinementController([u, v])
    mesh.GeneralRefinement(mfem.intArray([0]))
    u.FESpace().Update()
    u.Update()
    with pytest.raises(ValueError, match="not updated"):
        amr.score()
