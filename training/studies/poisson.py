"""-Δu = 1 on an L-shape, u = 0 on its boundary: the controller in place of ThresholdRefiner."""

from functools import cache, partial

import mfem.ser as mfem
import numpy as np

from amr_policy._programs.sim.controlled import Policy, controller
from amr_policy._programs.sim.fields import new_field
from amr_policy._programs.sim.meshes import sample
from amr_policy.training.studies import steady
from amr_policy.training.studies.report import (
    TARGETS,
    Report,
    best_setting,
    curve,
    episode_generators,
    ratio,
    target,
)

EPISODES = 8
ORDER = 2
UNKNOWNS = (500, 1000, 2000, 4000, 8000)
ERROR_FRACTIONS = (0.3, 0.5, 0.7)


def study(policy: Policy, episodes: int, seed: int) -> Report:
    methods: dict[str, steady.Method] = {
        f"ThresholdRefiner, {share}": partial(steady.threshold_refiner, share)
        for share in ERROR_FRACTIONS
    }
    methods["Policy"] = by_policy(policy)
    errors = {  # axes (episode, unknowns)
        name: [
            converge(rng if i else None, method) for i, rng in episode_generators(episodes, seed)
        ]
        for name, method in methods.items()
    }

    report = Report("unknowns", "energy error ‖∇(u − u_h)‖", title="Poisson on an L-shape")
    report.curves = {name: curve(UNKNOWNS, table) for name, table in errors.items()}
    report.tables["Energy error, geometric mean"] = [
        {"Method": name, **{f"{count:,} unknowns": error for count, error in points}}
        for name, points in report.curves.items()
    ]
    ours = np.array(errors.pop("Policy"))
    best, rival = best_setting(list(errors.values())), "ThresholdRefiner, the best at each size"
    report.compare(UNKNOWNS, {"Policy": ours, rival: best}, [rival])
    name = f"Policy / best ThresholdRefiner, {UNKNOWNS[-1]:,} unknowns"
    report.tables[TARGETS] = [target(name, ratio(ours[:, -1], best[:, -1]), high=1.1)]
    return report


def by_policy(policy: Policy | None) -> steady.Method:
    return partial(steady.controlled, partial(controller, policy=policy, fraction=0.1, norm="h1"))


def converge(rng: np.random.Generator | None, method: steady.Method) -> np.ndarray:
    """The energy error at each of UNKNOWNS. `rng` shakes the interior vertices."""
    case = steady.Case("L-shape", _l_shape, steady.solve_poisson, exact_integral, {}, {})
    return steady.converge(case, case.start(rng), method, UNKNOWNS)


def _l_shape(rng: np.random.Generator | None, order: int = ORDER) -> mfem.GridFunction:
    """On the unit square less a quadrant, in 48 quads."""
    mesh = sample("l-shape.mesh")
    for _ in range(2):
        mesh.UniformRefinement()
    return new_field(steady.shake(mesh, rng, 0.16), order, "H1")


@cache
def exact_integral() -> float:
    """∫u to about 1e-13, from order 8 on a mesh graded geometrically into every corner."""
    field = _l_shape(None, 8)
    steady.grade(field, [(0.5, 0.5), (0, 0), (1, 0), (0, 1), (1, 0.5), (0.5, 1)], 3)
    steady.grade(field, [(0.5, 0.5)], 23)
    return steady.solve_poisson(field)
