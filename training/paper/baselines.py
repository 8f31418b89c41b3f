"""What the policies are compared with. Each scores every element; the highest are refined."""

from collections.abc import Callable

import numpy as np

from amr_policy._programs.sim.zz import zz
from amr_policy.training.paper.problems import Case, Simulation

Scorer = Callable[[Simulation, np.random.Generator], np.ndarray]

BASELINES: dict[str, Scorer] = {
    "Random": lambda simulation, rng: rng.random(len(simulation.cells.depth)),
    "ZZ": lambda simulation, _: zz(simulation.field),
    "ZZ·h": lambda simulation, _: zz(simulation.field) * simulation.cells.size,
    "TrueError": lambda simulation, _: simulation.squared_errors(simulation.cells, simulation.step),
    "GreedyOptimal": lambda simulation, _: simulation.gains(),
}


def baselines_for(case: Case) -> list[str]:
    """In time, GreedyOptimal solves once per element and step: it is kept to the small cases."""
    as_trained = case == Case(case.problem, case.function, case.basis)
    tractable = case.problem == "static" or (as_trained and case.function != "random")
    return [name for name in BASELINES if tractable or name != "GreedyOptimal"]
