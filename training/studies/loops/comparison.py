"""The study: every scheme on the same draws, and the tables that compare them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from amr_policy._programs.sim.controlled import Policy, controller
from amr_policy._programs.sim.scheme import MakeScheme
from amr_policy.training.studies.loops.baselines import Buffer
from amr_policy.training.studies.loops.case import Case
from amr_policy.training.studies.loops.equal_cost import (
    AtCost,
    at_cost,
    scheme_at_cost,
    scheme_dial,
)
from amr_policy.training.studies.loops.problems import EXPLICIT, PROBLEMS
from amr_policy.training.studies.loops.rivals import best_classical, best_settings
from amr_policy.training.studies.report import (
    Estimate,
    Panel,
    Report,
    Rows,
    gain,
    geometric_mean,
    summary,
)

EPISODES = 3
OURS = "Policy"
GROUPS = {
    "Advection: stream, swirl": ("stream", "swirl"),
    "Shocks and sound: burgers, sound, shock-tube": ("burgers", "sound", "shock-tube"),
    "The ten explicit loops": EXPLICIT,
}
SPREAD = 1.4  # a curve's outer points aim at the cost divided and multiplied by this


@dataclass(frozen=True)
class Outcome:
    """Of one method on one draw."""

    result: AtCost
    curve: list[tuple[float, float]]  # (cost, error) of three runs


def study(
    policy: Policy,
    episodes: int,
    seed: int,
    *,
    remesh_cost: float = 40,
    problems: Sequence[str] = tuple(PROBLEMS),
) -> Report:
    ours = partial(controller, policy=policy, remesh_cost=remesh_cost)
    return compare(ours, episodes, seed, remesh_cost=remesh_cost, problems=problems, tell_end=True)


def compare(
    ours: MakeScheme,
    episodes: int,
    seed: int,
    *,
    remesh_cost: float = 40,
    problems: Sequence[str] = tuple(PROBLEMS),
    tell_end: bool = False,
) -> Report:
    """The study, with any scheme in the controller's place. It may be told the run's `end`."""
    report = Report(
        f"total cost: elements per solver step, with each remesh counted as {remesh_cost:g} steps",
        "final L2 distance from the solution on the finest uniform mesh",
    )
    gains, ranges = {}, []
    for name in tqdm(problems, unit="problem", disable=None, leave=False):
        scheme = partial(ours, end=PROBLEMS[name].end) if tell_end else ours
        draws = [
            _measure(Case(name, index, seed), scheme, remesh_cost) for index in range(episodes)
        ]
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
        ranges.append({"Problem": name} | _over_costs(draws, PROBLEMS[name].cost, gains[name]))
    title = "The better classical scheme's error over ours, by total cost; tuned for the middle one"
    report.tables[title] = ranges
    report.tables["Error of each draw's best classical scheme over ours, geometric mean"] = _gains(
        gains
    )
    return report


def ratios(
    ours: MakeScheme,
    episodes: int,
    seed: int,
    remesh_cost: float,
    problems: Sequence[str],
    tell_end: bool,
) -> Rows:
    """The last table of `compare`, without the runs that only its curves need."""

    def ratio(case: Case) -> float:
        scheme = partial(ours, end=case.problem.end) if tell_end else ours
        return best_classical(case, remesh_cost) / scheme_at_cost(case, scheme, remesh_cost).error

    names = tqdm(problems, unit="problem", disable=None, leave=False)
    return _gains({n: np.array([ratio(Case(n, i, seed)) for i in range(episodes)]) for n in names})


def _gains(gains: dict[str, np.ndarray]) -> Rows:
    """From each problem's ratio on each draw."""
    rows = [
        {"Problem": name, "Held out of the controller's tuning": PROBLEMS[name].held_out}
        | verdict(each)
        for name, each in gains.items()
    ]
    for group, members in (GROUPS | {f"All {len(gains)}": tuple(gains)}).items():
        if len(members) > 1 and set(members) <= set(gains):
            together = np.exp(np.log([gains[name] for name in members]).mean(axis=0))
            rows.append({"Problem": group} | verdict(together))
    return rows


def verdict(ratios: np.ndarray) -> dict[str, Any]:
    """A mean logarithm within two standard errors of zero is a tie."""
    estimate = _estimate(ratios)
    if isinstance(estimate, str):
        return {"Ratio": estimate}
    return {"Ratio": estimate, "Verdict": gain(1.0, ratios).verdict}


def _over_costs(draws: list[dict[str, Outcome]], cost: float, middle: np.ndarray) -> dict[str, Any]:
    """The gain at the least and the greatest cost that all curves of a draw span, and at `cost`."""
    spans, gains = [], []
    for draw in draws:
        curves = {method: np.log(sorted(outcome.curve)).T for method, outcome in draw.items()}
        span = max(x[0] for x, _ in curves.values()), min(x[-1] for x, _ in curves.values())
        errors = {method: np.interp(span, *each) for method, each in curves.items()}
        ours = errors.pop(OURS)
        spans.append(np.exp(span))
        gains.append(np.exp(np.min(list(errors.values()), axis=0) - ours))
    if isinstance(_estimate(middle), str) or any(low > high for low, high in spans):
        return {"Verdict": "the schemes reach no common cost"}
    (low, high), (cheap, dear) = np.mean(spans, axis=0), np.transpose(gains)
    cells = {"least": gain(1.0, cheap), "middle": gain(1.0, middle), "most": gain(1.0, dear)}
    return {"Costs": f"{low:,.0f}; {cost:,.0f}; {high:,.0f}", **cells, **summary(cells)}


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
