"""`python -m amr_policy.training.studies.loops.auto`: the measured remesh cost against fixed ones.

All are compared at equal seconds, so nothing else should run on the machine meanwhile.
"""

from functools import partial

import click
import numpy as np

from amr_policy._programs.cli.evaluate import SEED
from amr_policy._programs.sim.controlled import controller
from amr_policy._programs.sim.fields import new_field
from amr_policy._programs.sim.stepping import march
from amr_policy._programs.tables import markdown
from amr_policy.training.studies.loops.case import Case
from amr_policy.training.studies.loops.loop import weighted_samples
from amr_policy.training.studies.report import Rows, gain

COSTS = 2, 5, 15, 40, 100, 250
BUDGETS = {"swirl": 1000, "phase-field": 2400}  # of "auto"
_TRIES = 3


def timed(case: Case, remesh_cost: float | str, budget: float) -> np.ndarray:
    """The logarithms of the seconds after `fit` and of the error."""
    problem = case.problem
    field = new_field(problem.mesh(), problem.order, problem.family, problem.components)
    options = {"max_elements": round(budget), "max_depth": problem.max_depth, "end": problem.end}
    scheme = partial(controller, policy="default", remesh_cost=remesh_cost, **options)
    solver = partial(case.instance.solver, tree=case.tree)
    run = march(field, case.instance.initial, scheme, solver, problem.end, problem.steps)
    error = np.linalg.norm(weighted_samples(field, case.tree).ravel() - case.reference)
    return np.log([sum(run.seconds.values()) - run.seconds["fit"], float(error)])


def error_in(seconds: float, case: Case, remesh_cost: float) -> float:
    """Of the run that comes nearest to this logarithm of its time, as the budget is adjusted."""
    budget, runs = float(BUDGETS[case.name]), []
    for _ in range(_TRIES):
        runs.append(timed(case, remesh_cost, budget))
        budget = max(budget * np.exp(1.3 * (seconds - runs[-1][0])), case.tree.roots)
    return float(np.exp(min(runs, key=lambda run: abs(run[0] - seconds))[1]))


def compare(name: str, episodes: int, seed: int) -> Rows:
    errors: dict[float | str, list[float]] = {cost: [] for cost in ("auto", *COSTS)}
    timed(Case(name, 0, seed), "auto", BUDGETS[name])  # it compiles the kernels
    for index in range(episodes):
        case = Case(name, index, seed)
        seconds, error = np.mean([timed(case, "auto", BUDGETS[name]) for _ in range(_TRIES)], 0)
        errors["auto"].append(float(np.exp(error)))
        for cost in COSTS:
            errors[cost].append(error_in(seconds, case, cost))
    return [
        {"Problem": name, "remesh_cost": cost, 'Error over that of "auto"': gain(errors["auto"], e)}
        for cost, e in errors.items()
        if cost != "auto"
    ]


@click.command()
@click.option("--problem", "problems", type=click.Choice(list(BUDGETS)), multiple=True)
@click.option("--episodes", type=click.IntRange(2), default=6, show_default=True)
@click.option("--seed", type=click.IntRange(0), default=SEED, show_default=True)
def main(problems: tuple[str, ...], episodes: int, seed: int) -> None:
    """Compare remesh_cost="auto" with fixed values, on an explicit and an implicit solver."""
    names = problems or BUDGETS
    click.echo(markdown([row for name in names for row in compare(name, episodes, seed)]))


if __name__ == "__main__":
    main()
