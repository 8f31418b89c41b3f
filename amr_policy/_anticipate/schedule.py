"""When `step` samples the fields, looks at them and remeshes. It knows times, and nothing else."""

import math
import numbers
from enum import Enum, auto
from typing import Any

_CHECK = 8  # steps between samples
_PROBE_FACTOR = 4  # until a motion is known, the fields are looked at after 1, 4, 16, ... steps
_MOST_GROWTH = 4  # of the steps in an interval, over those in the one before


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


class Schedule:
    """`interval` is the user's, if it is fixed."""

    def __init__(self, interval: float | None) -> None:
        self._interval = interval
        self._last: float | None = None
        self.step = 0.0  # the size of recent steps
        self.began = 0.0  # when the mesh was made
        self.steps = 0  # since then
        self._due, self._most_steps = math.inf, math.inf
        self._baseline = 1  # steps between the last sample and the remesh
        self._unsampled = 0
        self._next_probe: float = math.inf

    def advance(self, t: float) -> Action:
        last, self._last = self._last, t
        if last is None or t < self.began - 2 * self.step:  # a restart
            return Action.START
        if t <= last:  # a step is being taken again
            return Action.SAMPLE if t < last else Action.WAIT
        step = t - last
        self.step = (self.step + step) / 2 if self.step else step
        self.steps, self._unsampled = self.steps + 1, self._unsampled + 1
        left = (self._due - t) / step  # in steps
        if left < 0.5 or self.steps >= self._most_steps:
            return Action.REMESH
        if self.steps >= self._next_probe:
            self._next_probe, self._unsampled = _PROBE_FACTOR * self.steps, 0
            return Action.PROBE
        before = min(left, self._most_steps - self.steps) - self._baseline
        if abs(before) <= 0.5 or (before > 0 and self._unsampled >= _CHECK):
            self._unsampled = 0
            return Action.SAMPLE
        return Action.WAIT

    def start(self, t: float) -> None:
        """The mesh has a margin all round, and it is not yet known how long that lasts."""
        self._begin(t, self._interval or math.inf)
        self._next_probe, self._most_steps, self._baseline = 1, math.inf, 1

    def expect(self, t: float, duration: float, crossing: float) -> bool:
        """After a probe, which says how long the margin lasts. Whether the remesh is due now.

        `crossing`, here and below, is the time in which features move by one element.
        """
        self._due = self.began + min(duration, self._interval or math.inf)
        self._set_baseline(crossing)
        return self._due - t < self.step / 2

    def longest(self) -> float:
        """The horizon that a speed may earn, as it can be wrong or change."""
        return _MOST_GROWTH * max(self.steps, 16 * _CHECK) * self.step

    def renew(self, t: float, horizon: float, crossing: float) -> None:
        """After a remesh for this horizon."""
        self._begin(t, horizon)
        self.extend(t, horizon, crossing)

    def extend(self, t: float, horizon: float, crossing: float) -> None:
        """The mesh will do for this much longer."""
        self._due, self._next_probe = t + horizon, math.inf
        # Should the steps become much smaller, a remesh is worth its cost sooner.
        self._most_steps = math.inf if self._interval else self.steps + 4 * horizon / self.step
        self._set_baseline(crossing)

    def _begin(self, t: float, duration: float) -> None:
        self.began, self._due, self.steps, self._unsampled = t, t + duration, 0, 0

    def _set_baseline(self, crossing: float) -> None:
        """Motion is read best over about half an element."""
        self._baseline = round(min(max(crossing / self.step / 2, 1), _CHECK))
