"""Run experiments: train and export what they need, test it, and keep every result for reuse."""

import hashlib
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from amr_policy._workshop import shipped_policies, write_atomically
from amr_policy.export import export_policy
from amr_policy.training.paper.evaluation import (
    baseline_methods,
    by_policy,
    performances,
    standard_error,
)
from amr_policy.training.paper.experiments import EXPERIMENTS, Comparison, Grid, Run
from amr_policy.training.paper.problems import require
from amr_policy.training.paper.report import against_zz, write_report
from amr_policy.training.paper.train import train


def plan(names: Sequence[str], grid: Grid) -> tuple[dict[str, list[Comparison]], list[Run]]:
    """The named experiments (by default all), and the runs they need, in a workable order."""
    for name in names:
        require("experiment", name, tuple(EXPERIMENTS))
    experiments = {name: EXPERIMENTS[name](grid) for name in names or EXPERIMENTS}
    runs = [
        run
        for comparisons in experiments.values()
        for comparison in comparisons
        for policy in comparison.policies.values()
        if not isinstance(policy, str)
        for run in policy
    ]
    return experiments, list(dict.fromkeys(r for run in runs for r in (run.init, run) if r))


def reproduce(
    out: Path,
    names: Sequence[str],
    grid: Grid,
    seed: int = 0,
    announce: Callable[[str], object] = lambda _: None,
) -> dict[str, Any]:
    """Write report.md and a picture per experiment into `out`. Finished work is not repeated."""
    experiments, runs = plan(names, grid)
    files = {}
    for number, run in enumerate(runs, 1):
        announce(f"Training {run.name} ({number} of {len(runs)})")
        files[run] = _policy_file(out / "runs", run)
    tables = {}
    for name, comparisons in experiments.items():
        announce(f"Testing {name}")
        tables[name] = [row for c in comparisons for row in _rows(out / "tests", c, files, seed)]
    results = {"experiments": tables, "against_zz": against_zz(tables)}
    write_report(out, results)
    return results


def _policy_file(folder: Path, run: Run) -> Path:
    summary = train(
        folder / run.name,
        run.recipe,
        seed=run.seed,
        episodes=run.episodes,
        init=folder / run.init.name / "checkpoint.pt" if run.init else None,
        command=run.command,
    )
    if summary["episodes"] >= run.episodes + run.recipe.settings.batch:
        raise ValueError(
            f"{folder / run.name} has trained for {summary['episodes']} episodes, more than the "
            f"{run.episodes} asked for: choose another --out"
        )
    path = folder / run.name / f"policy-{summary['episodes']}.onnx"
    if not path.exists():
        export_policy(summary["checkpoint"], path)
    return path


def _rows(
    folder: Path, comparison: Comparison, files: dict[Run, Path], seed: int
) -> list[dict[str, Any]]:
    case, episodes = comparison.case, comparison.episodes
    methods = baseline_methods(case)
    keys = {name: [name] for name in methods}  # per training seed; a policy's is its file's hash
    for label, policy in comparison.policies.items():
        paths = (
            [shipped_policies()[policy]] if isinstance(policy, str) else [files[r] for r in policy]
        )
        keys[label] = [_digest(path.read_bytes()) for path in paths]
        methods.update(zip(keys[label], (by_policy(str(path)) for path in paths), strict=True))

    store = folder / f"{_digest(repr((case, episodes, seed)).encode())}.json"
    known = json.loads(store.read_text()) if store.exists() else {}
    if missing := {key: method for key, method in methods.items() if key not in known}:
        found = performances(case, missing, episodes, seed)
        known.update({key: values.tolist() for key, values in found.items()})
        write_atomically(store, json.dumps(known).encode())

    rows = []
    for label, own in keys.items():
        values = np.array([known[key] for key in own])  # (training seeds, episodes)
        rows.append(
            {
                "case": comparison.label,
                "method": label,
                "mean": float(values.mean()),
                "stderr": _two_way_error(values),
                "over_zz": float((values - known["ZZ"]).mean()),
                "over_zz_stderr": _two_way_error(values - known["ZZ"]),
                "episodes": episodes,
                "seeds": len(values),
            }
        )
    return rows


def _two_way_error(values: np.ndarray) -> float:
    """The standard error from the draw of episodes and that from training seeds, combined."""
    return float(np.hypot(standard_error(values.mean(axis=0)), standard_error(values.mean(axis=1))))


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
