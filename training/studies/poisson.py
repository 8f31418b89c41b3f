"""-Δu = 1 on an L-shape, u = 0 on its boundary: the controller in place of ThresholdRefiner.

Galerkin orthogonality gives the energy error from one number: ‖∇(u - u_h)‖² = ∫u - ∫u_h.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import mfem.ser as mfem
import numpy as np
from scipy.sparse.linalg import spsolve

from amr_policy._programs.sim.controlled import Policy, controller
from amr_policy._programs.sim.fields import follow_mesh, new_field, to_scipy
from amr_policy._programs.sim.meshes import centres, refine, sample, sizes
from amr_policy._programs.sim.zz import ZZ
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
    refiners: dict[str, Callable[[mfem.GridFunction], Any]] = {
        f"ThresholdRefiner, {share}": partial(_threshold_refiner, share)
        for share in ERROR_FRACTIONS
    }
    refiners["Policy"] = partial(controller, policy=policy, fraction=0.1, norm="h1")
    errors: dict[str, list] = defaultdict(list)  # axes (episode, unknowns)
    for index, rng in episode_generators(episodes, seed):
        mesh = l_shape(rng if index else None)
        for name, make in refiners.items():
            errors[name].append(converge(mfem.Mesh(mesh), make))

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


def l_shape(rng: np.random.Generator | None = None) -> mfem.Mesh:
    """The unit square less a quadrant, in 48 quads. `rng` shakes the interior vertices."""
    mesh = sample("l-shape.mesh")
    for _ in range(2):
        mesh.UniformRefinement()
    if rng is not None:
        shifts = rng.uniform(-0.02, 0.02, (2, mesh.GetNV()))
        for edge in range(mesh.GetNBE()):
            shifts[:, mesh.GetBdrElementVertices(edge)] = 0.0
        mesh.MoveVertices(mfem.Vector(shifts.ravel().tolist()))
    return mesh


@cache
def exact_integral() -> float:
    """∫u to about 1e-13, from order 8 on a mesh graded geometrically into every corner."""
    mesh = l_shape()
    field = new_field(mesh, 8, "H1")
    corners = np.array([[0.5, 0.5], [0, 0], [1, 0], [0, 1], [1, 0.5], [0.5, 1]])
    for level in range(26):
        near = corners if level < 3 else corners[:1]
        distances = np.abs(centres(mesh)[:, None] - near).max(axis=2).min(axis=1)
        refine(field, np.flatnonzero(distances < sizes(mesh)))
    return _solve(field)


def _solve(field: mfem.GridFunction) -> float:
    """Solve into `field` with a sparse direct solver, and return ∫u_h."""
    space, one = field.FESpace(), mfem.ConstantCoefficient(1.0)
    stiffness, load = mfem.BilinearForm(space), mfem.LinearForm(space)
    stiffness.AddDomainIntegrator(mfem.DiffusionIntegrator(one))
    load.AddDomainIntegrator(mfem.DomainLFIntegrator(one))
    stiffness.Assemble()
    load.Assemble()
    fixed = mfem.intArray()
    space.GetBoundaryTrueDofs(fixed)
    field.Assign(0.0)
    matrix, x, b = mfem.SparseMatrix(), mfem.Vector(), mfem.Vector()
    stiffness.FormLinearSystem(fixed, field, load, matrix, x, b)
    x.GetDataArray()[:] = spsolve(to_scipy(matrix), b.GetDataArray(), "MMD_AT_PLUS_A")
    stiffness.RecoverFEMSolution(x, load, field)
    return float(load.GetDataArray() @ field.GetDataArray())


def _threshold_refiner(share: float, field: mfem.GridFunction) -> mfem.ThresholdRefiner:
    zz = ZZ(field)
    refiner = mfem.ThresholdRefiner(zz.estimator)
    refiner.SetTotalErrorFraction(share)
    refiner.keep_alive = zz
    return refiner


def converge(mesh: mfem.Mesh, make_refiner: Callable[[mfem.GridFunction], Any]) -> np.ndarray:
    """The energy error at each of UNKNOWNS, interpolated in log-log along the adaptive loop."""
    field = new_field(mesh, ORDER, "H1")
    refiner, history = make_refiner(field), []
    while True:
        error = np.sqrt(exact_integral() - _solve(field))
        history.append((field.FESpace().GetTrueVSize(), error))
        if history[-1][0] >= UNKNOWNS[-1]:
            return np.exp(np.interp(np.log(UNKNOWNS), *np.log(history).T))
        refiner.Apply(mesh)
        if not refiner.Refined():
            raise ValueError(f"refinement stopped at {history[-1][0]} unknowns: try another policy")
        follow_mesh(field)
