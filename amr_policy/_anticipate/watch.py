"""Cheap samples of the fields between remeshes: to read motion from, and to notice surprises."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from amr_policy._mesh.function import Function
from amr_policy._mesh.observed import Sample
from amr_policy._mesh.reference import Basis
from amr_policy._support.kernels import lean_kernel, stack
from amr_policy._support.records import updated
from amr_policy._support.team import Team
from amr_policy._tuning import CALM, SURPRISE

_APART = 0.01  # of a step: over less, a difference between samples may be noise


@dataclass(frozen=True)
class Watch:
    """For one mesh. It follows the finest detail in the elements that could be refined.

    The activity is how fast that changes. It jumps when a feature enters coarse elements, wherever
    it has come from, and drops when one has settled, faded or left.
    """

    exposure: np.ndarray  # the weight of each element
    scales: np.ndarray  # and of each field
    floor: float  # a change whose square is below this is lost in the error that they have anyway
    times: tuple[float, ...]  # of the last two samples
    samples: tuple[Sample, ...]
    usual: float | None = None  # the activity
    change: float = 0.0  # in all, since a look last found the mesh good
    mesh_moves: bool = False

    @property
    def changed(self) -> bool:
        return not self.change**2 <= self.floor

    def with_sample(
        self,
        time: float,
        step: float,
        sample: Sample,
        fields: list[Function],
        team: Team,
        drops: bool,
    ) -> tuple["Watch", bool]:
        """And whether the activity jumps, or `drops` if that counts. Collective."""
        then, old = self.times[-1], self.samples[-1]
        detail = sum(
            _detail(new, was, block.dofs, _finest(block.basis), block.elements, self.exposure)
            * scale**2
            for field, new, was, scale in zip(
                fields, sample.values, old.values, self.scales, strict=True
            )
            for block in field.blocks
        )
        moved = self.mesh_moves or not np.array_equal(sample.points, old.points)
        detail, movers = team.sum(np.array([detail, moved], float)).tolist()
        before = self._before(time, step)
        times, samples = zip(*filter(None, [before]), (time, sample), strict=True)
        change = self.change + detail**0.5
        watch = updated(self, times=times, samples=samples, change=change, mesh_moves=bool(movers))
        if abs(time - then) <= _APART * step:  # a change that takes no time is no motion
            if detail <= self.floor:
                return watch, False
            return updated(watch, times=(time,), samples=(sample,)), True
        activity = detail / (time - then) / (time - then)
        usual = activity if self.usual is None else self.usual
        surprising = watch.changed and not drops * usual / CALM <= activity <= SURPRISE * usual
        return updated(watch, usual=activity if surprising else usual), surprising

    def pairs(
        self, time: float, step: float, fields: list[Function]
    ) -> tuple[list[tuple[Function, Function]], float]:
        """Each field's mean and difference with its last sample before `time`; the time between."""
        if (before := self._before(time, step)) is None:
            return [], 0.0
        pairs = [
            (
                replace(field, values=(field.values + old) * (scale / 2)),
                replace(field, values=(field.values - old) * scale),
            )
            for field, old, scale in zip(fields, before[1].values, self.scales, strict=True)
        ]
        return pairs, time - before[0]

    def _before(self, time: float, step: float) -> tuple[float, Sample] | None:
        pairs = zip(self.times, self.samples, strict=True)
        earlier = [pair for pair in pairs if time - pair[0] > _APART * step]
        return earlier[-1] if earlier else None


@cache
def _finest(basis: Basis) -> np.ndarray:
    """dof values -> the orthonormal modes whose degree is the order."""
    return basis.modes[basis.exponents.sum(axis=1) == basis.order]


@lean_kernel
def _detail(
    new: np.ndarray,
    old: np.ndarray,
    dofs: np.ndarray,
    modes: np.ndarray,
    elements: np.ndarray,
    exposure: np.ndarray,
) -> float:
    total, count = 0.0, dofs.shape[1]
    change = stack(np.float64, count)
    for row in range(len(elements)):
        for c in range(new.shape[1] if exposure[elements[row]] > 0 else 0):
            for k in range(count):
                dof = np.uint64(dofs[row, k])
                change[k] = new[dof, c] - old[dof, c]
            for mode in range(len(modes)):
                coefficient = 0.0
                for k in range(count):
                    coefficient += modes[mode, k] * change[k]
                total += exposure[elements[row]] * coefficient * coefficient
    return total
