"""Each baseline's best settings for a problem, by descent on the tuning draws."""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from amr_policy.training.studies.loops.baselines import Buffer, Threshold
from amr_policy.training.studies.loops.case import Case
from amr_policy.training.studies.loops.equal_cost import at_cost

INTERVALS = (2, 4, 8, 16, 32)
RADII = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
DRAWS = 2


def search(name: str, remesh_cost: float) -> tuple[Buffer, Threshold]:
    cases = [Case(name, index) for index in range(DRAWS)]
    buffer = _best_buffer(cases, remesh_cost)
    # Thresholds leave only the interval to choose, and one draw tells intervals apart.
    return buffer, _best_threshold(cases[0], remesh_cost, buffer.interval)


def descend(choices: Sequence[int], start: float, error: Callable[[int], float]) -> int:
    """From the choice nearest to `start`, go to one that neither neighbour beats."""
    index = int(np.abs(np.subtract(choices, start)).argmin())
    for direction in (1, -1):
        while 0 <= index + direction < len(choices):
            here = error(choices[index])
            unaffordable = math.isinf(here) and direction == 1
            if not (error(choices[index + direction]) < here or unaffordable):
                break
            index += direction
    return choices[index]


def _best_buffer(cases: list[Case], remesh_cost: float) -> Buffer:
    @cache
    def error(interval: int, radius: int) -> float:
        dials = [Buffer(interval, radius).dial(case, remesh_cost) for case in cases]
        return math.prod(at_cost(dial, cases[0].problem.cost, remesh_cost).error for dial in dials)

    def radius(interval: int) -> int:
        return descend(RADII, 0.75 * interval, lambda each: error(interval, each))

    start = 1.3 * math.sqrt(remesh_cost)
    interval = descend(INTERVALS, start, lambda each: error(each, radius(each)))
    return Buffer(interval, radius(interval))


def _best_threshold(case: Case, remesh_cost: float, start: int) -> Threshold:
    found: dict[int, float] = {}

    @cache
    def error(interval: int) -> float:
        first = found.get(start, 1e-4)
        dial = Threshold(interval, first).dial(case, remesh_cost)
        result = at_cost(dial, case.problem.cost, remesh_cost)
        found[interval] = float(f"{result.value:.2e}")
        return result.error

    interval = descend(INTERVALS, start, error)
    return Threshold(interval, found[interval])
