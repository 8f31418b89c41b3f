"""`python -m amr_policy.training.studies.loops` runs the study on other terms."""

from functools import partial

import click

from amr_policy._programs.cli.evaluate import SEED
from amr_policy._programs.sim.controlled import controller
from amr_policy._programs.tables import markdown
from amr_policy.training.studies.loops import EPISODES, PROBLEMS
from amr_policy.training.studies.loops.comparison import ratios


@click.command()
@click.argument("policy", default="default")
@click.option("--problem", "problems", type=click.Choice(list(PROBLEMS)), multiple=True)
@click.option("--remesh-cost", type=click.IntRange(0), default=40, show_default=True)
@click.option("--without-end", is_flag=True, help="Do not tell the controller when the run ends.")
@click.option("--episodes", type=click.IntRange(1), default=EPISODES, show_default=True)
@click.option("--seed", type=click.IntRange(0), default=SEED, show_default=True)
def main(
    policy: str,
    problems: tuple[str, ...],
    remesh_cost: int,
    without_end: bool,
    episodes: int,
    seed: int,
) -> None:
    """Print the better baseline's error over that of POLICY, at equal total cost.

    For a problem and a remesh cost that tuned.py lacks, the baselines are tuned first.
    """
    ours = partial(controller, policy=policy, remesh_cost=remesh_cost)
    terms = remesh_cost, problems or tuple(PROBLEMS), not without_end
    click.echo(markdown(ratios(ours, episodes, seed, *terms)))


if __name__ == "__main__":
    main()
