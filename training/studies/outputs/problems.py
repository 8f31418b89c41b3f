"""Steady problems with one output each, drawn at random.

Sources and averages cover whole elements of the first mesh, and coefficients are constant, so no
method is troubled by the quadrature of its data.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import mfem.ser as mfem
import numpy as np
from scipy import sparse

from amr_policy._programs.sim.fields import assembled, node_points
from amr_policy._programs.sim.meshes import SHAPES, box, centres, sample
from amr_policy.training.studies.outputs.solving import Problem, System
from amr_policy.training.studies.steady import shake

Space: TypeAlias = mfem.FiniteElementSpace
SOURCES = 3  # patches with the attributes 2, 3 and 4; an output's patch has the next
LAME = 1.5, 1.0  # λ and μ, for a Poisson's ratio of 0.3


def stream(rng: np.random.Generator, wall: bool) -> Problem:
    """-εΔu + b·∇u = f in a square, with u = 0 all round: a probe, or the flux through a wall."""
    epsilon, angle = 0.01 * 5 ** rng.random(), rng.uniform(-0.6, -0.1)
    mesh, strengths = _square(8, "quad", rng), [0.2, *rng.uniform(2, 6, SOURCES)]
    _patches(mesh, rng.uniform([0.1, 0.2], [0.5, 0.9], (SOURCES, 2)))
    point, middle = rng.uniform([0.55, 0.25], [0.8, 0.7]), rng.integers(3, 6) / 8
    wind = mfem.VectorConstantCoefficient(mfem.Vector([np.cos(angle), np.sin(angle)]))

    def system(space: Space) -> System:
        diffusion = mfem.DiffusionIntegrator(mfem.ConstantCoefficient(epsilon))
        matrix = _matrix(space, diffusion, mfem.ConvectionIntegrator(wind))
        load = _by_attribute(space, strengths)
        if not wall:
            return System(matrix, load, _probe(space, point), fixed_on=[1, 2, 3, 4])
        x, y = node_points(space).T
        window = np.clip(2 - 8 * np.abs(x - middle), 0, 1) * (y < 1e-12)
        return System(matrix, load, 0 * load, [1, 2, 3, 4], window)

    ends = [(middle + step / 8, 0) for step in (-2, -1, 1, 2)]
    return Problem(mesh, system, [(p, 3) for p in (ends if wall else [point])], epsilon)


def corner(rng: np.random.Generator) -> Problem:
    """-Δu = f on an L-shape, with u = 0 all round: the mean of u over a patch."""
    mesh, strengths = sample("l-shape.mesh"), [1, *rng.uniform(10, 30, SOURCES)]
    for _ in range(2):
        mesh.UniformRefinement()
    shake(mesh, rng).EnsureNCMesh()
    _patches(mesh, rng.permutation(centres(mesh))[: SOURCES + 1])

    def system(space: Space) -> System:
        matrix, inside = _matrix(space, mfem.DiffusionIntegrator()), [0] * (SOURCES + 1) + [1]
        mean, walls = _by_attribute(space, inside), mesh.bdr_attributes.ToList()
        return System(matrix, _by_attribute(space, strengths), mean / mean.sum(), walls)

    return Problem(mesh, system, [((0.5, 0.5), 18)])


def plate(rng: np.random.Generator) -> Problem:
    """A square of triangles, clamped on the left, under its weight: σₓₓ summed over a patch."""
    mesh, angle = _square(6, "triangle", rng), rng.uniform(-2.2, -0.9)
    _patches(mesh, rng.uniform(0.2, 0.8, (1, 2)))
    lame, shear = map(mfem.ConstantCoefficient, LAME)
    gravity = mfem.VectorConstantCoefficient(mfem.Vector([np.cos(angle), np.sin(angle)]))
    stiffest = LAME[0] + 2 * LAME[1]
    stress = mfem.VectorConstantCoefficient(mfem.Vector([stiffest, 0, 0, LAME[0]]))

    def system(space: Space) -> System:
        matrix = _matrix(space, mfem.ElasticityIntegrator(lame, shear))
        output = _vector(space, mfem.VectorDomainLFGradIntegrator(stress), mfem.intArray([0, 1]))
        return System(matrix, _vector(space, mfem.VectorDomainLFIntegrator(gravity)), output, [4])

    singular = [((0, 0), 18), ((0, 1), 18), ((1, 0), 4), ((1, 1), 4)]
    return Problem(mesh, system, singular, stiffest, lame=LAME)


def wave(rng: np.random.Generator) -> Problem:
    """-Δu - k²(1 + iα)u = f in a square, with ∂u/∂n = iku all round: a probe."""
    k, absorption = rng.uniform(12, 20), rng.uniform(0, 0.6)
    mesh, strengths = _square(8, "quad", rng), [0, *rng.uniform(2, 6, SOURCES)]
    _patches(mesh, rng.uniform([0.1, 0.1], [0.5, 0.9], (SOURCES, 2)))
    point = rng.uniform([0.6, 0.2], [0.9, 0.8])

    def system(space: Space) -> System:
        walls = mfem.BilinearForm(space)
        walls.AddBoundaryIntegrator(mfem.MassIntegrator())
        mass = k**2 * (1 + 1j * absorption) * _matrix(space, mfem.MassIntegrator())
        matrix = _matrix(space, mfem.DiffusionIntegrator()) - mass - 1j * k * assembled(walls)
        return System(matrix, _by_attribute(space, strengths), _probe(space, point), [])

    return Problem(mesh, system, [(point, 3)], is_complex=True)


def cube(rng: np.random.Generator) -> Problem:
    """-Δu = f in a cube, with u = 0 all round: a probe."""
    mesh, strengths = box(4, "hex"), [0, *rng.uniform(2, 6, SOURCES)]
    sources = rng.permutation([c for c in centres(mesh) if c[0] < 0.5])[:SOURCES]
    _patches(mesh, sources)
    point = rng.uniform([0.6, 0.2, 0.2], 0.85)

    def system(space: Space) -> System:
        matrix, load = _matrix(space, mfem.DiffusionIntegrator()), _by_attribute(space, strengths)
        return System(matrix, load, _probe(space, point), [1, 2, 3, 4, 5, 6])

    # u is the integral over all times of the heat equation's solution from f, and for each source
    # that is a product of three sine series. The trapezoidal rule in log t converges very fast.
    k, t = np.pi * np.arange(1, 1000), np.exp(np.arange(-11, 2, 0.1))
    series = 4 / k * np.sin(k / 8) * np.sin(sources[..., None] * k) * np.sin(point[:, None] * k)
    heat = (series @ np.exp(-np.outer(k**2, t))).prod(axis=1)  # (source, time)
    return Problem(mesh, system, [], known=strengths[1:] @ heat @ t * 0.1)


PROBLEMS: dict[str, Callable[[np.random.Generator], Problem]] = {
    "Probe in a stream": partial(stream, wall=False),
    "Wall flux in a stream": partial(stream, wall=True),
    "Mean on an L-shape": corner,
    "Stress in a plate": plate,
    "Probe in a wave": wave,
    "Probe in a cube": cube,
}


def _square(cells: int, shape: str, rng: np.random.Generator) -> mfem.Mesh:
    """It is shaken first, since MFEM's refinement tree keeps the vertices that it was made with."""
    mesh = shake(mfem.Mesh.MakeCartesian2D(cells, cells, SHAPES[shape][1]), rng)
    mesh.EnsureNCMesh(True)
    return mesh


