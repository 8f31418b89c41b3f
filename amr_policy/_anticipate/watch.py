"""Cheap samples of the fields between remeshes: to read motion from, and to notice surprises."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from amr_policy._hosts.protocol import Host
from amr_policy._mesh.function import Function
from amr_policy._mesh.reference import Basis
from amr_policy._support.kernels import kernel

_SURPRISE = 4.0  # a rise of the activity by this factor is worth a proper look


@dataclass(frozen=True)
class Sample:
    time: float
    values: list[np.ndarray]


class Watch:
    """For one mesh, from `time` on. Collective.

    `exposure` weighs each element and `scales` each field. A change whose square is below `floor`
    is lost in the error that the fields have anyway.
    """

    def __init__(
        self, host: Host, time: float, exposure: np.ndarray, scales: np.ndarray, floor: float
    ) -> None:
        self._host, self._exposure, self._scales, self._floor = host, exposure, scales, floor
        self._began, self._points = time, host.points().copy()
        self._samples: list[Sample] = []  # the last two
        self._usual: float | None = None
        self.mesh_moves = False
        self.sample(time)

    def sample(self, time: float) -> bool:
        """Keep the fields as they are now, and say whether they change in a new way.

        The activity is how fast the finest detail changes in the elements that could be refined.
        It jumps when a feature enters coarse elements, wherever it has come from.
        """
        fields = [field.function for field in self._host.fields()]
        before = [sample for sample in self._samples if sample.time < time][-1:]
        self._samples = [*before, Sample(time, [f.values.copy(order="K") for f in fields])]
        if not before:
            return False
        activity = sum(
            _detail(new, old, block.dofs, _finest(block.basis), block.elements, self._exposure)
            * scale**2
            for field, new, old, scale in zip(
                fields, self._samples[1].values, before[0].values, self._scales, strict=True
            )
            for block in field.blocks
        )
        moved = self.mesh_moves or not np.array_equal(self._host.points(), self._points)
        activity, movers = self._host.team.sum(np.array([activity, moved], float))
        activity, self.mesh_moves = activity / (time - before[0].time) ** 2, movers > 0
        if activity * (time - self._began) ** 2 <= self._floor:
            self._usual = activity if self._usual is None else self._usual
            return False
        surprising = self._usual is not None and not activity <= _SURPRISE * self._usual
        if surprising or self._usual is None:
            self._usual = activity
        return surprising

    def pairs(
        self, time: float, fields: list[Function]
    ) -> tuple[list[tuple[Function, Function]], float]:
        """Each field's mean and difference with its last sample before `time`; the time between."""
        earlier = [sample for sample in self._samples if sample.time < time]
        if not earlier:
            return [], 0.0
        pairs = [
            (
                replace(field, values=(field.values + old) * (scale / 2)),
                replace(field, values=(field.values - old) * scale),
            )
            for field, old, scale in zip(fields, earlier[-1].values, self._scales, strict=True)
        ]
        return pairs, time - earlier[-1].time


@cache
def _finest(basis: Basis) -> np.ndarray:
    """dof values -> the orthonormal modes whose degree is the order."""
    return basis.modes[basis.exponents.sum(axis=1) == basis.order]


@kernel
def _detail(
    new: np.ndarray,
    old: np.ndarray,
    dofs: np.ndarray,
    modes: np.ndarray,
    elements: np.ndarray,
    exposure: np.ndarray,
) -> float:
    total, change = 0.0, np.empty(dofs.shape[1])
    for row in range(len(elements)):
        for c in range(new.shape[1] if exposure[elements[row]] > 0 else 0):
            for k in range(len(change)):
                dof = np.uint64(dofs[row, k])
                change[k] = new[dof, c] - old[dof, c]
            for mode in range(len(modes)):
                coefficient = 0.0
                for k in range(len(change)):
                    coefficient += modes[mode, k] * change[k]
                total += exposure[elements[row]] * coefficient * coefficient
    return total
