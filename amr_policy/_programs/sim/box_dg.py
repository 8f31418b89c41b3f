"""Nodal DG for a conservation law on a nonconforming mesh of squares or cubes."""

import itertools
from functools import cache, reduce

import mfem.ser as mfem
import numpy as np

from amr_policy._programs.sim.box_kernels import (
    COMPONENTS,
    EULER,
    gauss,
    lagrange,
    limit,
    stage_kernel,
)
from amr_policy._programs.sim.fields import Function
from amr_policy._programs.sim.tree import Leaves, Tree

# Shu and Osher's Runge-Kutta methods by DG order: the weight of the step's start in each stage.
_KEEP = {1: (0.0, 1 / 2), 2: (0.0, 3 / 4, 1 / 3)}


class BoxDG:
    """Steps a field of order 1 or 2, in MFEM's default L2 basis, on a `meshes.box`.

    `velocity` carries ADVECTION and gives BURGERS its direction. A boundary lets waves out.
    `limited` applies minmod after each stage, and needs quads of order 1.
    """

    def __init__(
        self,
        field: mfem.GridFunction,
        tree: Tree,
        law: int,
        velocity: Function = np.zeros_like,
        limited: bool = False,
    ) -> None:
        space = field.FESpace()
        order = space.GetMaxElementOrder()
        if order not in _KEEP or space.GetVDim() != COMPONENTS[law]:
            raise ValueError(f"this law needs order 1 or 2, and vdim {COMPONENTS[law]}")
        if limited and (order, tree.dim) != (1, 2):
            raise ValueError("the limiter needs quads of order 1")
        self.field, self._tree, self._law, self._order = field, tree, law, order
        self._velocity, self._limited = velocity, limited
        self._stage = stage_kernel(law, tree.dim, order)
        self._side = round(len(tree.finest) ** (1 / tree.dim))
        self._cell_at = np.empty((self._side,) * tree.dim, int)
        self._cell_at[tuple((tree.centres * self._side).astype(int).T)] = range(len(tree.finest))
        self.rebuild()

    def rebuild(self) -> None:
        leaves = self._tree.read(self.field.FESpace().GetMesh())
        tree, dim, self._count = self._tree, self._tree.dim, len(leaves.depth)
        self.smallest = tree.size[leaves.node].min()
        # Idle elements make a row an odd number of cache lines: at a power of two, rows collide.
        nodes = np.resize(leaves.node, self._count + (8 - self._count) % 16)
        x, _ = gauss(self._order + 1)
        points = tree.points(nodes, _lattice([x] * dim))
        velocity = self._velocity(points.reshape(-1, dim)).reshape(points.shape)
        self._node_velocity, self._inverse_size = velocity.T.copy(), 1 / tree.size[nodes]
        self._inverse_size[self._count :] = 0.0
        sides = zip(*(self._faces_on(side, leaves) for side in range(2 * dim)), strict=True)
        self._faces, self._face_velocity, self._shares = map(np.concatenate, sides)
        shape = COMPONENTS[self._law], len(x) ** dim, len(nodes)
        self._u, self._start, self._change = np.ones((3, *shape))
        self._trace, self._common = np.empty((2, 2 * dim, shape[0], len(x) ** (dim - 1), shape[2]))
        if self._limited:  # a transfer between meshes can overshoot
            self._u[..., : self._count] = self._values()
            self._limit()
            self._values()[:] = self._u[..., : self._count]

    def step(self, t: float, dt: float) -> None:
        values, steps = self._values(), dt * self._inverse_size
        mortars = _mortars(self._tree.dim, self._order, self._tree.max_depth)
        mesh = self._node_velocity, self._faces, self._face_velocity, mortars
        work = self._trace, self._common, self._change
        self._start[..., : self._count] = values
        self._u[:] = self._start
        for keep in _KEEP[self._order]:
            self._stage(self._u, self._start, keep, steps, *mesh, *work)
            if self._limited:
                self._limit()
        values[:] = self._u[..., : self._count]

    def _values(self) -> np.ndarray:
        """A view of the field: (component, node, element)."""
        return self.field.GetDataArray().reshape(len(self._u), self._count, -1).transpose(0, 2, 1)

    def _limit(self) -> None:
        limit(self._u, self._faces, self._shares, self._law == EULER)

    def _faces_on(self, side: int, leaves: Leaves) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Faces that are this whole side of an element: their rows, velocities and shares."""
        tree, (axis, end) = self._tree, divmod(side, 2)
        corner = np.rint(tree.origin[leaves.node] * self._side).astype(int)
        width = 1 << (tree.max_depth - leaves.depth)
        probe = corner.copy()
        probe[:, axis] += width if end else -1
        outside = ((probe[:, axis] < 0) | (probe[:, axis] >= self._side)) & (not tree.periodic)
        other = leaves.owner[self._cell_at[tuple((probe % self._side).T)]]
        other[outside] = np.flatnonzero(outside)  # the state beyond a boundary is the one inside
        levels = leaves.depth - leaves.depth[other]
        small = np.flatnonzero((levels > 0) | (levels == 0) & bool(end) | outside)
        large, parts = other[small], 1 << levels[small]
        # Along one axis, part j of 2^l has the number 2^l - 1 + j.
        offsets = np.delete(corner[small] - corner[large], axis, 1) // width[small, None]
        radix = (2 << tree.max_depth) - 1
        mortar = (parts[:, None] - 1 + offsets) @ radix ** np.arange(tree.dim - 1)
        facing = np.where(outside[small], side, side ^ 1)
        rows = np.column_stack([small, np.full(len(small), side), large, facing, mortar])
        x, _ = gauss(self._order + 1)
        reference = _lattice([np.array([end]) if a == axis else x for a in range(tree.dim)])
        points = tree.points(leaves.node[small], reference)
        velocity = self._velocity(points.reshape(-1, tree.dim)).reshape(points.shape)
        return rows.astype(np.uint32), velocity[..., axis], 1.0 / parts ** (tree.dim - 1)


def _lattice(axes: list[np.ndarray]) -> np.ndarray:
    """Points (n, dim), with x running fastest."""
    return np.array(list(itertools.product(*axes[::-1])))[:, ::-1]


@cache
def _mortars(dim: int, order: int, max_depth: int) -> np.ndarray:
    """For each part of a side: I_qr = l_r(x_q) at its points x_q, and share · w_q I_qr / w_r."""
    x, w = gauss(order + 1)
    parts = [(j, 1 << level) for level in range(max_depth + 1) for j in range(1 << level)]
    values = [lagrange(x, (j + x) / count) for j, count in parts]
    projections = [v * w[:, None] / w / n for v, (_, n) in zip(values, parts, strict=True)]
    tables = [
        [reduce(np.kron, factors) for factors in itertools.product(table, repeat=dim - 1)]
        for table in (values, projections)
    ]
    return np.stack(tables, axis=1)
