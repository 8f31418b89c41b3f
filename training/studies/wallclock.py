"""Time to a given accuracy, everything included, against a uniform mesh of 65,536 elements."""

import time
from collections import defaultdict
from dataclasses import replace

import numpy as np

from amr_policy._sim.adaptive import Method, carry, uniform
from amr_policy._sim.controlled import controlled
from amr_policy._sim.pulses import Pulse, bumps, ring
from amr_policy.training.studies.report import (
    Report,
    episode_generators,
    geometric_mean,
    ratio,
    target,
)

EPISODES = 4
CELLS, MAX_DEPTH, INTERVALS = 32, 3, 12
BUDGETS = (3000, 4500, 6000)
OURS = "Policy with velocity"


def study(policy: str, episodes: int, seed: int) -> Report:
    runs: dict[tuple[str, int], list] = defaultdict(list)
    finest = CELLS << MAX_DEPTH
    for index, rng in episode_generators(episodes, seed):
        pulse = (ring, bumps)[index % 2](rng)
        # As many finest cells across the feature as in the anticipation study.
        pulse = replace(pulse, width=pulse.width / 4)
        runs["Uniform", finest**2].append(_timed(pulse, uniform, finest))
        for name, source in (("ZZ with velocity", None), (OURS, policy)):
            for budget in BUDGETS:
                method = controlled(
                    source, anticipate=True, max_elements=budget, max_depth=MAX_DEPTH
                )
                runs[name, budget].append(_timed(pulse, method, CELLS))

    report = Report("wall-clock seconds", "L2 error at T = 1, over the uniform mesh's")
    rows = report.tables["Whole runs, geometric mean"] = []
    plain_errors, plain_seconds, plain_cpu = np.transpose(runs["Uniform", finest**2])
    for (name, elements), results in runs.items():
        errors, seconds, cpu = np.transpose(results)
        rows.append(
            {
                "Method": name,
                "Elements": elements,
                "L2 error": geometric_mean(errors),
                "Seconds": geometric_mean(seconds),
                "Error / uniform": ratio(errors, plain_errors),
                "Time / uniform": ratio(seconds, plain_seconds),
                "CPU time / uniform": ratio(cpu, plain_cpu),
            }
        )
        point = rows[-1]["Seconds"].mean, rows[-1]["Error / uniform"]
        report.curves.setdefault(name, []).append(point)
    ours = [row for row in rows if row["Method"] == OURS]
    chosen = next((row for row in ours if row["Error / uniform"].mean <= 1.1), ours[-1])
    report.tables["Targets"] = [
        target(f"{quantity}, {chosen['Elements']:,} elements", chosen[quantity], high=high)
        for quantity, high in (("Error / uniform", 1.1), ("Time / uniform", 1 / 3))
    ]
    return report


def _timed(pulse: Pulse, method: Method, cells: int) -> tuple[float, float, float]:
    """Error, seconds and CPU seconds, from building the mesh to the last step."""
    wall, cpu = time.perf_counter(), time.process_time()
    run = carry(pulse, method, cells=cells, intervals=1 if method is uniform else INTERVALS)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    return run.error(), wall, cpu
