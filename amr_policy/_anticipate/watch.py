"""Cheap samples of the fields between remeshes: to read motion from, and to notice surprises."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from amr_policy._mesh.function import Function
from amr_policy._mesh.observed import Sample
from amr_policy._mesh.reference import Basis
from amr_policy._support.kernels import kernel
from amr_policy._support.team import Team
from amr_policy._tuning import SURPRISE


@dataclass(frozen=True)
class Watch:
    """For one mesh, from the time `began` on."""

    began: float
    exposure: np.ndarray  # the weight of each element
    scales: np.ndarray  # and of each field
    floor: float  # a change whose square is below this is lost in the error that they have anyway
    times: tuple[float, ...]  # of the last two samples
    samples: tuple[Sample, ...]
    usual: float | None = None  # the activity
    mesh_moves: bool = False

    def with_sample(
        self, time: float, sample: Sample, fields: list[Function], team: Team
    ) -> tuple["Watch", bool]:
        """And whether the fields change in a new way. Collective.

        The activity is how fast the finest detail changes in the elements that could be refined.
        It jumps when a feature enters coarse elements, wherever it has come from.
        """
        if (before := self._before(time)) is None:
            return replace(self, times=(time,), samples=(sample,)), False
        then, old = before
        activity = sum(
            _detail(new, was, block.dofs, _finest(block.basis), block.elements, self.exposure)
            * scale**2
            for field, new, was, scale in zip(
                fields, sample.values, old.values, self.scales, strict=True
            )
            for block in field.blocks
        )
        moved = self.mesh_moves or not np.array_equal(sample.points, old.points)
        activity, movers = team.sum(np.array([activity, moved], float))
        activity = float(activity) / (time - then) ** 2
        usual = activity if self.usual is None else self.usual
        visible = not activity * (time - self.began) ** 2 <= self.floor
        surprising = visible and not activity <= SURPRISE * usual
        watch = replace(
            self,
            times=(then, time),
            samples=(old, sample),
            usual=activity if surprising else usual,
            mesh_moves=bool(movers),
        )
        return watch, surprising

    def pairs(
        self, time: float, fields: list[Function]
    ) -> tuple[list[tuple[Function, Function]], float]:
        """Each field's mean and difference with its last sample before `time`; the time between."""
        if (before := self._before(time)) is None:
            return [], 0.0
        pairs = [
            (
                replace(field, values=(field.values + old) * (scale / 2)),
                replace(field, values=(field.values - old) * scale),
            )
            for field, old, scale in zip(fields, before[1].values, self.scales, strict=True)
        ]
        return pairs, time - before[0]

    def _before(self, time: float) -> tuple[float, Sample] | None:
        earlier = [pair for pair in zip(self.times, self.samples, strict=True) if pair[0] < time]
        return earlier[-1] if earlier else None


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
