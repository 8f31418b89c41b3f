"""Small runs that between them call every kernel which a real run can need.

A kernel is compiled for each dimension and order, and for the layout of its arrays. It does not
depend on the elements' shape, on the mesh's size or on the number of ranks.
"""

from collections.abc import Callable, Iterator
from functools import partial

import mfem.ser as mfem
import numpy as np

from amr_policy import RefinementController
from amr_policy._estimate.loading import load_estimator
from amr_policy._programs.sim.meshes import box


def rehearse(dim: int, sdim: int, family: str, order: int, policy: str) -> None:
    estimator = load_estimator(policy, 1)[0]
    chooses_axes = dim > 1 and getattr(estimator, "axes", None) is not None
    for kind in ["plain"] if estimator.ranks_only else ["plain", "curved", "periodic"]:
        for field, components in _fields(_mesh(dim, sdim, kind), family, order):
            controller = partial(RefinementController, field, policy, components=components)
            _set(field, 0)
            controller(k=1).adapt()
            if not estimator.ranks_only:
                _run(controller, field)
            if chooses_axes:
                _run(partial(controller, anisotropic=True), field)


def _mesh(dim: int, sdim: int, kind: str) -> mfem.Mesh:
    curved, periodic = kind == "curved", kind == "periodic"
    if dim > 1:
        mesh = box(6 - dim, "quad" if dim == 2 else "hex", periodic)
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


def _fields(
    mesh: mfem.Mesh, family: str, order: int
) -> Iterator[tuple[mfem.GridFunction, list[int] | None]]:
    """Scalar, and vector in either ordering; each with the components to observe."""
    collection = getattr(mfem, f"{family}_FECollection")(order, mesh.Dimension())
    layouts = [(1, 0, None), (3, 0, None), (3, 1, None), (3, 0, [0, 2]), (3, 1, [0, 2])]
    for vdim, ordering, components in layouts[: 1 if family in ("ND", "RT") else None]:
        copy = mfem.Mesh(mesh, True)
        field = mfem.GridFunction(
            space := mfem.FiniteElementSpace(copy, collection, vdim, ordering)
        )
        field.space = space
        yield field, components


def _set(field: mfem.GridFunction, t: float) -> None:
    """A front that moves."""
    space, count = field.FESpace(), field.VectorDim()
    position = mfem.PositionVectorCoefficient(space.GetMesh().SpaceDimension())
    sums = mfem.MatrixConstantCoefficient(mfem.DenseMatrix(np.ones((count, position.GetVDim()))))
    field.ProjectCoefficient(mfem.MatrixVectorProductCoefficient(sums, position))
    values = field.GetDataArray()
    values[:] = np.tanh(8 * (values / np.abs(values).max() - 0.4 - t))


def _run(controller: Callable[..., RefinementController], field: mfem.GridFunction) -> None:
    mesh = field.FESpace().GetMesh()
    sdim, roots = mesh.SpaceDimension(), mesh.ncmesh.GetNumRootElements()
    for interval, times in (None, np.linspace(0, 0.01, 10)), (0.1, [0, 0.1, 0.2, 0.3]):
        amr = controller(max_elements=2 * roots, interval=interval)
        for t in times:
            _set(field, t)
            amr.step(t)
    for velocity in np.ones(sdim), np.linspace(0, 1, mesh.GetNE() * sdim).reshape(-1, sdim):
        for wave_speed in 0, 1:
            amr.score(velocity, 0.1, wave_speed=wave_speed)
    controller(k=2, norm="h1", max_depth=4).adapt()
    controller(tolerance=1e3, weight=2).adapt()
