"""When `step` samples the fields, looks at them and remeshes. It knows times, and nothing else."""

import math
import numbers
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

from amr_policy._tuning import CHECK, MOST_GROWTH, PROBE_FACTOR


class Action(Enum):
    START = auto()  # there is no past to go by
    WAIT = auto()
    SAMPLE = auto()
    PROBE = auto()  # find out how soon the first remesh is due
    REMESH = auto()


def checked_time(t: Any) -> float:
    if isinstance(t, bool) or not isinstance(t, numbers.Real):
        raise TypeError(f"t must be the simulated time, one number, not {t!r:.60}")
    if not math.isfinite(t):
        raise ValueError(
            f"t is {t}, and must be finite: the time step has broken down, so check how it is "
            "worked out"
        )
    return float(t)


@dataclass(frozen=True)
class Schedule:
    """In its methods, `crossing` is the time in which features move by one element."""

    time: float | None = None  # of the last call
    step: float = 0.0  # the size of recent steps
    began: float = 0.0  # when the mesh was made
    steps: int = 0  # since then
    due: float = math.inf  # the time of the next remesh
    most_steps: float = math.inf  # after which it comes at the latest
    baseline: int = 1  # steps between the last sample and the remesh
    unsampled: int = 0
    next_probe: float = math.inf

    def advanced(self, t: float) -> tuple["Schedule", Action]:
        if self.time is None or t < self.began - 2 * self.step:  # a restart
            return replace(self, time=t), Action.START
        if t <= self.time:  # a step is being taken again
            return replace(self, time=t), Action.SAMPLE if t < self.time else Action.WAIT
        step, steps, unsampled = t - self.time, self.steps + 1, self.unsampled + 1
        left = (self.due - t) / step  # in steps
        before = min(left, self.most_steps - steps) - self.baseline
        action, probe = Action.WAIT, self.next_probe
        if left < 0.5 or steps >= self.most_steps:
            action = Action.REMESH
        elif steps >= probe:
            action, probe, unsampled = Action.PROBE, PROBE_FACTOR * steps, 0
        elif abs(before) <= 0.5 or (before > 0 and unsampled >= CHECK):
            action, unsampled = Action.SAMPLE, 0
        step = (self.step + step) / 2 if self.step else step
        new = replace(self, time=t, step=step, steps=steps, unsampled=unsampled, next_probe=probe)
        return new, action

    def started(self, t: float, interval: float | None) -> "Schedule":
        """The mesh has a margin all round, and it is not yet known how long that lasts."""
        return Schedule(t, self.step, began=t, due=t + (interval or math.inf), next_probe=1)

    def expecting(self, duration: float, crossing: float) -> "Schedule":
        """After a probe, which says how long the margin lasts."""
        return replace(self, due=self.began + duration, baseline=self._baseline(crossing))

    def is_due(self, t: float) -> bool:
        return self.due - t < self.step / 2

    def longest(self) -> float:
        """The horizon that a speed may earn, as it can be wrong or change."""
        return MOST_GROWTH * max(self.steps, 16 * CHECK) * self.step

    def renewed(self, t: float) -> "Schedule":
        """After a remesh."""
        return replace(self, began=t, steps=0, unsampled=0)

    def lasting(self, t: float, horizon: float, crossing: float, fixed: bool) -> "Schedule":
        """The mesh will do for this much longer, which the user may have `fixed`."""
        # Should the steps become much smaller, a remesh is worth its cost sooner.
        most = math.inf if fixed else self.steps + MOST_GROWTH * horizon / self.step
        due, baseline = t + horizon, self._baseline(crossing)
        return replace(self, due=due, next_probe=math.inf, most_steps=most, baseline=baseline)

    def _baseline(self, crossing: float) -> int:
        """Motion is read best over about half an element."""
        return round(min(max(crossing / self.step / 2, 1), CHECK))
