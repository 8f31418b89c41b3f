"""Telling a steady field from a moving one, so that the mesh does not flip back and forth.

Estimates differ a little from one mesh to the next, and each would trade a few elements for
others without end. But until the field has changed by more than its own error, nothing new is
known. Nor is it if the mesh has only come back to where it was a few calls ago, however much the
solver's answer depends on the mesh. So the longer it is steady, the more a trade must promise.

Trades that keep their promise are not held against it. Each solve finds a singularity a few levels
deeper, while the field as a whole hardly changes. That ends too, as the error cannot fall for ever.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from amr_policy._anticipate.motion import Motion
from amr_policy._mesh.observed import Sample, Snapshot, squared_norms
from amr_policy._mesh.snapshot import MeshSnapshot
from amr_policy._tuning import AIMS, DEMANDS, PROGRESS, RETURNED, SAME_MOTION, STEADY

_BUCKETS, _SKETCHES = 256, 3


@dataclass(frozen=True)
class Steadiness:
    """What the remeshes so far have shown."""

    left: Sample | None = None  # by the last one
    reason: str = ""  # for which it ended
    coarser: bool = False  # whether it only merged, which leaves a field as good as one set anew
    untouched: bool = False  # whether nothing at all has changed since
    calls: int = 0  # in a row, that found the field steady and still changed the mesh
    least: float = math.inf  # the error when they last made progress
    # The L2 distance that each field has gone since the mesh last changed, and its error then.
    drift: np.ndarray = field(default_factory=lambda: np.zeros(1))
    resolution: np.ndarray = field(default_factory=lambda: np.zeros(1))
    travel: float = 0.0  # of the mesh's points since then, in sizes of its smallest element
    frame: np.ndarray | None = None  # the middle of the domain, and then its size
    motion: np.ndarray | None = None  # a few integrals of the last one
    sketches: tuple[np.ndarray, ...] = ()  # of the last meshes

    @property
    def demand(self) -> float:
        return DEMANDS[min(self.calls, len(DEMANDS) - 1)]

    @property
    def aim(self) -> float:
        return AIMS[min(self.calls, len(AIMS) - 1)]

    def compared(self, now: Snapshot, motion: Motion | None, anticipating: bool) -> "Steadiness":
        """With what has happened since the last remesh. Collective."""
        mesh, team = now.mesh, now.mesh.halo.team
        squared, moved = _changes(self.left, now)
        moved = float(team.max(moved))
        travel = self.travel + moved
        frame, before = (None, None) if travel > 1 else (self.frame, self.motion)
        if frame is None and (motion is not None or not anticipating):
            frame = _frame(mesh)
        totals = team.sum(np.concatenate([squared, _moments(motion, mesh, frame)]))
        squared, moments = totals[: len(squared)], totals[len(squared) :]
        alike = before is not None and bool(
            np.abs(moments - before).max() <= SAME_MOTION * np.abs(moments).max()
        )
        new = replace(
            self,
            untouched=alike and not squared.any() and moved == 0,
            drift=self.drift + np.sqrt(squared),
            travel=travel,
            frame=frame,
            motion=moments,
        )
        if frame is not None and not anticipating:  # a train of waves does bring a mesh back
            sketch = _sketch(mesh, frame)
            apart = [np.square(sketch - earlier).sum() for earlier in self.sketches]
            if not apart or apart[-1]:
                new = replace(new, sketches=(*self.sketches, sketch)[-_SKETCHES:])
            if alike and len(apart) > 1 and min(apart[:-1]) < RETURNED * apart[-1]:
                return replace(new, calls=max(self.calls, len(DEMANDS) - 2), drift=np.zeros(1))
        if not alike or (new.drift > STEADY * self.resolution).any():
            return replace(new, calls=0, drift=np.zeros(1), travel=0.0)
        return new

    def credited(self, error: float) -> "Steadiness":
        """With the progress that the last remesh has made, if the error is now this."""
        if self.calls == 0 or error < PROGRESS * self.least:
            return replace(self, calls=min(self.calls, 1), least=error)
        return self

    def after(
        self, left: Sample, reason: str, refined: int, coarsened: int, resolution: np.ndarray
    ) -> "Steadiness":
        """A remesh, which began with the fields' L2 errors at `resolution`."""
        new = replace(self, left=left, reason=reason, coarser=coarsened > 0 and not refined)
        if refined or coarsened or self.calls == 0:
            return replace(new, calls=self.calls + 1, drift=np.zeros(1), resolution=resolution)
        return new


def _changes(left: Sample | None, now: Snapshot) -> tuple[np.ndarray, float]:
    """The squared L2 change of each field on this rank, and how far the points have moved."""
    mesh, fields = now.mesh, [each.function for each in now.fields + now.adjoints]
    if left is None or (left.version, left.points.shape) != (now.version, now.points.shape):
        return np.full(len(fields), np.inf), np.inf
    changes = [replace(f, values=f.values - v) for f, v in zip(fields, left.values, strict=True)]
    squared = np.array([squared_norms(change, mesh.volume).sum() for change in changes])
    if np.array_equal(now.points, left.points):
        return squared, 0.0
    moved = np.sqrt(np.square(now.points - left.points).sum(axis=1).mean())
    return squared, moved / mesh.volume.min() ** (1 / mesh.dim)


def _frame(mesh: MeshSnapshot) -> np.ndarray:
    centre = mesh.frames.centre[: mesh.count]
    corners = mesh.halo.team.max(np.hstack([centre, -centre]).max(axis=0, initial=-np.inf))
    high, low = corners[: mesh.sdim], -corners[mesh.sdim :]
    return np.append((high + low) / 2, (high - low).max() or 1.0)


def _relative(mesh: MeshSnapshot, frame: np.ndarray) -> np.ndarray:
    return (mesh.frames.centre[: mesh.count] - frame[:-1]) / frame[-1]


def _sketch(mesh: MeshSnapshot, frame: np.ndarray) -> np.ndarray:
    """The elements' centres, counted into buckets with random signs. Collective.

    The squared distance between two sketches is about the number of elements in only one mesh.
    """
    mixture = np.array([1.0, 0.754877666, 0.569840291])[: mesh.sdim] * 7.1234567e7
    phase = np.einsum("es,s->e", _relative(mesh, frame), mixture).astype(np.int64)
    counts = np.bincount(phase % (2 * _BUCKETS), minlength=2 * _BUCKETS)
    return mesh.halo.team.sum(counts[:_BUCKETS] - counts[_BUCKETS:])


def _moments(motion: Motion | None, mesh: MeshSnapshot, frame: np.ndarray | None) -> np.ndarray:
    """This rank's part of a few integrals of the motion, which are alike on all meshes."""
    if motion is None or frame is None:
        return np.zeros((mesh.sdim + 1) ** 2)
    weights = np.vstack([mesh.volume, _relative(mesh, frame).T * mesh.volume])
    totals = weights.sum(axis=1, keepdims=True)
    moved = motion.displacement
    moments = totals * moved if moved.ndim == 1 else np.einsum("we,es->ws", weights, moved)
    return np.hstack([moments, totals * motion.reach]).ravel()