def _patches(mesh: mfem.Mesh, points: np.ndarray) -> None:
    """Give the attributes 2, 3, ... to the elements nearest to these points, each to another."""
    middles = centres(mesh)
    for attribute, point in enumerate(points, 2):
        nearest = int(np.linalg.norm(middles - point, axis=1).argmin())
        middles[nearest] = np.inf
        mesh.SetAttribute(nearest, attribute)
        mesh.ncmesh.SetAttribute(nearest, attribute)
    mesh.SetAttributes()


def _matrix(space: Space, *integrators: mfem.BilinearFormIntegrator) -> sparse.csr_array:
    form = mfem.BilinearForm(space)
    for integrator in integrators:
        form.AddDomainIntegrator(integrator)
    return assembled(form)


def _vector(space: Space, *integrator_and_marker: object) -> np.ndarray:
    form = mfem.LinearForm(space)
    form.AddDomainIntegrator(*integrator_and_marker)
    form.Assemble()
    return form.GetDataArray().copy()


def _by_attribute(space: Space, values: list) -> np.ndarray:
    padded = mfem.Vector([*map(float, values), 0.0])
    return _vector(space, mfem.DomainLFIntegrator(mfem.PWConstCoefficient(padded), 2, 1))


def _probe(space: Space, point: np.ndarray) -> np.ndarray:
    return _vector(space, mfem.DomainLFIntegrator(mfem.DeltaCoefficient(*point.tolist(), 1.0)))
