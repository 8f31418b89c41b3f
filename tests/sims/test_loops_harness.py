"""The loop's accounting, the baselines' limits, and the comparison at equal cost."""

import json
import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from amr_policy._programs.sim.buffered import Buffered, Disc
from amr_policy._programs.sim.fields import interpolate, new_field
from amr_policy._programs.sim.jumps import squared_jumps
from amr_policy._programs.sim.meshes import box, refine
from amr_policy._programs.sim.thresholded import Thresholded
from amr_policy._programs.sim.tree import Tree
from amr_policy.training.studies.loops import PROBLEMS, Case, compare
from amr_policy.training.studies.loops.case import CACHE_VARIABLE
from amr_policy.training.studies.loops.comparison import verdict
from amr_policy.training.studies.loops.equal_cost import Dial, at_cost
from amr_policy.training.studies.loops.loop import Run, solve
from amr_policy.training.studies.loops.search import descend


def shortened(name, steps):
    problem = PROBLEMS[name]
    short = replace(problem, steps=steps, end=problem.end * steps / problem.steps)
    return short, problem.draw(np.random.default_rng(0))


class SplitsOne:
    """Splits the first element in `fit`, and again before steps 4 and 7."""

    def __init__(self, field, max_elements, max_depth):
        self.field, self.calls = field, 0

    def fit(self, project):
        refine(self.field, [0])
        project()

    def step(self, t):
        self.calls += 1
        if self.calls in (4, 7):
            refine(self.field, [0])
        return self.calls in (4, 7)


def test_cost_matches_a_count_by_hand():
    run = Run(0.0, **solve(*shortened("heat", 10), SplitsOne, 1000)[1])
    assert (run.remeshes, run.peak_elements, run.peak_depth) == (2, 265, 3)
    assert run.cost(40) == (3 * 259 + 3 * 262 + 4 * 265 + 40 * (262 + 265)) / 10


@pytest.mark.parametrize("name", ["stream", "riemann", "flame", "triangles", "3d"])
@pytest.mark.parametrize(
    "baseline", [partial(Buffered, radius=0.02), partial(Thresholded, threshold=1e-14)]
)
def test_baselines_keep_the_budget_depth_and_interval(name, baseline):
    problem, instance = shortened(name, 12)
    _, counts = solve(problem, instance, partial(baseline, interval=problem.end / 3), 1500)
    assert 1400 < counts["peak_elements"] <= 1500
    assert counts["peak_depth"] in (problem.max_depth - 1, problem.max_depth)
    assert counts["remeshes"] <= 2


def test_jumps_vanish_on_a_polynomial_and_measure_a_step():
    mesh = box(4)
    field, tree = new_field(mesh, 2), Tree(mesh, 2)
    interpolate(field, lambda x: 3.0 * (x[:, 0] < 0.5))
    # Eight elements have a side on the step: h · h · (3/2)² each.
    assert squared_jumps(field, tree, tree.read(mesh)).sum() == pytest.approx(8 * 2.25 / 16)
    for _ in range(2):
        refine(field, [2])
    interpolate(field, lambda x: x[:, 0] ** 2 * x[:, 1])
    assert squared_jumps(field, tree, tree.read(mesh)).max() < 1e-24


@pytest.mark.parametrize("periodic", [False, True])
def test_the_disc_wraps_only_on_a_periodic_mesh(periodic):
    tree = Tree(box(4, periodic=periodic), 2)
    x = tree.centres[:, 0]
    spread = Disc(tree, 0.2).mean(1.0 * (x < 0.1))
    assert (spread[x > 0.9].max() > 1e-9) == periodic
    assert spread[np.abs(x - 0.5) < 0.1].max() < 1e-12


@pytest.mark.parametrize("power", [1.0, -0.45])
def test_a_power_law_is_interpolated_and_never_extrapolated(power):
    def run(value):
        cost = round(1000 * value ** (1.3 * power))
        return Run(cost**-2.0, 1, cost, 0, 0, cost, 0)

    dial = Dial(run, 3.0, power, 0.1, 10.0)
    assert at_cost(dial, 1500, 40).error == pytest.approx(1500**-2, rel=0.011)
    assert at_cost(dial, 10, 40).error == math.inf
    assert at_cost(dial, 1e6, 40).error == min(run(0.1).error, run(10.0).error)


def test_descent_finds_the_minimum_past_unaffordable_settings():
    choices = (2, 4, 8, 16, 32)
    assert descend(choices, 32, lambda x: abs(x - 4)) == 4
    assert descend(choices, 2, lambda x: math.inf if x < 8 else abs(x - 16)) == 16


def test_under_two_standard_errors_is_a_tie():
    words = [verdict(np.exp([-0.1, 0.1]) * math.exp(x))["Verdict"] for x in (-0.21, 0.19, 0.21)]
    assert words == ["loss", "tie", "win"]


def test_tuning_draws_are_not_reporting_draws():
    points = np.random.default_rng(0).random((2000, 2))
    tuning, again, reporting = (
        Case("heat", 0, s).instance.initial(points) for s in (None, None, 0)
    )
    assert np.array_equal(tuning, again)
    assert not np.allclose(tuning, reporting)


def test_a_report_is_drawn_and_its_baselines_are_cached(tmp_path, monkeypatch):
    monkeypatch.setenv(CACHE_VARIABLE, str(tmp_path))
    scheme = partial(Buffered, interval=0.25, radius=0.0)
    report = compare(scheme, 1, 0, problems=["heat"])
    assert list(report.tables.values())[-1][0]["Ratio"].mean < 1
    json.dumps(report.as_dict(), allow_nan=False)
    report.plot(tmp_path / "loops.png")
    kept = min((tmp_path / "heat" / "seed-0-0").glob("buffered-*.json"))
    name, budget = kept.stem.rsplit("-", 1)
    assert Case("heat", 0, 0).named_run(name, None, int(budget)) == Run(
        **json.loads(kept.read_text())
    )
