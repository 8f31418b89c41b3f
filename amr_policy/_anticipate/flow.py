"""The velocity as the transport sees it: constant, or affine on each element."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from amr_policy._anticipate.motion import Motion
from amr_policy._mesh.snapshot import MeshSnapshot
from amr_policy._support.kernels import lean_kernel, sized, stack
from amr_policy._tuning import CARRIED


@dataclass(frozen=True)
class Ray:
    """A share of each element's error, and how it moves over the whole horizon."""

    share: float | np.ndarray
    table: np.ndarray  # as in `Flow`
    own: np.ndarray | None = None  # (n, sdim) a displacement that the particle keeps, besides
    tilt: float = 0.0  # the moment τ of the horizon, from 0 to 1, counts 1 + tilt (2τ - 1) times


@cache
def directions(sdim: int) -> np.ndarray:
    """Unit vectors along the axes and the diagonals."""
    steps = np.array(list(itertools.product((-1, 0, 1), repeat=sdim)))
    steps = steps[np.isin(np.abs(steps).sum(axis=1), (1, sdim))]
    return steps / np.linalg.norm(steps, axis=1, keepdims=True)


@dataclass(frozen=True)
class Flow:
    """Over the whole horizon, a point x of element e moves by table[e] @ (1, x).

    The table is (n, sdim, 1 + sdim), or (1, sdim, 1) for a constant velocity. Waves move by
    `reach` more, in any direction.
    """

    table: np.ndarray
    reach: float = 0.0

    @property
    def constant(self) -> bool:
        return self.table.shape[2] == 1

    def moved(self, carry: Callable[[np.ndarray], np.ndarray]) -> "Flow":
        """After a remesh, through which `carry` takes rows of element values."""
        return self if self.constant else Flow(carry(self.table), self.reach)

    def rays(self, mesh: MeshSnapshot) -> Iterator[Ray]:
        """The stream, and a fan of waves."""
        yield Ray(CARRIED if self.reach else 1.0, self.tangential(mesh).table)
        fan = list(directions(mesh.sdim)) if self.reach else []
        for direction in fan:
            table = self.table.copy()
            table[:, :, 0] += self.reach * direction
            yield Ray((1 - CARRIED) / len(fan), Flow(table).tangential(mesh).table)

    def tangential(self, mesh: MeshSnapshot) -> "Flow":
        """Without the part that leaves a surface or a curve."""
        if mesh.dim == mesh.sdim:
            return self
        inverse = mesh.frames.inverse[: mesh.count]
        metric = inverse @ inverse.transpose(0, 2, 1)
        projector = inverse.transpose(0, 2, 1) @ np.linalg.solve(metric, inverse)
        missing = 1 + mesh.sdim - self.table.shape[2]
        return Flow(projector @ np.pad(self.table, ((0, 0), (0, 0), (0, missing))))


def fit_flow(mesh: MeshSnapshot, motion: Motion) -> Flow:
    """Give the velocity a gradient on each element, by a least-squares fit to the neighbours.

    That is exact for a rotation, and keeps paths on their streamlines even on a coarse mesh.
    """
    displacement = motion.displacement
    if displacement.ndim == 1:
        return Flow(displacement.reshape(1, -1, 1).copy(), motion.reach)
    values = np.empty((mesh.halo.rows, mesh.sdim))
    values[: mesh.count] = displacement
    mesh.halo.fill(values)
    table = np.empty((mesh.count, mesh.sdim, 1 + mesh.sdim))
    links, frames = mesh.adjacency, mesh.frames
    graph = links.starts, links.neighbours, links.seam
    _fit(*graph, frames.centre, frames.inverse, values, table, sized(mesh.dim), sized(mesh.sdim))
    return Flow(table, motion.reach)


@lean_kernel
def _fit(
    starts: np.ndarray,
    neighbours: np.ndarray,
    seam: np.ndarray,
    centre: np.ndarray,
    inverse: np.ndarray,
    values: np.ndarray,
    table: np.ndarray,
    dims: tuple[int, ...],
    sdims: tuple[int, ...],
) -> None:
    # Row a of `system` is a normal equation in z: dim columns of matrix, then sdim right sides.
    dim, sdim = len(dims), len(sdims)
    system, row = stack(np.float64, 18), stack(np.float64, 6)
    for e in range(len(table)):
        for a in range(dim):
            for b in range(dim + sdim):
                system[6 * a + b] = 1e-4 if a == b else 0.0  # no slope where no neighbour tells
        for entry in range(starts[e], starts[e + 1]):
            j = np.uint64(neighbours[entry])
            length = 1e-30
            for a in range(dim):
                row[a] = 0.0
                for s in range(sdim):
                    row[a] += inverse[e, a, s] * (centre[j, s] - centre[e, s])
                length += row[a] * row[a]
            for s in range(sdim):
                row[dim + s] = values[j, s] - values[e, s]
            weight = 0.0 if seam[entry] else 1 / length
            for a in range(dim):
                for b in range(dim + sdim):
                    system[6 * a + b] += weight * row[a] * row[b]
        for pivot in range(dim):
            per_pivot = 1 / system[7 * pivot]
            for b in range(dim + sdim):
                system[6 * pivot + b] *= per_pivot
            for a in range(dim):
                factor = 0.0 if a == pivot else system[6 * a + pivot]
                for b in range(dim + sdim):
                    system[6 * a + b] -= factor * system[6 * pivot + b]
        for s in range(sdim):
            offset = values[e, s]
            for t in range(sdim):
                slope = 0.0
                for a in range(dim):
                    slope += system[6 * a + dim + s] * inverse[e, a, t]
                table[e, s, 1 + t] = slope
                offset -= slope * centre[e, t]
            table[e, s, 0] = offset
