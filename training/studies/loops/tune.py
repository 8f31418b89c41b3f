"""`python -m amr_policy.training.studies.loops.tune` searches again and rewrites tuned.py."""

from pathlib import Path

import click

from amr_policy.training.studies.loops import tuned
from amr_policy.training.studies.loops.problems import PROBLEMS
from amr_policy.training.studies.loops.search import search

REMESH_COSTS = (40, 5, 200)
_HEADER = '''"""The baselines' best settings by (problem, remesh_cost). tune.py writes this file."""

from amr_policy.training.studies.loops.baselines import Buffer, Threshold

SETTINGS: dict[tuple[str, float], tuple[Buffer, Threshold]] = {
'''


@click.command()
@click.option("--problem", "problems", type=click.Choice(list(PROBLEMS)), multiple=True)
@click.option("--remesh-cost", "remesh_costs", type=click.IntRange(0), multiple=True)
def main(problems: tuple[str, ...], remesh_costs: tuple[int, ...]) -> None:
    """Tune the baselines: by default on every problem, for remesh costs 5, 40 and 200."""
    settings = dict(tuned.SETTINGS)
    for remesh_cost in remesh_costs or REMESH_COSTS:
        for name in problems or PROBLEMS:
            settings[name, remesh_cost] = search(name, remesh_cost)
            click.echo(f"{name}, remesh_cost {remesh_cost}: {settings[name, remesh_cost]}")
            rows = [f'    ("{n}", {c}): {settings[n, c]},\n' for n, c in sorted(settings)]
            Path(tuned.__file__).write_text(_HEADER + "".join(rows) + "}\n")


if __name__ == "__main__":
    main()
