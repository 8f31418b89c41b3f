"""Two materials: a cantilever with stiffnesses 50 and 1, and diffusion with a jump of 1 to 100.

The rival is MFEM's ZZ estimator with `SetFluxAveraging(1)`, which averages within each material.
"""

from functools import cache, partial
from typing import Any

import mfem.ser as mfem
import numpy as np

from amr_policy._programs.sim.controlled import Policy, controller
from amr_policy._programs.sim.fields import new_field
from amr_policy._programs.sim.meshes import SHAPES, centres, sample
from amr_policy.training.studies import steady
from amr_policy.training.studies.report import (
    Report,
)

EPISODES = 4
UNKNOWNS = [500, 1000, 2000, 4000]
DEFAULTS = "Policy, fraction=0.1"
STIFFNESS = {1: 50.0, 2: 1.0}  # both of Lamé's constants
CONDUCTIVITY = {1: 1.0, 2: 100.0}
INCLUSION = [(0.25, 0.25), (0.25, 0.5), (0.75, 0.25), (0.75, 0.5)]  # its corners


def study(policy: Policy, episodes: int, seed: int) -> Report:
    return steady.compare(groups(policy), UNKNOWNS, episodes, seed)


def groups(policy: Policy | None) -> dict[str, list[steady.Case]]:
    def cases(start: Any, solve: Any, exact: Any, zz: Any, weight: Any) -> list[steady.Case]:
        make = partial(controller, policy=policy, norm="h1", weight=weight)
        return [
            steady.Case(
                f"{shape}s, order {order}",
                partial(start, shape, order),
                solve,
                exact,
                {"ZZ by material": zz},
                {
                    "Policy, fraction=0.05": partial(make, fraction=0.05),
                    DEFAULTS: make,
                },
            )
            for shape in ("triangle", "quad")
            for order in (1, 2)
        ]

    return {
        "Cantilever": cases(_beam, _bend, exact_compliance, _stress_zz, STIFFNESS),
        "Diffusion": cases(_plate, _diffuse, exact_integral, _flux_zz, CONDUCTIVITY),
    }


def _by_material(values: dict[int, float]) -> mfem.PWConstCoefficient:
    return mfem.PWConstCoefficient(mfem.Vector(list(values.values())))


def _beam(shape: str, order: int, rng: np.random.Generator | None) -> mfem.GridFunction:
    mesh = sample("beam-tri.mesh" if shape == "triangle" else "beam-quad.mesh")
    mesh.UniformRefinement()
    return new_field(steady.shake(mesh, rng), order, "H1", 2)


def _bend(field: mfem.GridFunction) -> float:
    """Clamped at one end, and pulled down at the other."""
    a, b = mfem.BilinearForm(field.FESpace()), mfem.LinearForm(field.FESpace())
    lame, pull = _by_material(STIFFNESS), mfem.VectorConstantCoefficient(mfem.Vector([0, -0.01]))
    a.AddDomainIntegrator(mfem.ElasticityIntegrator(lame, lame))
    free_end = mfem.intArray([0, 1, 0])
    b.AddBoundaryIntegrator(mfem.VectorBoundaryLFIntegrator(pull), free_end)
    return steady.solve(field, a, b, [1])


@cache
def exact_compliance() -> float:
    field = _beam("quad", 6, None)
    steady.grade(field, [(x, y) for x in (0, 4, 8) for y in (0, 1)], 6)
    steady.grade(field, [(x, y) for x in (0, 4) for y in (0, 1)], 10)
    return _bend(field)


def _plate(shape: str, order: int, rng: np.random.Generator | None) -> mfem.GridFunction:
    mesh = mfem.Mesh.MakeCartesian2D(8, 8, SHAPES[shape][1])
    x = centres(mesh)
    for element in np.flatnonzero(((x > INCLUSION[0]) & (x < INCLUSION[-1])).all(axis=1)).tolist():
        mesh.SetAttribute(element, 2)
    mesh.SetAttributes()
    return new_field(steady.shake(mesh, rng), order, "H1")


def _diffuse(field: mfem.GridFunction) -> float:
    return steady.solve_poisson(field, _by_material(CONDUCTIVITY))


@cache
def exact_integral() -> float:
    field = _plate("quad", 6, None)
    steady.grade(field, [(x, y) for x in (0, 1) for y in (0, 1)], 3)
    steady.grade(field, INCLUSION, 16)
    return _diffuse(field)


def _zz(field: mfem.GridFunction, integrator: Any, components: int) -> np.ndarray:
    space = field.FESpace()
    fluxes = mfem.FiniteElementSpace(space.GetMesh(), space.FEColl(), components)
    estimator = mfem.ZienkiewiczZhuEstimator(integrator, field, fluxes)
    estimator.SetFluxAveraging(1)
    return estimator.GetLocalErrors().GetDataArray().copy()


def _stress_zz(field: mfem.GridFunction) -> np.ndarray:
    lame = _by_material(STIFFNESS)
    return _zz(field, mfem.ElasticityIntegrator(lame, lame), 3)


def _flux_zz(field: mfem.GridFunction) -> np.ndarray:
    conductivity = _by_material(CONDUCTIVITY)
    return _zz(field, mfem.DiffusionIntegrator(conductivity), 2)
