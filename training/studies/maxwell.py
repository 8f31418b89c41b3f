"""curl curl E + E = (1, 1) on an L-shape. E is unbounded at the re-entrant corner.

Either the two walls at that corner conduct and the rest is free, or all walls conduct.

MFEM's ZZ estimator for curl-curl runs only in 3D, so it is met on the L-shape extruded, with free
ends: the solution is the same in every plane. In 2D its formula, the distance of curl E from its
nodal average, is put together from MFEM's projections.
"""

from functools import cache, partial
from typing import Any

import mfem.ser as mfem
import numpy as np

from amr_policy._programs.sim.controlled import Policy, controller
from amr_policy._programs.sim.fields import new_field
from amr_policy._programs.sim.meshes import sample
from amr_policy.training.studies import steady
from amr_policy.training.studies.report import (
    Report,
)

EPISODES = 2
UNKNOWNS = [1250, 2500, 5000, 10_000]
DEFAULTS = 'Policy, norm="h1"'
HEIGHT = 0.25
WALLS = {"a conducting wedge": (1,), "a closed cavity": (1, 2)}  # the attributes with n × E = 0


def study(policy: Policy, episodes: int, seed: int) -> Report:
    return steady.compare(groups(policy), UNKNOWNS, episodes, seed)


def groups(policy: Policy | None) -> dict[str, list[steady.Case]]:
    policies = {
        f'Policy, norm="{norm}"': partial(controller, policy=policy, norm=norm)
        for norm in ("h1", "l2")
    }

    def cases(shapes: list[str], walls: tuple[int, ...]) -> list[steady.Case]:
        return [
            steady.Case(
                f"{shape}, order {order}",
                partial(_start, shape, order),
                partial(_solve, walls),
                partial(exact_energy, walls),
                {"ZZ": _zz if shape == "hexes" else _planar_zz},
                policies,
            )
            for shape in shapes
            for order in (1, 2)
        ]

    planar = {f"2D, {name}": cases(["triangles", "quads"], c) for name, c in WALLS.items()}
    return planar | {"3D, a conducting wedge": cases(["hexes"], (1,))}


def _start(shape: str, order: int, rng: np.random.Generator | None) -> mfem.GridFunction:
    mesh = sample("l-shape.mesh")
    for edge in range(mesh.GetNBE()):
        ends = [mesh.GetVertexArray(vertex) for vertex in mesh.GetBdrElementVertices(edge)]
        mesh.SetBdrAttribute(edge, 1 if any(np.allclose(x, 0.5) for x in ends) else 2)
    mesh.SetAttributes()
    mesh.UniformRefinement()
    if shape == "triangles":
        mesh = mfem.Mesh.MakeSimplicial(mesh)
        mesh.Finalize(True)
    steady.shake(mesh, rng)
    if shape == "hexes":
        mesh = mfem.Extrude2D(mesh, 1, HEIGHT)
    return new_field(mesh, order, "ND")


def _solve(walls: tuple[int, ...], field: mfem.GridFunction) -> float:
    """Per unit of height."""
    space, one = field.FESpace(), mfem.ConstantCoefficient(1.0)
    dim = space.GetMesh().Dimension()
    source = mfem.VectorConstantCoefficient(mfem.Vector([1.0, 1.0, 0.0][:dim]))
    a, b = mfem.BilinearForm(space), mfem.LinearForm(space)
    a.AddDomainIntegrator(mfem.CurlCurlIntegrator(one))
    a.AddDomainIntegrator(mfem.VectorFEMassIntegrator(one))
    b.AddDomainIntegrator(mfem.VectorFEDomainLFIntegrator(source))
    return steady.solve(field, a, b, list(walls)) / (HEIGHT if dim == 3 else 1.0)


@cache
def exact_energy(walls: tuple[int, ...]) -> float:
    """(f, E)."""
    field = _start("quads", 6, None)
    steady.grade(field, [(0, 0), (1, 0), (0, 1), (1, 0.5), (0.5, 1)], 6)
    steady.grade(field, [(0.5, 0.5)], 16)
    return _solve(walls, field)


def _zz(field: mfem.GridFunction) -> np.ndarray:
    space, integrator = field.FESpace(), mfem.CurlCurlIntegrator()
    fluxes = mfem.FiniteElementSpace(space.GetMesh(), space.FEColl())
    estimator = mfem.ZienkiewiczZhuEstimator(integrator, field, fluxes)
    return estimator.GetLocalErrors().GetDataArray().copy()


def _planar_zz(field: mfem.GridFunction) -> np.ndarray:
    space = field.FESpace()
    mesh, order = space.GetMesh(), space.GetMaxElementOrder()
    curl, average = new_field(mesh, order - 1), new_field(mesh, order, "H1")
    operator: Any = mfem.DiscreteLinearOperator(space, curl.FESpace())
    operator.AddDomainInterpolator(mfem.CurlInterpolator())
    operator.Assemble()
    operator.Finalize()
    operator.Mult(field, curl)
    broken, errors = mfem.GridFunctionCoefficient(curl), mfem.Vector(mesh.GetNE())
    average.ProjectDiscCoefficient(broken, mfem.GridFunction.ARITHMETIC)
    average.ComputeElementL2Errors(broken, errors)
    return errors.GetDataArray().copy()
