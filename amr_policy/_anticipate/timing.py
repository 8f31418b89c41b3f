"""What a remesh costs by the clock, in steps of the user's solver.

The time between two calls of `step` is a solver step, and after a remesh also the rebuild. Times
are kept per element. Medians judge them, so that compiling, output and restarts do not count.
"""

import math
from dataclasses import dataclass
from statistics import median_low

from amr_policy._support.records import updated
from amr_policy._tuning import LOOKS_PER_REMESH, MISJUDGED

_STEPS, _REMESHES = 15, 5  # that are remembered
# Quick steps are averaged over this many seconds. On a busy machine most of them would otherwise
# escape the interruptions that every remesh suffers.
_BLOCK = 0.03
_EVIDENCE = 2.0  # seconds that a wrong remesh_cost must have concerned before it is worth a word


@dataclass(frozen=True)
class Timing:
    """But for the first two, it is alike on all ranks."""

    returned: float = math.nan  # when the last call did
    took: float = 0.0  # the seconds that it took
    looked: bool = False  # whether it looked at the fields,
    remeshed: bool = False  # and changed the mesh
    elements: int = 1
    pending: float = 0.0  # seconds since the last step ended
    rebuilt: bool = False  # whether those include a remesh
    steps: tuple[float, ...] = ()  # each the mean of a block
    block: int = 0  # the steps in the last one, while it is too short
    remeshes: tuple[float, ...] = ()  # each with the rebuild and the step that followed
    look: float = math.inf  # the fastest
    stepping: float = 0.0  # seconds in all, as the medians count them
    remeshing: float = 0.0

    def readings(self, now: float) -> tuple[float, float]:
        """This rank's seconds in the last call and since. Another process had another clock."""
        return self.took, now - self.returned if now > self.returned else 0.0

    def entered(self, took: float, since: float, stepped: bool) -> "Timing":
        """With the slowest rank's `readings`, at a call that may have `stepped` further."""
        if not (since or self.looked):
            return self
        look = min(self.look, took / self.elements) if self.looked else self.look
        pending, rebuilt = self.pending + since + took * self.remeshed, self.rebuilt | self.remeshed
        if not (stepped and since):
            return updated(self, look=look, pending=pending, rebuilt=rebuilt)
        steps, remeshes, each = self.steps, self.remeshes, pending / self.elements
        stepping, remeshing, block = self.stepping, self.remeshing, self.block
        if rebuilt:
            remeshes = (*remeshes, each)[-_REMESHES:]
            remeshing += median_low(remeshes) * self.elements * (len(remeshes) > 1)
        else:
            if block:
                steps, each = steps[:-1], (block * steps[-1] + each) / (block + 1)
            steps, block = (*steps, each)[-_STEPS:], block + 1
            if block * each * self.elements >= _BLOCK:
                stepping, block = stepping + block * median_low(steps) * self.elements, 0
        kept = {"steps": steps, "block": block, "remeshes": remeshes, "look": look}
        totals = {"stepping": stepping, "remeshing": remeshing}
        return updated(self, pending=0.0, rebuilt=False, **kept, **totals)

    def left(self, entry: float, now: float, looked: bool, remeshed: bool, size: int) -> "Timing":
        """At the end of a call that began at the time `entry`, with a mesh of this size."""
        return updated(
            self, returned=now, took=now - entry, looked=looked, remeshed=remeshed, elements=size
        )

    def cost(self) -> float | None:
        """To two digits; None until it is known. The first remesh may have compiled kernels."""
        if not self.steps:
            return None
        step = median_low(self.steps)
        remeshes = [each - step for each in self.remeshes]
        if len(remeshes) < 2:
            remeshes.append(LOOKS_PER_REMESH[len(remeshes)] * self.look)
        cost = max(median_low(remeshes), self.look) / step
        return float(f"{cost:.2g}") if cost < math.inf else None

    def refutes(self, remesh_cost: float) -> str | None:
        """What it should be instead, if the readings agree and the run is long enough to care."""
        if len(self.steps) < _STEPS // 2 or len(self.remeshes) < 2:
            return None
        steps, remeshes, given = sorted(self.steps), sorted(self.remeshes), max(remesh_cost, 1)
        if max(median_low(remeshes) / steps[1] - 1, 1) * MISJUDGED < given:
            return f"less than {given / MISJUDGED:g}" if self.stepping > _EVIDENCE else None
        too_low = remeshes[0] / steps[3 * len(steps) // 4] - 1 > MISJUDGED * given
        solid = too_low and len(remeshes) > 2 and self.remeshing > _EVIDENCE
        return f"more than {given * MISJUDGED:g}" if solid else None
