"""When `step` samples the fields, looks at them and remeshes. It knows times, and nothing else."""

import math
import numbers
from dataclasses import dataclass
from enum import Enum, auto
from itertools import pairwise
from typing import Any

from amr_policy._support.records import updated
from amr_policy._tuning import (
    BOLD,
    CHECK,
    COLLAPSE,
    LEAP,
    MOST_GROWTH,
    PATROL,
    PROBE_FACTOR,
    SAMPLE_COST,
    TREND,
)

_ROUNDING = 1e-6  # of a step: two ways to work out one time differ by less
NUMBER = float, numbers.Real  # the first is far quicker to test for


class Action(Enum):
    START = auto()  # there is no past to go by
    WAIT = auto()
    SAMPLE = auto()  # and look at the fields if they change in a new way
    PATROL = auto()  # sample, and look if they have changed at all
    PROBE = auto()  # look
    REMESH = auto()


def checked_time(t: Any) -> float:
    if isinstance(t, bool) or not isinstance(t, NUMBER):
        raise TypeError(f"t must be the simulated time, one number, not {t!r:.60}")
    if not math.isfinite(t):
        raise ValueError(
            f"t is {t}, and must be finite: the time step has broken down, so check how it is "
            "computed"
        )
    return float(t)


@dataclass(frozen=True)
class Schedule:
    """Its times count from `origin` in the direction of the run, so they rise even if t falls.

    In its methods, `crossing` is the time in which features move by one element.
    """

    recent: tuple[float, ...] = ()  # the last values of t, without repeats
    origin: float = 0.0
    direction: float = 1.0
    time: float = 0.0  # of the last call
    reached: float = 0.0  # by the last call that counted as a step
    step: float = 0.0  # the size of recent steps
    longest_step: float = 0.0  # the most that this has been
    retakes: bool = False  # whether t has ever gone back against the direction of the run
    stalled: int = 0  # calls since the last one that was a step further
    age: int = 0  # of the mesh, in calls
    began: float = 0.0  # when the mesh was made or taken over
    steps: int = 0  # since then
    on_margin: bool = True  # whether it was made for any motion, because none was known
    due: float = math.inf  # the time of the next remesh
    most_steps: float = math.inf  # after which it comes at the latest
    baseline: int = 1  # steps between the last sample and the remesh
    unsampled: int = 0
    unseen: int = 0  # steps since the last look or patrol
    next_probe: float = math.inf

    @property
    def next_remesh(self) -> float:
        """The t for which it is planned; infinite if none is."""
        return self.origin + self.direction * self.due

    def advanced(self, t: float, remesh_cost: float) -> tuple["Schedule", Action]:
        """For a call at the time t, which need not be later than the last."""
        if not self.recent:
            return Schedule((t,), origin=t), Action.START
        rounding = _ROUNDING * self.step
        same = [abs(t - earlier) <= rounding for earlier in self.recent]
        recent = self.recent if same[-1] else (*self.recent[-TREND:], t)
        direction, origin = self.direction, self.origin
        if direction * (t - self.recent[-1]) < -rounding and _goes_against(recent, direction):
            direction, origin = -direction, t if self.step else origin
        time = direction * (t - origin)
        new = updated(
            self,
            recent=recent,
            origin=origin,
            direction=direction,
            time=time,
            retakes=self.retakes or time < self.time - rounding,
            stalled=self.stalled + 1,
            age=self.age + 1,
        )
        if self.step and direction != self.direction:
            return updated(new, step=abs(t - self.recent[-1])), Action.START
        if time < self.began - 2 * self.step:  # a restart
            return new, Action.START
        # An integrator that rejects steps may well reject one that is much longer than the last.
        bold = self.retakes and time - self.time > BOLD * self.step >= self.time - self.reached
        if time > self.time and not (any(same) or bold):
            return new._stepped(time - self.time, remesh_cost)
        if time < self.reached - LEAP * self.step:
            return updated(new, reached=time), Action.PATROL
        # A stage or an iteration, or a step that is being tried or taken again.
        if new.stalled % CHECK:
            return new, Action.WAIT
        return new, Action.PROBE if self.next_probe == 1 and new.age <= CHECK else Action.SAMPLE

    def _stepped(self, step: float, remesh_cost: float) -> tuple["Schedule", Action]:
        steps, unsampled, unseen = self.steps + 1, self.unsampled + 1, self.unseen + 1
        left = (self.due - self.time) / step  # in steps
        before = min(left, self.most_steps - steps) - self.baseline
        spacing = min(max(SAMPLE_COST * remesh_cost, 2), CHECK)
        action, probe = Action.WAIT, self.next_probe
        if left < 0.5 or steps >= self.most_steps:
            action = Action.REMESH
        elif steps >= probe:
            action, probe = Action.PROBE, PROBE_FACTOR * steps
        elif unseen >= max(PATROL * remesh_cost, CHECK) or 0 < LEAP * self.step < step:
            action, unseen = Action.PATROL, 0
        elif abs(before) <= 0.5 or (before > 0 and unsampled >= spacing):
            action = Action.SAMPLE
        step = (self.step + step) / 2 if self.step else step
        new = updated(
            self,
            reached=self.time,
            step=step,
            longest_step=max(self.longest_step, step),
            stalled=0,
            steps=steps,
            unsampled=unsampled if action is Action.WAIT else 0,
            unseen=unseen,
            next_probe=probe,
        )
        return new, action

    def until(self, end: float | None) -> float:
        """The time that is left. A run that has gone past its end, or away from it, has none."""
        left = math.inf if end is None else self.direction * (end - self.origin) - self.time
        return max(left, 0.0) if left >= -self.step / 2 else math.inf

    def started(self, interval: float | None) -> "Schedule":
        """The mesh has a margin all round, and it is not yet known how long that lasts."""
        due, new = self.time + (interval or math.inf), self.renewed(sure=False)
        return updated(new, age=self.age, on_margin=True, due=due, most_steps=math.inf, baseline=1)

    def expecting(self, duration: float, crossing: float) -> "Schedule":
        """After a look that says how long the margin lasts. One more, half way, will do."""
        half = min(duration / self.step / 2, PROBE_FACTOR**2 * self.steps)
        return updated(
            self,
            due=self.began + duration,
            baseline=self._baseline(crossing),
            next_probe=max(self.next_probe, half),
        )

    def is_due(self) -> bool:
        return self.due - self.time < self.step / 2

    def stands_still(self) -> bool:
        """Whether more calls than a step's stages have brought no step further."""
        return self.stalled > CHECK or not self.step

    def has_collapsed(self) -> bool:
        """Whether the time step is a small share of what it was."""
        return COLLAPSE * self.step < self.longest_step

    def longest(self) -> float:
        """The horizon that a speed may earn, as it can be wrong or change."""
        return MOST_GROWTH * max(self.steps, 16 * CHECK) * self.step

    def looked(self, settled: bool) -> "Schedule":
        """Probes go on for as long as the mesh is in doubt."""
        probe = self.next_probe
        if not settled:
            probe = min(probe, PROBE_FACTOR * self.steps + 1)
        elif not self.on_margin and self.steps > CHECK:
            probe = math.inf
        return updated(self, unseen=0, next_probe=probe)

    def renewed(self, sure: bool) -> "Schedule":
        """After a remesh. One for a field that was far from resolved can only have guessed."""
        probe = math.inf if sure else 1
        counts = {"age": 0, "steps": 0, "unsampled": 0, "unseen": 0}
        return updated(self, began=self.time, reached=self.time, next_probe=probe, **counts)

    def lasting(
        self, horizon: float, crossing: float, fixed: bool, end: float | None
    ) -> "Schedule":
        """The mesh will do for this much longer, which the user may have `fixed`."""
        # Should the steps become much smaller, a remesh is worth its cost sooner.
        most = math.inf if fixed else self.steps + MOST_GROWTH * horizon / self.step
        # A step that ends at the very edge of what the mesh covers is taken on the next one.
        early = 0.0 if fixed or horizon >= self.until(end) else min(self.step, horizon / 3)
        due, baseline = self.time + horizon - early, self._baseline(crossing)
        return updated(self, on_margin=False, due=due, most_steps=most, baseline=baseline)

    def _baseline(self, crossing: float) -> int:
        """Motion is read best over about half an element."""
        return round(min(max(crossing / self.step / 2, 1), CHECK))


def evenly(horizon: float, left: float) -> float:
    """The horizon nearest to this one, by their ratio, that divides the time which is left."""
    if left == math.inf:
        return horizon
    count = max(math.floor(left / horizon), 1)
    return left / (count + (left / horizon > math.sqrt(count * (count + 1))))


def _goes_against(times: tuple[float, ...], direction: float) -> bool:
    """Stages and rejected steps go back too, but not both mostly and on balance."""
    moves = [direction * (later - earlier) for earlier, later in pairwise(times)]
    return sum(moves) < 0 and 2 * sum(move < 0 for move in moves) > len(moves)
