"""Is the policy calibrated? Ask for an L2 error on a static field, and measure the true one."""

from collections import defaultdict
from itertools import product

import numpy as np

from amr_policy._programs.sim.controlled import Policy, controller
from amr_policy._programs.sim.fields import Function, interpolate, l2_error, new_field
from amr_policy._programs.sim.meshes import SHAPES, box
from amr_policy.training.studies.report import (
    TARGETS,
    Report,
    episode_generators,
    geometric_mean,
    mean,
    target,
)

EPISODES = 10
CELLS = {"quad": 12, "triangle": 8, "hex": 5, "tet": 3}
ORDERS = (1, 2, 3)
# The tolerance is the initial error over a factor in this range, by dimension.
REDUCTIONS = {2: (4.0, 40.0), 3: (2.0, 6.0)}
MAX_CALLS, MAX_ELEMENTS = 5, 30_000


def study(policy: Policy, episodes: int, seed: int) -> Report:
    # cases[method][shape] lists (true error / tolerance, elements)
    cases: dict[str, dict[str, list]] = defaultdict(lambda: defaultdict(list))
    for _, rng in episode_generators(episodes, seed):
        for shape, order in product(CELLS, ORDERS):
            dimension = SHAPES[shape][0]
            exact, family = _random_function(rng, dimension), str(rng.choice(["H1", "L2"]))
            reduction = np.exp(rng.uniform(*np.log(REDUCTIONS[dimension])))
            for name, source in (("ZZ·h", None), ("Policy", policy)):
                cases[name][shape].append(_settle(source, shape, order, family, exact, reduction))

    report = Report("elements of the final mesh", "true L2 error / tolerance", joined=False)
    report.title = "A point for each element shape"
    rows = report.tables["True L2 error against the tolerance"] = []
    for name, shapes in cases.items():
        points = []
        together = [case for results in shapes.values() for case in results]
        for shape, results in {**shapes, "all": together}.items():
            ratios, elements = np.transpose(results)
            typical, cost = geometric_mean(ratios), geometric_mean(elements).mean
            rows.append(
                {
                    "Method": name,
                    "Shape": shape,
                    "Error / tolerance": typical,
                    "Lowest": float(ratios.min()),
                    "Highest": float(ratios.max()),
                    "Within a factor 2": mean((ratios >= 0.5) & (ratios <= 2)),
                    "Elements": round(cost),
                }
            )
            if shape in shapes:
                points.append((cost, typical))
        report.curves[name] = sorted(points, key=lambda point: point[0])
    share = rows[-1]["Within a factor 2"]
    report.tables[TARGETS] = [target("Share of cases within a factor 2", share, low=0.9)]
    return report


def _random_function(rng: np.random.Generator, dimension: int) -> Function:
    """A plane front, a spherical front or a bump, with an amplitude from 0.01 to 100."""
    centre, normal = rng.uniform(0.3, 0.7, dimension), rng.normal(size=dimension)
    normal /= np.linalg.norm(normal)
    width = rng.uniform(0.02, 0.06) if dimension == 2 else rng.uniform(0.06, 0.12)
    radius, amplitude, kind = rng.uniform(0.2, 0.35), 10 ** rng.uniform(-2, 2), rng.integers(3)

    def function(x: np.ndarray) -> np.ndarray:
        if kind == 0:
            return amplitude * np.tanh((x - centre) @ normal / width)
        squared = ((x - centre) ** 2).sum(axis=1)
        if kind == 1:
            return amplitude * np.tanh((squared - radius**2) / (2 * radius * width))
        return amplitude * np.exp(-squared / (2 * width) ** 2)

    return function


def _settle(
    policy: Policy | None, shape: str, order: int, family: str, exact: Function, reduction: float
) -> tuple[float, int]:
    """Adapt and sample the function anew, until the mesh stays as it is."""
    mesh = box(CELLS[shape], shape)
    field = new_field(mesh, order, family)
    interpolate(field, exact)
    tolerance = l2_error(field, exact) / reduction
    amr = controller(field, policy, tolerance=tolerance, max_elements=MAX_ELEMENTS)
    for _ in range(MAX_CALLS):
        if not amr.adapt():
            break
        interpolate(field, exact)
    return l2_error(field, exact, extra_degree=4) / tolerance, mesh.GetNE()
