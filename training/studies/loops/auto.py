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
BUDGETS = {"swirl": (800, 1130, 1600), "phase-field": (1400, 2000, 2800)}


def curve(case: Case, remesh_cost: float | str) -> np.ndarray:
    """The logarithms of the seconds after `fit` and of the error, for each budget."""
    problem, points = case.problem, []
    for budget in BUDGETS[case.name]:
        field = new_field(problem.mesh(), problem.order, problem.family, problem.components)
        options = {"max_elements": budget, "max_depth": problem.max_depth, "end": problem.end}
        scheme = partial(controller, policy="default", remesh_cost=remesh_cost, **options)
        solver = partial(case.instance.solver, tree=case.tree)
        run = march(field, case.instance.initial, scheme, solver, problem.end, problem.steps)
        error = np.linalg.norm(weighted_samples(field, case.tree).ravel() - case.reference)
        points.append((sum(run.seconds.values()) - run.seconds["fit"], error))
    return np.log(np.array(points)).T


def compare(name: str, episodes: int, seed: int | None) -> Rows:
    """At the mean of the seconds that "auto" takes, on a straight line through each curve."""
    errors: dict[float | str, list[float]] = {cost: [] for cost in ("auto", *COSTS)}
    curve(Case(name, 0, seed), "auto")  # it compiles the kernels
    for index in range(episodes):
        case = Case(name, index, seed)
        curves = {cost: curve(case, cost) for cost in errors}
        seconds = curves["auto"][0].mean()
        for cost, (x, y) in curves.items():
            errors[cost].append(float(np.exp(np.polyval(np.polyfit(x, y, 1), seconds))))
    return [
        {"Problem": name, "remesh_cost": cost, 'Error over that of "auto"': gain(errors["auto"], e)}
        for cost, e in errors.items()
        if cost != "auto"
    ]


@click.command()
@click.option("--episodes", type=click.IntRange(2), default=4, show_default=True)
@click.option("--seed", type=click.IntRange(0), default=SEED, show_default=True)
def main(episodes: int, seed: int) -> None:
    """Compare remesh_cost="auto" with fixed values, on an explicit and an implicit solver."""
    click.echo(markdown([row for name in BUDGETS for row in compare(name, episodes, seed)]))


if __name__ == "__main__":
    main()
