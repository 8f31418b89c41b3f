"""`amr-policy evaluate`: a policy's error against the baselines, on the same episodes."""

import importlib
import json
from pathlib import Path
from typing import Any

import click

STUDIES = (
    *("anticipation", "fronts", "euler", "tolerance", "wallclock", "poisson", "loops"),
    *("elasticity", "maxwell"),
)
PAPER_PROBLEMS = ("static", "advection", "burgers")
PAPER_EPISODES = 100


@click.command("evaluate")
@click.argument("policy", default="default")
@click.option(
    "--problem",
    type=click.Choice(STUDIES + PAPER_PROBLEMS),
    default="anticipation",
    show_default=True,
    help="A study of the controller, or one of the paper's three problems.",
)
@click.option("--episodes", type=click.IntRange(1), help="[default: set by the problem]")
@click.option("--seed", type=click.IntRange(0), default=2026, show_default=True)
@click.option("--function", help="Paper's problems: one function class.  [default: each]")
@click.option(
    "--basis",
    type=click.Choice(["bernstein", "gauss-lobatto"]),
    help="Paper's problems: the field's basis.  [default: bernstein]",
)
@click.option(
    "--plot",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Studies: draw error against cost into this .png, .svg or .pdf file.",
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead of tables.")
def command(
    policy: str,
    problem: str,
    episodes: int | None,
    seed: int,
    function: str | None,
    basis: str | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Compare POLICY (a shipped name or an .onnx file) with the baselines.

    Tables are Markdown; ± is one standard error over the episodes.
    """
    from amr_policy._cli._output import check_picture_path
    from amr_policy._policy.network import load_policy

    if problem in STUDIES and (function or basis):
        raise click.UsageError(f"--function and --basis need --problem {'|'.join(PAPER_PROBLEMS)}")
    if plot and problem not in STUDIES:
        raise click.UsageError(f"--plot needs --problem {'|'.join(STUDIES)}")
    if plot:
        check_picture_path(plot)
    load_policy(policy)  # so that a bad file is reported before the baselines run

    if problem in STUDIES:
        module = importlib.import_module(f"amr_policy.training.studies.{problem}")
        episodes = episodes or module.EPISODES
        report = module.study(policy, episodes, seed)
        result, text = report.as_dict(), str(report)
    else:
        episodes = episodes or PAPER_EPISODES
        result, text = _paper(policy, problem, function, basis or "bernstein", episodes, seed)
    settings = {"policy": policy, "problem": problem, "episodes": episodes, "seed": seed}
    if as_json:
        click.echo(json.dumps(settings | result, indent=2))
    else:
        click.echo(", ".join(f"{key}: {value}" for key, value in settings.items()) + "\n\n" + text)
    if plot:
        report.plot(plot)


def _paper(
    policy: str, problem: str, function: str | None, basis: str, episodes: int, seed: int
) -> tuple[dict[str, Any], str]:
    from amr_policy._support.tables import markdown
    from amr_policy.training.paper.evaluation import evaluate

    result = evaluate(
        policy, problem=problem, function=function, basis=basis, episodes=episodes, seed=seed
    )
    methods: dict[str, dict[str, str]] = {}
    for row in result["rows"]:
        spread = f" ± {row['stderr']:.3f}" if episodes > 1 else ""
        cells = methods.setdefault(row["method"], {"Method": row["method"]})
        cells[row["case"]] = f"{row['mean']:.3f}{spread}"
    return result, f"Performance (higher is better)\n\n{markdown(list(methods.values()))}"
