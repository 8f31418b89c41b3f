"""Telling a steady field from a moving one, so that the mesh does not flip back and forth.

Estimates differ a little from one mesh to the next, and each would trade a few elements for
others without end. But until the field has changed by more than its own error, nothing new is
known. So the longer it is steady, the more a trade must promise.
"""

import numpy as np

from amr_policy._anticipate.motion import Motion
from amr_policy._estimate.errors import ErrorModel
from amr_policy._mesh.snapshot import MeshSnapshot, Snapshot
from amr_policy._support.team import Team

# After 0, 1, 2, ... steady calls, a trade must cut the error or the elements to this share.
_DEMANDS = (1.0, 0.9, 0.75, 0.5, 0.25, 0.05)


class Steadiness:
    def __init__(self, team: Team) -> None:
        self._team = team
        self._sequence = -1
        self._values = np.empty((0, 0))
        self._flow: np.ndarray | None = None
        self._frame: tuple[np.ndarray, float] | None = None
        self._calls = 0  # in a row, that found the field steady and still changed the mesh
        self._drift = 0.0  # the L2 distance that the field has gone since the mesh last changed
        self._resolution = 0.0  # its L2 error before that change
        self.untouched = False  # nothing at all has changed since the last call

    @property
    def demand(self) -> float:
        return _DEMANDS[min(self._calls, len(_DEMANDS) - 1)]

    def compare(self, snapshot: Snapshot, sequence: int, motion: Motion | None) -> None:
        """Set `demand` and `untouched` from what has happened since `remember`."""
        values, squared = snapshot.field.values, np.inf
        flow = self._moments(motion, snapshot.mesh)
        comparable = sequence == self._sequence and values.shape == self._values.shape
        if comparable:  # einsum, here and below: BLAS would wake threads that then spin
            change = np.square(values - self._values).sum(axis=1)
            squared = sum(
                np.einsum("ed,e->", change[block.dofs], snapshot.mesh.volume[block.elements])
                / block.dofs.shape[1]
                for block in snapshot.field.blocks
            )
        totals = self._team.sum(np.array([squared, *flow]))
        squared, flow = totals[0], totals[1:]
        same_flow = self._flow is not None and bool(
            np.abs(flow - self._flow).max() <= 0.02 * np.abs(flow).max()
        )
        self._flow = flow
        self._drift += np.sqrt(squared)
        self.untouched = same_flow and squared == 0
        if not same_flow or self._drift > 2 * self._resolution:
            self._calls, self._drift = 0, 0.0

    def _moments(self, motion: Motion | None, mesh: MeshSnapshot) -> np.ndarray:
        """This rank's part of a few integrals of the motion, which are alike on all meshes."""
        if motion is None:
            return np.zeros((mesh.sdim + 1) ** 2)
        centre = mesh.frames.centre[: mesh.count]
        if self._frame is None:
            corners = self._team.max(np.hstack([centre, -centre]).max(axis=0, initial=-np.inf))
            high, low = corners[: mesh.sdim], -corners[mesh.sdim :]
            self._frame = (high + low) / 2, float((high - low).max()) or 1.0
        weights = np.empty((mesh.sdim + 1, mesh.count))
        weights[0] = mesh.volume
        weights[1:] = (centre - self._frame[0]).T * (mesh.volume / self._frame[1])
        totals = weights.sum(axis=1, keepdims=True)
        moved = motion.displacement
        moments = totals * moved if moved.ndim == 1 else np.einsum("we,es->ws", weights, moved)
        return np.hstack([moments, totals * motion.reach]).ravel()

    def remember(self, values: np.ndarray, sequence: int, changed: bool, resolution: float) -> None:
        self._values, self._sequence = values.copy(), sequence
        if changed or self._calls == 0:
            self._calls, self._drift, self._resolution = self._calls + 1, 0.0, resolution


def l2_error(model: ErrorModel, snapshot: Snapshot, norm: str, team: Team) -> float:
    """The predicted L2 error; from an H1 error only roughly, as for a wave an element long."""
    error = model.error
    if norm == "h1":
        error = error * snapshot.mesh.volume ** (2 / snapshot.mesh.dim) / (2 * np.pi) ** 2
    return float(np.sqrt(team.sum(error.sum()) * model.unit))
