"""Random time loops to learn from: advection, Burgers, sound, Euler, heat and reaction fronts.

They use the solvers of the `loops` study on smaller meshes, and none of its held-out problems.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import spatial, special

from amr_policy._programs.sim import fields, meshes
from amr_policy._programs.sim.advection import Advection
from amr_policy._programs.sim.box_dg import BoxDG
from amr_policy._programs.sim.box_kernels import ADVECTION, BURGERS, EULER, SOUND
from amr_policy._programs.sim.polynomials import Polynomials
from amr_policy._programs.sim.pulses import Pulse
from amr_policy._programs.sim.reaction import ImplicitHeat, ReactionDiffusion
from amr_policy._programs.sim.stepping import Solver
from amr_policy._programs.sim.tree import Tree, tree_of
from amr_policy.training.default.functions import log_uniform
from amr_policy.training.studies.loops.problems import gas, heading


@dataclass(frozen=True)
class Simulation:
    """On the unit square or cube, with features of about unit speed."""

    initial: fields.Function
    solver: Callable[..., Solver]  # (field, tree=)
    order: int
    components: int = 1
    family: str = "L2"
    steps_per_cell: float = 7.5  # stable for the time in which unit speed crosses a finest cell
    shape: str = "quad"

    def mesh(self, cells: int) -> Any:
        return meshes.box(cells, self.shape, self.family == "L2" and self.shape != "triangle")

    def field(self, cells: int, depth: int = 0) -> Any:
        """Unset, on the starting mesh refined `depth` times."""
        mesh = self.mesh(cells)
        field = fields.new_field(mesh, self.order, self.family, self.components)
        for _ in range(depth):
            meshes.refine(field, np.arange(mesh.GetNE()))
        return field


def tree_for(simulation: Simulation, cells: int, depth: int) -> Tree:
    return tree_of(simulation.mesh(cells), depth)


def sampler(field: Any, tree: Tree) -> fields.Function:
    """The field as it is now, at any points. Outside a walled domain it is mirrored."""
    leaves = tree.read(field.FESpace().GetMesh())
    polynomials, side = Polynomials(field, tree, leaves), round(len(tree.finest) ** 0.5)
    owner = np.empty((side, side), int)
    owner[tuple((tree.centres * side).astype(int).T)] = leaves.owner

    def at(x: np.ndarray) -> np.ndarray:
        x = x % 1 if tree.periodic else 1 - np.abs(1 - x % 2)
        cell = np.minimum((x * side).astype(int), side - 1)
        return polynomials.at(owner[cell[:, 0], cell[:, 1]], x.T[:, None].copy())[:, 0].T

    return at


def draw_simulation(rng: np.random.Generator, cell: float) -> Simulation:
    """An explicit solver on quads. `cell` is the size of the finest elements."""
    kinds = _advection, _burgers, _sound, _euler, _heat
    return kinds[rng.choice(5, p=[0.34, 0.16, 0.17, 0.18, 0.15])](rng, cell)


def draw_advection(rng: np.random.Generator, cell: float, shape: str) -> Simulation:
    """A bump or a hollow ball passes through the middle, on triangles or hexes."""
    dim, order = meshes.SHAPES[shape][0], int(rng.choice([1, 2, 2]))
    stream = rng.normal(size=dim)
    stream /= np.linalg.norm(stream)
    width = cell * log_uniform(rng, *((1.2, 2.0) if dim == 3 else (1.5, 3.0)))
    radius = rng.uniform(0.06, 0.12) * (rng.random() < 0.7)
    initial = Pulse(rng.uniform(0.47, 0.53, (1, dim)) - 0.28 * stream, radius, width, stream).at(0)
    if shape == "hex":
        solver = partial(BoxDG, law=ADVECTION, velocity=lambda x: np.broadcast_to(stream, x.shape))
        return Simulation(initial, solver, order, steps_per_cell=3 + 3 * order, shape=shape)
    return Simulation(
        initial,
        lambda field, tree: Advection(field, stream, safety=np.inf),
        order,
        steps_per_cell=1.1 * (order + 1) * (order + 2),
        shape=shape,
    )


def draw_implicit(rng: np.random.Generator, cell: float) -> Simulation:
    """The moving heat source, which crosses a finest element in one to three steps."""
    return replace(_heat(rng, cell, ImplicitHeat), steps_per_cell=log_uniform(rng, 1, 3))


def draw_front(rng: np.random.Generator, cell: float, implicit: bool) -> Simulation:
    """Seeds grow under u_t = ν Δu + sin(πu) (c - ν cos(πu) / δ) / πδ.

    That is solved by 2/π arctan exp((ct - x) / δ), and both states are stable if ν > cδ.
    """
    speed, width = rng.uniform(0.5, 0.9), cell * log_uniform(rng, 0.9, 1.8)
    diffusivity = speed * width * rng.uniform(1.1, 1.8)
    count = rng.integers(1, 3)
    centres, radii = rng.uniform(0.1, 0.4, (count, 2)), rng.uniform(0.07, 0.16, count)

    def initial(points: np.ndarray) -> np.ndarray:
        inside = (radii - spatial.distance.cdist(points, centres)).max(axis=1)
        return 2 / np.pi * np.arctan(np.exp(inside / width))

    def source(u: np.ndarray, points: np.ndarray, t: float) -> np.ndarray:
        angle = (np.pi * u).astype(np.float32)
        return np.sin(angle) * (speed - diffusivity / width * np.cos(angle)) / (np.pi * width)

    kind = ImplicitHeat if implicit else ReactionDiffusion
    solver = partial(kind, diffusivity=diffusivity, source=source)
    steps = log_uniform(rng, 2, 4) if implicit else 6.5
    return Simulation(initial, solver, 1, family="H1", steps_per_cell=steps)


def _distance(points: np.ndarray, centre: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    offset = points - centre
    return np.linalg.norm((offset - np.rint(offset)) @ stretch, axis=1)


def _blob(rng: np.random.Generator, kind: str, width: float) -> fields.Function:
    """An elliptic "bump", "ring" or "plateau" of height one."""
    along, ratio = heading(rng.uniform(0, 7)), rng.uniform(0.8, 1.0)
    stretch = np.column_stack([along * ratio, [-along[1], along[0]] / np.array(ratio)])
    distance = partial(_distance, centre=rng.random(2), stretch=stretch)
    radius = 0.0 if kind == "bump" else rng.uniform(0.06, 0.15)
    if kind == "plateau":
        return lambda x: special.expit((radius - distance(x)) / width)
    return lambda x: np.exp(-np.minimum(((distance(x) - radius) / width) ** 2, 200))


def _sum(rng: np.random.Generator, blobs: list[fields.Function], least: float) -> fields.Function:
    heights = [1.0, *rng.uniform(least, 1, len(blobs) - 1)]
    return lambda x: np.dot(heights, [blob(x) for blob in blobs])


def _advection(rng: np.random.Generator, cell: float) -> Simulation:
    order, swirl = int(rng.choice([1, 2, 2])), rng.uniform(0.1, 0.5) * (rng.random() < 0.6)
    stream, shift = heading(rng.uniform(0, 7)) * (1 - swirl / 2), rng.random(2)
    kinds = rng.choice(["ring", "ring", "bump", "plateau"], int(rng.choice([1, 1, 2])))
    widths = [cell * log_uniform(rng, *((0.4, 1.5) if k == "plateau" else (2, 4))) for k in kinds]
    blobs = [_blob(rng, kind, width) for kind, width in zip(kinds, widths, strict=True)]

    def velocity(points: np.ndarray) -> np.ndarray:
        x, y = 2 * np.pi * (points - shift).T
        return stream + swirl * np.column_stack([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)])

    solver = partial(BoxDG, law=ADVECTION, velocity=velocity)
    return Simulation(_sum(rng, blobs, 0.3), solver, order, steps_per_cell=2 + 3 * order)


def _burgers(rng: np.random.Generator, cell: float) -> Simulation:
    sharp = rng.random() < 0.7
    shape = ("plateau", cell / 4) if sharp else ("bump", rng.uniform(0.07, 0.12))
    height, direction = rng.uniform(0.9, 1.3), heading(rng.uniform(0, 7))
    profile = _sum(rng, [_blob(rng, *shape) for _ in range(rng.integers(1, 3))], 0.6)
    solver = partial(
        BoxDG, law=BURGERS, velocity=lambda x: np.broadcast_to(direction, x.shape), limited=True
    )
    return Simulation(lambda x: height * np.minimum(profile(x), 1.1), solver, 1, steps_per_cell=6.5)


def _sound(rng: np.random.Generator, cell: float) -> Simulation:
    order, count = int(rng.choice([1, 2, 2])), int(rng.choice([1, 1, 1, 2]))
    pressure = _sum(rng, [_blob(rng, "bump", cell * rng.uniform(2, 4)) for _ in range(count)], 0.3)
    solver = partial(BoxDG, law=SOUND)
    return Simulation(
        lambda x: np.outer(pressure(x), [1, 0, 0]), solver, order, 3, steps_per_cell=2 + 4 * order
    )


def _euler(rng: np.random.Generator, cell: float) -> Simulation:
    """A drop of denser gas at a higher pressure, in a wind or none."""
    pressure, wind = rng.uniform(0.25, 0.36), rng.normal(0, 0.15, 2) * (rng.random() < 0.4)
    inside = gas(1.0, wind[0], wind[1], pressure)
    density = log_uniform(rng, 0.1, 0.5)
    outside = gas(density, wind[0], wind[1], pressure * density * rng.uniform(0.5, 1))
    drop = _blob(rng, "plateau", cell / 4)
    solver = partial(BoxDG, law=EULER, limited=True)
    return Simulation(
        lambda x: outside + np.outer(drop(x), inside - outside), solver, 1, 4, steps_per_cell=9
    )


def _heat(rng: np.random.Generator, cell: float, kind: Any = ReactionDiffusion) -> Simulation:
    radius, phase, turn = rng.uniform(0.2, 0.38), rng.uniform(0, 7), rng.choice([-1.0, 1.0])
    width = cell * rng.uniform(2, 4)

    def spot(points: np.ndarray, t: float) -> np.ndarray:
        offset = points - 0.5 - radius * heading(phase + turn * t / radius)
        return np.exp(-np.minimum(np.einsum("nd,nd->n", offset, offset) / width**2, 200.0))

    solver = partial(
        kind,
        diffusivity=cell * log_uniform(rng, 0.2, 1.2),
        source=lambda u, points, t: spot(points, t) / width,
    )
    return Simulation(partial(spot, t=0.0), solver, 1, family="H1", steps_per_cell=6)
