"""Run by mpiexec: observed fields and tracked state on a ParMesh, against the serial mesh."""

import mfem.par as mfem
import numpy as np
import pytest
from mpi4py import MPI

from amr_policy import RefinementController

comm = MPI.COMM_WORLD
H1, ND = mfem.H1_FECollection(2, 2), mfem.ND_FECollection(2, 2)
POSITIVE = mfem.L2_FECollection(2, 2, mfem.BasisType.Positive)


def make_mesh(parallel=True):
    whole = mfem.Mesh.MakeCartesian2D(5, 3, mfem.Element.QUADRILATERAL)
    for element in range(15):
        whole.SetAttribute(element, 1 + (whole.GetElementVertices(element)[0] % 6 > 2))
    whole.SetAttributes()
    whole.EnsureNCMesh(True)
    whole.UniformRefinement()
    return mfem.ParMesh(comm, whole) if parallel else whole


def new(kind, *arguments):
    """Of the parallel class if its mesh or space is."""
    return getattr(mfem, "Par" * type(arguments[0]).__name__.startswith("Par") + kind)(*arguments)


def field_on(mesh, collection, function=None, kind="GridFunction"):
    field = new(kind, space := new("FiniteElementSpace", mesh, collection))
    field.space, field.mesh = space, mesh
    values(field)[:] = 0.0 if function is None else function(nodes(space))
    return field


def values(vector):
    return vector.GetDataArray() if vector.Size() else np.empty(0)


def nodes(space):
    x = mfem.GridFunction(vectors := mfem.FiniteElementSpace(space.GetMesh(), space.FEColl(), 2))
    vectors.GetMesh().GetNodes(x)
    return values(x).reshape(2, -1).T.copy()


def positions(space):
    x = mfem.QuadratureFunction(space, 2)
    mfem.PositionVectorCoefficient(2).Project(x)
    return values(x).reshape(-1, 2).copy()


def bump(centre):
    return lambda x: np.exp(-((x - centre) ** 2).sum(axis=1) / 0.1**2)


def quadratic(x):
    return (x[:, 0] - 0.4) ** 2 - x[:, 0] * x[:, 1]


def step(x):
    return 1.0 * (x[:, 0] + 0.3 * x[:, 1] < 0.37)


def mass(field):
    form, one = mfem.LinearForm(field.space), mfem.ConstantCoefficient(1.0)
    form.AddDomainIntegrator(mfem.DomainLFIntegrator(one))
    form.Assemble()
    return comm.allreduce(float(values(form) @ values(field)))


def true_dofs(field):
    result = mfem.Vector(field.space.GetTrueVSize())
    field.space.GetRestrictionMatrix().Mult(field, result)
    return values(result).copy()


# A list with a complex ND field, a weight, and split history: as on the whole mesh.
found = []
for parallel in False, True:
    mesh = make_mesh(parallel)
    u, wave = field_on(mesh, H1, bump([0.3, 0.3])), field_on(mesh, ND, kind="ComplexGridFunction")
    other = field_on(mesh, H1, bump([0.72, 0.61]))
    wave.imag().ProjectCoefficient(mfem.GradientGridFunctionCoefficient(other))
    history = mfem.QuadratureFunction(points := mfem.QuadratureSpace(mesh, 2))
    values(history)[:] = np.sin(9 * positions(points).sum(axis=1))
    amr = RefinementController([u, wave], k=12, norm="h1", weight={1: 3, 2: 1})
    amr.track(history)
    total, refined = amr.score().sum(), amr.adapt().refined
    sums = np.array([total, (values(history) ** 2).sum()])
    found.append(comm.allreduce(sums) if parallel else sums)
    assert refined == 12
    assert wave.Size() == 2 * wave.space.GetVSize()
assert found[1] == pytest.approx(found[0], rel=1e-4)

# Every kind of state, through splits, merges across ranks and rebalancing.
mesh = make_mesh()
u, a, b, c = (field_on(mesh, H1, quadratic) for _ in range(4))
z, concentration = field_on(mesh, H1, kind="ComplexGridFunction"), field_on(mesh, POSITIVE, step)
values(z.imag())[:] = quadratic(nodes(z.space))
size = a.space.GetTrueVSize()
offsets = mfem.intArray([0, size, 2 * size])
hypre, blocks = mfem.HypreParVector(a.space), mfem.BlockVector(offsets)
values(hypre)[:], values(blocks)[:] = true_dofs(a), np.tile(true_dofs(a), 2)
twin = mfem.BlockVector(offsets)
load_offsets = mfem.intArray([0, a.Size(), a.Size() + concentration.Size()])
rhs, forms, one = mfem.BlockVector(load_offsets), [], mfem.ConstantCoefficient(1.0)
for k, space in enumerate((a.space, concentration.space)):
    forms.append(mfem.ParLinearForm())
    forms[k].Update(space, rhs.GetBlock(k), 0)
    forms[k].AddDomainIntegrator(mfem.DomainLFIntegrator(one))
