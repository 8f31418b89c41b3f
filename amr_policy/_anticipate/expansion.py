"""Whether the features are spreading, so that later meshes will need the budget more than this.

The total work of a run is spent best if a further element gains as much at one time as at another.
So a young blast wave should get fewer elements than the one that has filled the domain.
"""

import math
from dataclasses import dataclass

import numpy as np

from amr_policy._anticipate.forecast import Focus, settled
from amr_policy._plan.balance import Balance
from amr_policy._tuning import EXPANDED


@dataclass(frozen=True)
class Expansion:
    """The features' `coverage` at two times. The earlier is at most half of the present one."""

    times: tuple[float, float]
    coverages: tuple[float, float]

    @classmethod
    def starting(cls, time: float, covered: float) -> "Expansion":
        return cls((time, time), (covered, covered))

    def noted(self, time: float, covered: float) -> "Expansion":
        if time < 2 * self.times[1]:
            return self
        return Expansion((self.times[1], time), (self.coverages[1], covered))

    def to_come(self, time: float, covered: float, horizon: float, left: float) -> float:
        """The logarithm of the coverage at the run's end over that at the end of the horizon."""
        rise, elapsed = covered - EXPANDED * self.coverages[0], time - self.times[0]
        if not (rise > 0 and elapsed > 0 and horizon < left < math.inf):
            return 0.0
        soon, last = (min(covered + rise * span / elapsed, 1.0) for span in (horizon, left))
        return math.log(last / soon)


def coverage(focus: Focus) -> float:
    """The share of the domain that the features take up, whatever their height. Collective.

    It is (∫ w)² / ∫ w² / ∫ 1, with w the fourth root of the error's density on a uniform mesh.
    """
    volume = focus.mesh.volume
    w = np.sqrt(np.sqrt(focus.sharp / volume))
    first, second, whole = focus.mesh.halo.team.sum(np.sum([volume * w, volume * w * w, volume], 1))
    return settled(first**2 / (second * whole or 1.0))


def lean_size(met: Balance, wanted: float, factor: float) -> float:
    """As near to the `wanted` size as raises the error of `met` by no more than this factor."""
    return math.ceil(settled(min(max(wanted, met.size_for(factor * met.error)), met.size)))
