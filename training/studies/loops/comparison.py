"""The study: every scheme on the same draws, and the tables that compare them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from amr_policy import RefinementController
from amr_policy.training.studies.loops.baselines import Buffer
from amr_policy.training.studies.loops.case import Case
from amr_policy.training.studies.loops.equal_cost import AtCost, at_cost, scheme_dial
from amr_policy.training.studies.loops.loop import MakeScheme
from amr_policy.training.studies.loops.panels import OURS, Panel, PanelReport
from amr_policy.training.studies.loops.problems import PROBLEMS
from amr_policy.training.studies.loops.rivals import best_settings
from amr_policy.training.studies.report import Estimate, Rows, geometric_mean, mean

EPISODES = 3
GROUPS = {"Advection": ("stream", "swirl"), "Shocks and sound": ("burgers", "sound", "shock-tube")}
SPREAD = 1.4  # a curve's outer points aim at the cost divided and multiplied by this


@dataclass(frozen=True)
class Outcome:
    """Of one method on one draw."""

    result: AtCost
    curve: list[tuple[float, float]]  # (cost, error) of three runs


def study(
    policy: str,
    episodes: int,
    seed: int,
    *,
    remesh_cost: float = 40,
    problems: Sequence[str] = tuple(PROBLEMS),
) -> PanelReport:
    ours = partial(RefinementController, policy=policy, remesh_cost=remesh_cost)
    return compare(ours, episodes, seed, remesh_cost=remesh_cost, problems=problems)


def compare(
    ours: MakeScheme,
    episodes: int,
    seed: int,
    *,
    remesh_cost: float = 40,
    problems: Sequence[str] = tuple(PROBLEMS),
) -> PanelReport:
    """The study, with any scheme in the controller's place."""
    report = PanelReport(
        f"total cost: (Σ elements over steps + {remesh_cost:g} × Σ over remeshes) / steps",
        "L2 distance of the first component from the finest uniform mesh's, at the final time",
    )
    gains = {}
    for name in tqdm(problems, unit="problem", disable=None, leave=False):
        draws = [_measure(Case(name, index, seed), ours, remesh_cost) for index in range(episodes)]
        outcomes = {method: [draw[method] for draw in draws] for method in draws[0]}
        title = name + (" (held out)" if PROBLEMS[name].held_out else "")
        heading = f"{title}: total cost {PROBLEMS[name].cost:,}, remesh cost {remesh_cost:g}"
        report.tables[heading] = _rows(name, outcomes, remesh_cost)
        curves = {method: _curve(each) for method, each in outcomes.items()}
        report.panels[title] = Panel(PROBLEMS[name].cost, curves)
        errors = {method: [o.result.error for o in each] for method, each in outcomes.items()}
        gains[name] = np.divide(
            np.min([errors[method] for method in errors if method != OURS], axis=0), errors[OURS]
        )
    rows = [
        {"Problem": name, "Held out of the controller's tuning": PROBLEMS[name].held_out}
        | verdict(gains[name])
        for name in problems
    ]
    for group, members in GROUPS.items():
        if set(members) <= set(problems):
            together = np.prod([gains[name] for name in members], axis=0) ** (1 / len(members))
            rows.append({"Problem": f"{group}: {', '.join(members)}"} | verdict(together))
    report.tables["Error of each draw's best classical scheme over ours, geometric mean"] = rows
    return report


def verdict(ratios: np.ndarray) -> dict[str, Any]:
    """A mean logarithm within two standard errors of zero is a tie."""
    estimate = _estimate(ratios)
    if isinstance(estimate, str):
        return {"Ratio": estimate}
    logs = mean(np.log(ratios))
    if logs.stderr is None:
        word = "one draw cannot tell"
    elif abs(logs.mean) <= 2 * logs.stderr:
        word = "tie"
    else:
        word = "win" if logs.mean > 0 else "loss"
    return {"Ratio": estimate, "Verdict": word}


def _measure(case: Case, ours: MakeScheme, remesh_cost: float) -> dict[str, Outcome]:
    dials = {OURS: scheme_dial(case, ours, remesh_cost)}
    for method, setting in best_settings(case.name, remesh_cost).items():
        dials[method] = setting.dial(case, remesh_cost)
    outcomes = {}
    for method, dial in dials.items():
        result = at_cost(dial, case.problem.cost, remesh_cost)
        cheaper, dearer = (dial.run(dial.turned(result.value, f)) for f in (1 / SPREAD, SPREAD))
        curve = [(run.cost(remesh_cost), run.error) for run in (cheaper, result.nearest, dearer)]
        outcomes[method] = Outcome(result, curve)
    return outcomes


def _rows(name: str, outcomes: dict[str, list[Outcome]], remesh_cost: float) -> Rows:
    rows: Rows = []
    for method, each in outcomes.items():
        setting = best_settings(name, remesh_cost).get(method)
        runs = [outcome.result.nearest for outcome in each]
        rows.append(
            {
                "Method": method,
                "L2 error": _estimate([outcome.result.error for outcome in each]),
                "Interval, fine cells": setting.interval if setting else None,
                "Radius": setting.radius if isinstance(setting, Buffer) else None,
                "Remeshes": float(np.mean([run.remeshes for run in runs])),
                "Most elements": max(run.peak_elements for run in runs),
                "Greatest depth": max(run.peak_depth for run in runs),
            }
        )
    return rows


def _curve(outcomes: list[Outcome]) -> list[tuple[float, Estimate]]:
    points = np.transpose([outcome.curve for outcome in outcomes], (1, 2, 0))
    return [(geometric_mean(costs).mean, geometric_mean(errors)) for costs, errors in points]


def _estimate(samples: ArrayLike) -> Estimate | str:
    values = np.asarray(samples)
    return geometric_mean(values) if all((values > 0) & (values < np.inf)) else "cost out of reach"