points = mfem.QuadratureSpace(mesh, 4)
smooth, plastic = mfem.QuadratureFunction(points), mfem.QuadratureFunction(points)
values(smooth)[:], values(plastic)[:] = quadratic(positions(points)), step(positions(points))

amr = RefinementController(
    u,
    max_elements=130,
    rebalance=True,
    min_depth={1: 0, 2: 1},
    max_depth=lambda x: 2 + (x[:, 1] < 0.5),
)
amr.track(z, concentration, smooth, plastic, *forms)
amr.track(hypre, true_dofs_of=a)
amr.track(blocks, true_dofs_of=[b, c])
before, merged = mass(concentration), 0
for centre in [0.25, 0.3], [0.7, 0.4], [0.3, 0.8]:
    values(u)[:] = bump(centre)(nodes(u.space))
    values(a)[:] = 5.0
    merged += amr.adapt().coarsened
    expected = quadratic(nodes(a.space))
    for field in a, b, c, z.imag():
        assert values(field) == pytest.approx(expected, abs=1e-11)
    assert values(z)[len(expected) :] == pytest.approx(expected, abs=1e-11)
    assert hypre.GlobalSize() == a.space.GlobalTrueVSize()
    assert mfem.InnerProduct(hypre, hypre) == pytest.approx(
        comm.allreduce((true_dofs(a) ** 2).sum())
    )
    assert values(blocks) == pytest.approx(np.tile(true_dofs(a), 2))
    assert twin.Size() == blocks.Size()
    assert values(smooth) == pytest.approx(quadratic(positions(points)), abs=1e-11)
    assert np.abs(values(plastic) - step(positions(points))).mean() < 0.15
    for bounded in plastic, concentration:
        assert (np.abs(values(bounded) - 0.5) < 0.5 + 1e-12).all()
    assert mass(concentration) == pytest.approx(before, abs=1e-13)
    for form in forms:
        form.Assemble()
    assert comm.allreduce(values(rhs).sum()) == pytest.approx(2)
assert merged > 10

# A mistake on one rank is raised on all.
count, last = mesh.GetGlobalNE(), comm.rank == comm.size - 1
values(hypre)[0] = np.nan if last else 0.0
with pytest.raises(ValueError, match="NaN at entry 0"):
    amr.adapt()
values(hypre)[0] = 0.0
with pytest.raises(ValueError, match="weight is -1"):
    RefinementController(u, weight=lambda x: np.full(len(x), -1.0 if last else 1.0))
with pytest.raises(ValueError, match="entries"):
    amr.track(mfem.Vector(u.space.GetTrueVSize() + last), true_dofs_of=u)
with pytest.raises(ValueError, match="serial ComplexGridFunction"):
    amr.track(mfem.ComplexGridFunction(u.space))
with pytest.raises(ValueError, match="another mesh"):
    RefinementController([u, field_on(make_mesh(), H1)])
if comm.size > 1:
    extra = [mfem.QuadratureFunction(points) for _ in range(last)]
    with pytest.raises(ValueError, match="differ in the QuadratureFunctions"):
        amr.adapt([1.0, 0.0], 0.1)
assert mesh.GetGlobalNE() == count

mesh = make_mesh()
u, local = field_on(mesh, H1, bump([0.3, 0.3])), mesh.GetNE()
amr = RefinementController(
    u, max_elements=400, min_depth=lambda x: np.full(len(x), -1 if last and len(x) > local else 2)
)
with pytest.raises(ValueError, match="min_depth is -1"):
    amr.adapt()

# A rank without elements, until rebalancing gives it some.
whole = make_mesh(parallel=False)
owners = mfem.intArray([0] * whole.GetNE())
mesh = mfem.ParMesh(comm, whole, owners.GetData())
u, flux = field_on(mesh, H1, bump([0.3, 0.3])), field_on(mesh, ND)
x, smooth = (
    mfem.Vector(u.space.GetTrueVSize()),
    mfem.QuadratureFunction(points := mfem.QuadratureSpace(mesh, 4)),
)
if mesh.GetNE():
    values(x)[:], values(smooth)[:] = true_dofs(u), quadratic(positions(points))
amr = RefinementController([u, flux], max_elements=100, norm="h1", rebalance=True)
amr.track(smooth)
amr.track(x, true_dofs_of=u)
assert amr.adapt().refined
assert values(smooth) == pytest.approx(quadratic(positions(points)), abs=1e-11)
assert values(x) == pytest.approx(true_dofs(u))

if comm.allreduce(1) == comm.size and comm.rank == 0:
    print(f"all {comm.size} ranks agree")
