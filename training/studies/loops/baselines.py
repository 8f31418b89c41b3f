"""The classical schemes at given settings. Intervals and radii count finest cells of travel."""

import math
from dataclasses import dataclass
from functools import partial

from amr_policy._programs.sim.buffered import Buffered
from amr_policy._programs.sim.thresholded import Thresholded
from amr_policy.training.studies.loops.case import Case
from amr_policy.training.studies.loops.equal_cost import Dial, budget_dial
from amr_policy.training.studies.loops.loop import Run


@dataclass(frozen=True)
class Buffer:
    interval: int
    radius: float

    def dial(self, case: Case, remesh_cost: float) -> Dial:
        interval = self.interval * case.fine_cell
        scheme = partial(Buffered, interval=interval, radius=self.radius * case.fine_cell)
        run = partial(case.named_run, f"buffered-{self.interval}-{self.radius:g}", scheme)
        remeshes = math.ceil(case.problem.end / interval - 1e-9) - 1
        return budget_dial(case, run, remeshes * remesh_cost)


@dataclass(frozen=True)
class Threshold:
    interval: int
    threshold: float  # where to start: each draw gets the one that meets the cost

    def dial(self, case: Case, remesh_cost: float) -> Dial:
        def run(value: float) -> Run:
            text = f"{value:.2e}"
            interval = self.interval * case.fine_cell
            scheme = partial(Thresholded, interval=interval, threshold=float(text))
            name = f"thresholds-{self.interval}-{text}"
            return case.named_run(name, scheme, len(case.tree.finest))

        return Dial(run, self.threshold, -0.45, 1e-14, 1.0)
