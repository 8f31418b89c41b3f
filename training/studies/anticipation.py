"""A thin ring or two bumps cross 16 fine cells between remeshes. Who refines ahead of them?"""

from collections import defaultdict
from functools import partial

import numpy as np

from amr_policy._programs.sim.adaptive import Method, carry, uniform
from amr_policy._programs.sim.controlled import ZZ_RATE, Policy, variants
from amr_policy._programs.sim.pulses import Pulse, bumps, ring
from amr_policy.training.studies import grid
from amr_policy.training.studies.report import (
    TARGETS,
    Estimate,
    Report,
    best_setting,
    curve,
    episode_generators,
    gain,
    geometric_mean,
    ratio,
    target,
)
from amr_policy.training.studies.threshold import HYSTERESES, errors_at, thresholds

EPISODES = 8
CELLS, MAX_DEPTH = 16, 2
BUDGETS = (400, 500, 600, 700)
GAIN_OVER_BUFFERED = {500: 3.0, 700: 5.0}  # for TARGETS
BUFFER_RADII = (0.5, 0.75, 1.0, 1.25)  # in distances travelled per interval
BUFFER_RATE = 3.0  # buffered ZZ does best between 2 and 4
OURS = "Policy with velocity"


def study(policy: Policy, episodes: int, seed: int) -> Report:
    # errors[method][setting] has axes (episode, budget)
    errors: dict[str, dict[object, list]] = defaultdict(lambda: defaultdict(list))
    plain: dict[int, list[float]] = defaultdict(list)
    fullest, deepest = 0.0, 0
    for index, rng in episode_generators(episodes, seed):
        pulse = (ring, bumps)[index % 2](rng)
        for hysteresis in HYSTERESES:
            run = partial(_threshold_run, pulse, hysteresis)
            errors["Thresholds"][hysteresis].append(errors_at(BUDGETS, run, first=5e-4))
        methods = [_methods(policy, budget) for budget in BUDGETS]
        for name, setting in methods[0]:
            runs = [carry(pulse, each[name, setting], cells=CELLS) for each in methods]
            errors[name][setting].append([run.error() for run in runs])
            if name.startswith("Policy"):
                peaks = [max(run.elements) for run in runs]
                fullest = max(fullest, *np.divide(peaks, BUDGETS).tolist())
                deepest = max(deepest, *(run.deepest for run in runs))
        for cells in (CELLS << depth for depth in range(MAX_DEPTH + 1)):
            plain[cells**2].append(carry(pulse, uniform, cells=cells).error())

    best = {name: best_setting(list(settings.values())) for name, settings in errors.items()}
    report = Report("budget in elements", "L2 error at T = 1", ours=OURS)
    report.title = "A ring or two bumps in a stream, remeshed 4 times"
    report.level, report.labels = "Uniform", {"Uniform": f"Uniform, {max(plain):,} elements"}
    for name, table in best.items():
        report.curves[name] = curve(BUDGETS, table)
    report.tables["L2 error at T = 1, geometric mean"] = [
        {"Method": name, **{f"{budget} elements": error for budget, error in points}}
        for name, points in report.curves.items()
    ]
    report.curves["Uniform"] = [(count, geometric_mean(each)) for count, each in plain.items()]
    report.tables["Uniform meshes"] = [
        {"Elements": count, "L2 error": error} for count, error in report.curves["Uniform"]
    ]
    report.compare(BUDGETS, best, ["Thresholds", "Buffered ZZ", "Swept ZZ", "ZZ with velocity"])
    report.tables["Factor by which the error falls"] = [
        {"From": source}
        | {f"{n} elements": gain(best[b][:, i], best[a][:, i]) for i, n in enumerate(BUDGETS)}
        for source, a, b in (
            ("Transport alone", "ZZ", "ZZ with velocity"),
            ("Learning alone", "ZZ", "Policy"),
            ("Learning, given transport", "ZZ with velocity", OURS),
            ("Both", "ZZ", OURS),
        )
    ]
    targets = report.tables[TARGETS] = []
    for column, budget in enumerate(BUDGETS):
        if budget not in GAIN_OVER_BUFFERED:
            continue
        for name, low in (("Buffered ZZ", GAIN_OVER_BUFFERED[budget]), ("Swept ZZ", 1.0)):
            measured = ratio(best[name][:, column], best[OURS][:, column])
            targets.append(target(f"{name} / policy, {budget} elements", measured, low=low))
    targets.append(target("Most elements / budget", Estimate(fullest, None), high=1))
    targets.append(target("Greatest depth", Estimate(deepest, None), high=MAX_DEPTH))
    return report


def _methods(policy: Policy, budget: int) -> dict[tuple[str, object], Method]:
    """Each method under (its name, the setting to tune)."""
    on_grid = partial(grid.on_grid, budget=budget, cells=CELLS, max_depth=MAX_DEPTH)
    methods: dict[tuple[str, object], Method] = {
        ("Buffered ZZ", radius): on_grid(grid.buffered(radius), rate=BUFFER_RATE)
        for radius in BUFFER_RADII
    }
    methods["Swept ZZ", None] = on_grid(grid.swept, rate=ZZ_RATE)
    for name, method in variants(policy, max_elements=budget, max_depth=MAX_DEPTH).items():
        methods[name, None] = method
    return methods


def _threshold_run(pulse: Pulse, hysteresis: float, threshold: float) -> tuple[float, float]:
    run = carry(pulse, thresholds(threshold, hysteresis, MAX_DEPTH), cells=CELLS)
    return float(np.mean(run.elements)), run.error()
