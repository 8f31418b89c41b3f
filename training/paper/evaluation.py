"""Policies and baselines on the same episodes, by the paper's measure of performance:

    (e_final without refinement - e_final) / e_initial

where e is the L2 error. For the static problem the first term is e_initial itself.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from tqdm import tqdm

from amr_policy import RefinementController
from amr_policy._workshop import read_policy_file
from amr_policy.training.paper.baselines import BASELINES, Scorer, baselines_for
from amr_policy.training.paper.functions import CLASSES
from amr_policy.training.paper.problems import Case, Simulation
from amr_policy.training.paper.seeds import Purpose, stream

# Given a new simulation, returns what names the elements to refine at each of its steps.
Method = Callable[[Simulation, np.random.Generator], Callable[[], np.ndarray]]


def by_score(scorer: Scorer) -> Method:
    """Refine the highest-scoring elements that are not at the maximum depth."""

    def method(simulation: Simulation, rng: np.random.Generator) -> Callable[[], np.ndarray]:
        def best() -> np.ndarray:
            ranked = np.argsort(-scorer(simulation, rng), kind="stable")
            return ranked[simulation.refinable[ranked]][: simulation.case.per_step]

        return best

    return method


def by_policy(policy: str) -> Method:
    """Refine what the runtime marks. A `features` policy is also told the velocity."""
    anticipates = read_policy_file(policy).metadata["observation"]["kind"] == "features"

    def method(simulation: Simulation, rng: np.random.Generator) -> Callable[[], np.ndarray]:
        controller = RefinementController(simulation.field, policy, max_depth=simulation.max_depth)

        def mark() -> np.ndarray:
            velocity = simulation.velocity() if anticipates else None
            horizon = None if velocity is None else simulation.case.duration
            return np.asarray(controller.mark(simulation.case.per_step, velocity, horizon))

        return mark

    return method


def baseline_methods(case: Case) -> dict[str, Method]:
    return {name: by_score(BASELINES[name]) for name in baselines_for(case)}


def play(case: Case, method: Method | None, rng: np.random.Generator) -> Simulation:
    """One whole episode; without a method nothing is refined."""
    simulation = case.start(rng, observed=False)
    mark = method(simulation, rng) if method else None
    for _ in range(case.length):
        if mark:
            simulation.refine(mark())
        simulation.advance()
    return simulation


def performances(
    case: Case,
    methods: Mapping[str, Method],
    episodes: int,
    seed: int,
    purpose: Purpose = Purpose.TEST,
) -> dict[str, np.ndarray]:
    """Each method's performance in each episode."""
    if episodes < 1:
        raise ValueError(f"the number of episodes must be at least 1, got {episodes}")
    results = {name: np.empty(episodes) for name in methods}
    label = f"{case.problem} {case.function or 'mixed'}"
    for episode in tqdm(range(episodes), label, unit=" episodes", leave=False, disable=None):
        unrefined = play(case, None, stream(purpose, seed, episode)).error()
        for name, method in methods.items():
            if episode and case.function == "single" and name != "Random":
                results[name][episode] = results[name][0]  # the same episode, exactly
                continue
            end = play(case, method, stream(purpose, seed, episode))
            results[name][episode] = (unrefined - end.error()) / end.initial_error
    return results


def standard_error(values: np.ndarray) -> float:
    """Of the mean; zero for a single value."""
    return float(np.std(values, ddof=1) / np.sqrt(len(values))) if len(values) > 1 else 0.0


def evaluate(
    policy: str,
    *,
    problem: str,
    function: str | None = None,
    basis: str = "bernstein",
    episodes: int = 100,
    seed: int = 0,
) -> dict[str, Any]:
    """A shipped policy or a policy file against the baselines, on one class or on each."""
    Case(problem, function, basis)  # refuses unknown names before any work
    method, rows = by_policy(policy), []
    for name in [function] if function else CLASSES[problem]:
        case = Case(problem, name, basis)
        results = performances(case, {policy: method, **baseline_methods(case)}, episodes, seed)
        rows += [
            {"case": name, "method": key, "mean": float(row.mean()), "stderr": standard_error(row)}
            for key, row in results.items()
        ]
    return {"rows": rows}
