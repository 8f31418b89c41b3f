"""Small runs that between them call every kernel which a real run can need.

A kernel is compiled for each dimension, and for the layout of its arrays; those of the paper's
windows for each order too. It does not depend on the elements' shape, on the mesh's size or on the
number of ranks. No kernel depends on two of the choices below, so each is varied alone.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import mfem.ser as mfem
import numpy as np

from amr_policy import RefinementController
from amr_policy._estimate.loading import load_estimator
from amr_policy._programs.sim.meshes import box

Controller = Callable[..., RefinementController]
# A field's components, their ordering, and those that are observed.
Layout = tuple[int, int, list[int] | None]
_SCALAR: Layout = 1, 0, None
_VECTORS: list[Layout] = [(3, 0, None), (3, 1, None), (3, 0, [0, 2]), (3, 1, [0, 2])]


def rehearsals(
    dims: Sequence[int], sdim: int | None, spaces: Sequence[tuple[str, int]], policy: str
) -> Iterator[tuple[str, Callable[[], None]]]:
    """Each run, and what it is for. `spaces` has a family and an order for each."""
    estimator = load_estimator(policy, 1)[0]
    modes = [_mark] if estimator.ranks_only else [_mark, _follow]

    def run(
        dim: int, kind: str, space: tuple[str, int], layout: Layout, *modes: Callable[..., None]
    ) -> None:
        field = _field(_mesh(dim, sdim or dim, kind), *space, layout)
        controller = partial(RefinementController, field, policy, components=layout[2])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about these meshes, not the user's
            for mode in modes:
                mode(controller, field)

    for dim in dims:
        for family, order in spaces:
            case = partial(run, dim, "plain", (family, order), _SCALAR, *modes)
            yield f"{dim}D, {family}, order {order}", case
        # Of the orders, the lowest is the quickest, and bent elements matter from order 2.
        lowest, highest = (pick(spaces, key=lambda space: space[1]) for pick in (min, max))
        plain = [space for space in spaces if space[0] in ("H1", "L2")]
        for space in plain if estimator.ranks_only else plain[:1]:
            for layout in _VECTORS:
                yield f"{dim}D, vector fields", partial(run, dim, "plain", space, layout, *modes)
        if estimator.ranks_only:
            continue
        yield f"{dim}D, curved meshes", partial(run, dim, "curved", highest, _SCALAR, _mark)
        yield f"{dim}D, periodic meshes", partial(run, dim, "periodic", lowest, _SCALAR, _mark)
        yield f"{dim}D, time loops", partial(run, dim, "plain", lowest, _SCALAR, _adapt)
        if dim > 1 and estimator.chooses_axes:
            yield f"{dim}D, anisotropy", partial(run, dim, "plain", lowest, _SCALAR, _by_axis)


def _mesh(dim: int, sdim: int, kind: str) -> mfem.Mesh:
    curved, periodic = kind == "curved", kind == "periodic"
    if dim > 1:
        mesh = box(3 if periodic or dim == 2 else 2, "quad" if dim == 2 else "hex", periodic)
    else:
        mesh = mfem.Mesh.MakeCartesian1D(8)
        if periodic:
            shifts = [mfem.Vector([1.0])]
            mesh = mfem.Mesh.MakePeriodic(mesh, mesh.CreatePeriodicVertexMapping(shifts))
        mesh.EnsureNCMesh(True)
    if curved or sdim > dim:
        mesh.SetCurvature(2, periodic, sdim)
        x = mesh.GetNodes().GetDataArray()
        x += 0.2 * curved * x * x
    return mesh


def _field(mesh: mfem.Mesh, family: str, order: int, layout: Layout) -> mfem.GridFunction:
    collection = getattr(mfem, f"{family}_FECollection")(order, mesh.Dimension())
    space = mfem.FiniteElementSpace(mesh, collection, *layout[:2])
    field = mfem.GridFunction(space)
    field.kept = mesh, collection, space
    _set(field, 0)
    return field


def _set(field: mfem.GridFunction, t: float) -> None:
    """A front that moves."""
    space, count = field.FESpace(), field.VectorDim()
    position = mfem.PositionVectorCoefficient(space.GetMesh().SpaceDimension())
    sums = mfem.MatrixConstantCoefficient(mfem.DenseMatrix(np.ones((count, position.GetVDim()))))
    field.ProjectCoefficient(mfem.MatrixVectorProductCoefficient(sums, position))
    values = field.GetDataArray()
    values[:] = np.tanh(8 * (values / np.abs(values).max() - 0.4 - t))


def _mark(controller: Controller, field: mfem.GridFunction) -> None:
    controller().mark(1)


def _follow(controller: Controller, field: mfem.GridFunction) -> None:
    """A few steps, in which the motion is read from the field."""
    amr = controller(max_elements=2 * field.FESpace().GetNE(), max_depth=1, interval=0.1)
    for t in 0, 0.05, 0.1:
        _set(field, t)
        amr.step(t)


def _adapt(controller: Controller, field: mfem.GridFunction) -> None:
    mesh = field.FESpace().GetMesh()
    sdim, roots = mesh.SpaceDimension(), mesh.GetNE()
    for interval, times in (None, np.linspace(0, 0.01, 10)), (0.1, [0, 0.1, 0.2, 0.3]):
        amr = controller(max_elements=4 * roots, interval=interval)
        for t in times:
            _set(field, t)
            amr.step(t)
    for velocity in np.ones(sdim), np.linspace(0, 1, mesh.GetNE() * sdim).reshape(-1, sdim):
        amr.score(velocity, 0.1, wave_speed=1)
    controller(k=2, norm="h1", max_depth=4, adjoint=field).adapt()
    controller(tolerance=1e3, weight=2).adapt()


def _by_axis(controller: Controller, field: mfem.GridFunction) -> None:
    _adapt(partial(controller, anisotropic=True), field)
