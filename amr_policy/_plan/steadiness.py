"""Telling a steady field from a moving one, so that the mesh does not flip back and forth.

Estimates differ a little from one mesh to the next, and each would trade a few elements for
others without end. But until the field has changed by more than its own error, nothing new is
known. Nor is it if the mesh has only come back to where it was a few calls ago, however much the
solver's answer depends on the mesh. So the longer it is steady, the more a trade must promise.
"""

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from amr_policy._anticipate.motion import Motion
from amr_policy._estimate.combining import Look
from amr_policy._hosts.protocol import Host
from amr_policy._mesh.snapshot import MeshSnapshot

# After 0, 1, 2, ... steady calls, a trade must cut the error or the elements to this share,
_DEMANDS = (1.0, 0.9, 0.75, 0.5, 0.25, 0.05)
_AIMS = (0.95, 0.95, 0.95, 0.9, 0.85, 0.8)  # and refining aims at this share of a tolerance.
_BUCKETS = 256


@dataclass(frozen=True)
class _Left:
    """What the last call left behind."""

    version: int
    values: list[np.ndarray]
    points: np.ndarray


class Steadiness:
    def __init__(self, host: Host) -> None:
        self._host, self._team = host, host.team
        self._left: _Left | None = None
        self._flow: np.ndarray | None = None
        self._frame: tuple[np.ndarray, float] | None = None
        self._meshes: deque[np.ndarray] = deque(maxlen=3)  # sketches of the last ones
        self._calls = 0  # in a row, that found the field steady and still changed the mesh
        self._drift: Any = (
            0.0  # the L2 distance that each field has gone since the mesh last changed
        )
        self._travel = 0.0  # and the mesh's points, in sizes of its smallest element
        self._resolution: Any = 0.0  # each field's L2 error before that change
        self.untouched = False  # nothing at all has changed since the last call

    @property
    def demand(self) -> float:
        return _DEMANDS[min(self._calls, len(_DEMANDS) - 1)]

    @property
    def aim(self) -> float:
        return _AIMS[min(self._calls, len(_AIMS) - 1)]

    def compare(self, look: Look, motion: Motion | None, anticipating: bool) -> None:
        """Set the above from what has happened since `remember`. Collective."""
        mesh = look.mesh
        squared, travel = self._changes(look)
        travel = float(self._team.max(travel))
        self._travel += travel
        if self._travel > 1:
            self._frame = self._flow = None
        totals = self._team.sum(np.array([*squared, *self._moments(motion, mesh)]))
        squared, flow = np.split(totals, [len(squared)])
        same_flow = self._flow is not None and bool(
            np.abs(flow - self._flow).max() <= 0.02 * np.abs(flow).max()
        )
        self._flow = flow
        self._drift = self._drift + np.sqrt(squared)
        self.untouched = same_flow and not squared.any() and travel == 0
        if not anticipating and self._has_returned(mesh) and same_flow:  # trains of waves do return
            self._calls, self._drift = max(self._calls, len(_DEMANDS) - 2), 0.0
        elif not same_flow or (self._drift > 2 * self._resolution).any():
            self._calls, self._drift, self._travel = 0, 0.0, 0.0

    def remember(self, changed: bool, resolution: np.ndarray) -> None:
        host = self._host
        values = [field.function.values.copy() for field in host.fields()]
        self._left = _Left(host.version(), values, host.points().copy())
        if changed or self._calls == 0:
            self._calls, self._drift, self._resolution = self._calls + 1, 0.0, resolution

    def _changes(self, look: Look) -> tuple[np.ndarray, float]:
        """The squared L2 change of each field on this rank, and how far the points have moved."""
        left, mesh, points = self._left, look.mesh, self._host.points()
        now = self._host.version(), points.shape
        if left is None or (left.version, left.points.shape) != now:
            return np.full(len(look.fields), np.inf), np.inf
        squared = np.zeros(len(look.fields))
        for k, (field, before) in enumerate(zip(look.fields, left.values, strict=True)):
            change = np.square(field.function.values - before).sum(axis=1)
            for block in field.function.blocks:
                # einsum, here and below: BLAS would wake threads that then spin
                total = np.einsum("ed,e->", change[block.dofs], mesh.volume[block.elements])
                squared[k] += total / block.dofs.shape[1]
        if np.array_equal(points, left.points):
            return squared, 0.0
        moved = np.sqrt(np.square(points - left.points).sum(axis=1).mean())
        return squared, moved / mesh.volume.min() ** (1 / mesh.dim)

    def _has_returned(self, mesh: MeshSnapshot) -> bool:
        """Whether this mesh is much more like an earlier one than like the last.

        A sketch counts the elements' centres into buckets, with random signs. The squared distance
        between two sketches is then about the number of elements that only one mesh has.
        """
        mixture = np.array([1.0, 0.754877666, 0.569840291])[: mesh.sdim] * 7.1234567e7
        phase = np.einsum("es,s->e", self._relative(mesh), mixture).astype(np.int64)
        counts = np.bincount(phase % (2 * _BUCKETS), minlength=2 * _BUCKETS)
        sketch = self._team.sum(counts[:_BUCKETS] - counts[_BUCKETS:])
        distances = [np.square(sketch - earlier).sum() for earlier in self._meshes]
        if distances and distances[-1] == 0:
            return False
        self._meshes.append(sketch)
        return len(distances) > 1 and bool(min(distances[:-1]) < 0.6 * distances[-1])

    def _relative(self, mesh: MeshSnapshot) -> np.ndarray:
        """The centres, in a frame of the domain's size that changes only if the mesh moves."""
        centre = mesh.frames.centre[: mesh.count]
        if self._frame is None:
            corners = self._team.max(np.hstack([centre, -centre]).max(axis=0, initial=-np.inf))
            high, low = corners[: mesh.sdim], -corners[mesh.sdim :]
            self._frame = (high + low) / 2, float((high - low).max()) or 1.0
        return (centre - self._frame[0]) / self._frame[1]

    def _moments(self, motion: Motion | None, mesh: MeshSnapshot) -> np.ndarray:
        """This rank's part of a few integrals of the motion, which are alike on all meshes."""
        if motion is None:
            return np.zeros((mesh.sdim + 1) ** 2)
        weights = np.vstack([mesh.volume, self._relative(mesh).T * mesh.volume])
        totals = weights.sum(axis=1, keepdims=True)
        moved = motion.displacement
        moments = totals * moved if moved.ndim == 1 else np.einsum("we,es->ws", weights, moved)
        return np.hstack([moments, totals * motion.reach]).ravel()
