"""A scheme's error at a given total cost, from runs whose costs enclose it or all but hit it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from amr_policy._programs.sim.scheme import MakeScheme
from amr_policy.training.studies.loops.case import Case
from amr_policy.training.studies.loops.loop import Run

HIT = 0.005  # a run this near the cost, in its logarithm, stands for it
NEAR, NARROW = 0.03, 0.25  # a bracket will do if one end is NEAR, or the two are NARROW apart
MOST_RUNS = 10


@dataclass(frozen=True)
class Dial:
    """A scheme with one free number that sets its cost: a budget or a threshold."""

    run: Callable[[float], Run]
    first: float
    power: float  # cost goes roughly as the number to this power
    low: float
    high: float

    def turned(self, value: float, factor: float) -> float:
        """The value at which the cost should be `factor` times that at `value`."""
        return min(max(value * factor ** (1 / self.power), self.low), self.high)


@dataclass(frozen=True)
class AtCost:
    """`error` is infinite if every run costs more, and the dearest run's if none costs as much."""

    error: float
    value: float  # of the dial, in the run nearest to the cost
    runs: dict[float, Run]  # by the dial's value

    @property
    def nearest(self) -> Run:
        return self.runs[self.value]


def at_cost(dial: Dial, cost: float, remesh_cost: float) -> AtCost:
    """Turn the dial by the secant method, and interpolate log error in log cost."""
    runs: dict[float, Run] = {}
    excess: dict[float, float] = {}  # log(its cost / cost)
    value = dial.turned(dial.first, 1.0)
    while value not in runs and len(runs) < MOST_RUNS:
        runs[value] = dial.run(value)
        excess[value] = math.log(runs[value].cost(remesh_cost) / cost)
        ranked = sorted(runs, key=lambda each: abs(excess[each]))
        best, miss = ranked[0], excess[ranked[0]]
        if abs(miss) <= HIT:
            return AtCost(runs[best].error, best, runs)
        other = next((each for each in ranked if excess[each] * miss < 0), None)
        if other is None:
            # Aim a little past the cost, and further each time, in case the cost has a plateau.
            aim = (excess[value] + math.copysign(NEAR / 2, miss)) * 1.5 ** (len(runs) - 1)
            value = dial.turned(value, math.exp(-np.clip(aim, -1.5, 1.5)))
        elif abs(miss) <= NEAR or abs(miss - excess[other]) <= NARROW:
            break
        else:
            value = best * (other / best) ** max(miss / (miss - excess[other]), 0.2)
    if other is None:
        return AtCost(runs[best].error if miss < 0 else math.inf, best, runs)
    weight = miss / (miss - excess[other])
    return AtCost(runs[best].error ** (1 - weight) * runs[other].error ** weight, best, runs)


def budget_dial(case: Case, run: Callable[[int], Run], overhead: float) -> Dial:
    """`overhead` is a guess of the solver steps that all remeshes together are worth."""
    first = case.problem.cost / (1 + overhead / case.problem.steps)
    return Dial(lambda n: run(round(n)), first, 1.0, case.tree.roots, len(case.tree.finest))


def scheme_dial(case: Case, scheme: MakeScheme, remesh_cost: float) -> Dial:
    """The dial of a scheme that chooses its own intervals."""
    # The best number of remeshes falls about as the root of their cost.
    return budget_dial(case, lambda n: case.run(scheme, n), 45 * math.sqrt(remesh_cost))


def scheme_at_cost(case: Case, scheme: MakeScheme, remesh_cost: float) -> AtCost:
    """At the problem's cost, over `max_elements`. Nothing is cached but the reference."""
    return at_cost(scheme_dial(case, scheme, remesh_cost), case.problem.cost, remesh_cost)
