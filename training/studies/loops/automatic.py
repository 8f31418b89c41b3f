"""`python -m amr_policy.training.studies.loops.automatic`: remesh_cost="auto" against numbers.

Every run is timed, and errors are compared at equal processor seconds, remeshes included.
"""

from collections.abc import Callable
from functools import partial

import click
import numpy as np

from amr_policy._programs.sim.controlled import controller
from amr_policy._programs.sim.fields import new_field
from amr_policy._programs.sim.pulses import ring
from amr_policy._programs.sim.scheme import MakeScheme
from amr_policy._programs.sim.stepping import Journey, march, travel
from amr_policy.training.studies.loops.case import Case
from amr_policy.training.studies.loops.loop import weighted_samples
from amr_policy.training.studies.report import geometric_mean

Solve = Callable[[MakeScheme], tuple[Journey, float]]  # -> the run and its error


def explicit(index: int, seed: int) -> tuple[Solve, float]:
    """A ring in a stream, by assembled DG and RK4; and the time at which it ends."""
    pulse, end = ring(np.random.default_rng([seed, index])), 0.5

    def solve(scheme: MakeScheme) -> tuple[Journey, float]:
        journey = travel(pulse, scheme, cells=16, end=end)
        return journey, journey.error

    return solve, end


def implicit(index: int, seed: int) -> tuple[Solve, float]:
    """The phase field of the loops study."""
    case = Case("phase-field", index, seed)
    problem, solver = case.problem, partial(case.instance.solver, tree=case.tree)

    def solve(scheme: MakeScheme) -> tuple[Journey, float]:
        field = new_field(problem.mesh(), problem.order, problem.family)
        journey = march(field, case.instance.initial, scheme, solver, problem.end, problem.steps)
        samples = weighted_samples(field, case.tree).ravel()
        return journey, float(np.linalg.norm(samples - case.reference))

    return solve, problem.end


# The problem, the numbers that are tried, and the budgets.
SOLVERS = {
    "explicit": (explicit, (40, 160, 640), (800, 1100, 1500)),
    "implicit": (implicit, (2, 8, 40), (1600, 2400, 3600)),
}


def errors_at_equal_seconds(name: str, index: int, seed: int) -> dict[float | str, float]:
    """At the mean seconds of the runs with "auto", from lines in log-log with one slope."""
    problem, numbers, budgets = SOLVERS[name]
    solve, end = problem(index, seed)
    costs, logs = ["auto", *numbers], []
    for budget in budgets:
        for cost in costs:
            options = {"max_elements": budget, "max_depth": 3, "remesh_cost": cost, "end": end}
            journey, error = solve(partial(controller, policy="default", **options))
            logs.append(np.log([sum(journey.seconds.values()), error]))
    seconds, errors = np.reshape(logs, (len(budgets), len(costs), 2)).T
    rise = [np.sum(each[:, -1] - each[:, 0]) for each in (errors, seconds)]
    middle = errors.mean(axis=1) + rise[0] / rise[1] * (seconds[0].mean() - seconds.mean(axis=1))
    return dict(zip(costs, np.exp(middle).tolist(), strict=True))


@click.command()
@click.option("--draws", default=3, type=click.IntRange(2))
@click.option("--seed", default=1221)
def main(draws: int, seed: int) -> None:
    """Print the error with "auto" over that with each number."""
    for name, (problem, numbers, budgets) in SOLVERS.items():
        warm_up = partial(controller, policy="default", max_elements=budgets[0], max_depth=3)
        problem(0, seed)[0](warm_up)
        errors = [errors_at_equal_seconds(name, index, seed) for index in range(draws)]
        for number in numbers:
            ratio = geometric_mean([each["auto"] / each[number] for each in errors])
            click.echo(f"{name}, remesh_cost {number}: {ratio}")


if __name__ == "__main__":
    main()
