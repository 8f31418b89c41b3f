"""The shipped policies' quality, and `amr-policy reproduce`."""

import json
import shlex

import pytest

from amr_policy._programs.cli import main
from amr_policy._programs.cli.reproduce import command
from amr_policy.training.checkpoint import load_checkpoint
from amr_policy.training.paper.evaluation import (
    baseline_methods,
    by_policy,
    evaluate,
    performances,
    play,
)
from amr_policy.training.paper.experiments import EXPERIMENTS, Comparison, Grid, Run
from amr_policy.training.paper.problems import Case
from amr_policy.training.paper.report import against_zz
from amr_policy.training.paper.reproduce import plan
from amr_policy.training.paper.seeds import Purpose, stream


@pytest.mark.parametrize(
    ("policy", "case", "episodes", "factor"),
    [
        ("ipn-static", Case("static", "bumps"), 30, 1.0),
        ("ipn-static", Case("static", "circles"), 30, 1.0),
        ("ipn-static", Case("static", "steps"), 30, 1.15),
        ("ipn-static", Case("static", "steps2"), 30, 1.15),
        ("graphnet-advection", Case("advection"), 6, 1.0),
        ("ipn-burgers", Case("burgers", "random"), 2, 1.0),
    ],
)
def test_a_shipped_policy_beats_zz_through_the_controller(policy, case, episodes, factor):
    methods = {"policy": by_policy(policy), "ZZ": baseline_methods(case)["ZZ"]}
    results = performances(case, methods, episodes, 0)
    assert results["policy"].mean() > factor * results["ZZ"].mean() > 0


def test_evaluate_reports_the_policy_and_every_baseline_on_each_class():
    rows = evaluate("default", problem="static", basis="gauss-lobatto", episodes=2)["rows"]
    means = {(row["case"], row["method"]): row["mean"] for row in rows}
    assert len(means) == 4 * 6
    for name in ("bumps", "circles", "steps", "steps2"):
        assert means[name, "Random"] < means[name, "default"] < 1


@pytest.mark.parametrize("policy", ["default", "graphnet-advection"])
def test_several_refinements_per_step_on_a_scaled_mesh_spend_the_budget(policy):
    case = Case("advection", "circles", cells=16, steps=3, per_step=20, scaled=True)
    end = play(case, by_policy(policy), stream(Purpose.TEST, 0))
    assert end.mesh.GetNE() == 16**2 + 3 * 3 * 20
    assert end.cells.depth.max() <= 2
    assert end.cells.size.max() == 1 / 8


def test_the_full_grid_is_the_papers():
    runs = plan(["in-distribution"], Grid(full=True))[1]
    assert len(runs) == (4 + 2) * 3 * 4  # classes, architectures, seeds
    assert {(run.problem, run.episodes, run.preset) for run in runs} == {
        ("static", 20_000, "paper"),
        ("advection", 10_000, "paper"),
    }


@pytest.mark.parametrize("grid", [Grid(), Grid(full=True)])
def test_every_run_has_its_own_folder_and_follows_the_one_it_starts_from(grid):
    runs = plan([], grid)[1]
    assert len({run.name for run in runs}) == len(runs)
    tuned = [run for run in runs if run.init]
    assert tuned
    for run in tuned:
        assert runs.index(run.init) < runs.index(run)
        assert run.recipe.network == run.init.recipe.network


def test_the_help_names_every_experiment():
    assert set(EXPERIMENTS) <= set(command.help.split())


def test_an_unknown_experiment_is_named(capsys):
    assert main(["reproduce", "budget-60"]) == 1
    assert "unknown experiment 'budget-60': choose from" in capsys.readouterr().err


def test_the_count_against_zz_takes_only_the_papers_cases():
    def row(method, over):
        return {"method": method, "over_zz": over, "over_zz_stderr": 0.01}

    tables = {
        "in-distribution": [row("IPN", 0.03), row("Graphnet", -0.005), row("TrueError", 0.1)],
        "static-to-advection": [row("Hypernet", -0.02)],
        "budget-50": [row("IPN", 0.5)],
    }
    assert against_zz(tables) == {"cases": 3, "match_or_beat": 2, "beat": 1}


def test_reproduce_trains_exports_tests_and_reuses_its_work(tmp_path, capsys, monkeypatch):
    run = Run("static", "ipn", "steps", None, None, "tuned", 0, 8)
    case = Case("static", "steps", steps=3)
    comparison = Comparison("steps", case, 3, {"IPN": [run], "shipped": "ipn-static"})
    monkeypatch.setitem(EXPERIMENTS, "small", lambda grid: [comparison])
    arguments = ["reproduce", "small", "--seed=5", "--json", f"--out={tmp_path}"]
    assert main(arguments) == 0
    first = capsys.readouterr().out
    means = {row["method"]: row["mean"] for row in json.loads(first)["experiments"]["small"]}
    (policy,) = tmp_path.glob("runs/*/*.onnx")
    direct = performances(case, {"IPN": by_policy(str(policy)), **baseline_methods(case)}, 3, 5)
    for name, values in direct.items():
        assert means[name] == pytest.approx(values.mean())
    assert f"{means['ZZ']:.3f} ±" in (tmp_path / "report.md").read_text(encoding="utf-8")
    assert (tmp_path / "small.png").read_bytes().startswith(b"\x89PNG")

    kept = [policy, policy.with_name("checkpoint.pt"), *tmp_path.glob("tests/*")]
    written = [path.stat().st_mtime_ns for path in kept]
    assert main(arguments) == 0
    assert capsys.readouterr().out == first
    assert [path.stat().st_mtime_ns for path in kept] == written

    # The command in its provenance is this very run, so it resumes it.
    spelled = load_checkpoint(kept[1])["provenance"]["command"]
    assert main([*shlex.split(spelled)[1:], f"--out={policy.parent}"]) == 0
    assert "resumed from: 8" in capsys.readouterr().out
