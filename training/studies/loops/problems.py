"""The eleven problems. All live on the unit square or cube, with features of about unit speed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import mfem.ser as mfem
import numpy as np
from scipy import spatial, special

from amr_policy._programs.sim.advection import Advection
from amr_policy._programs.sim.box_dg import BoxDG
from amr_policy._programs.sim.box_kernels import ADVECTION, BURGERS, EULER, SOUND
from amr_policy._programs.sim.fields import Function
from amr_policy._programs.sim.meshes import box
from amr_policy._programs.sim.pulses import Pulse, ring
from amr_policy._programs.sim.reaction import AllenCahn, ReactionDiffusion
from amr_policy._programs.sim.stepping import Solver
from amr_policy.training.studies.gas import conserved

EDGE = 0.002  # the width of an initial discontinuity: a quarter of a finest cell


@dataclass(frozen=True)
class Instance:
    initial: Function
    solver: Callable[..., Solver]  # (field, tree=)


@dataclass(frozen=True)
class Problem:
    draw: Callable[[np.random.Generator], Instance]
    cost: float  # the total cost at which schemes are compared
    order: int
    steps: int  # enough to be stable on the finest level, in any draw
    components: int = 1
    family: str = "L2"
    end: float = 0.5
    max_depth: int = 3
    mesh: Callable[[], mfem.Mesh] = partial(box, 16, periodic=True)
    held_out: bool = False  # from all tuning of the controller; the baselines are tuned on it


def _stream(rng: np.random.Generator) -> Instance:
    return _carried(ring(rng))


def _shell(rng: np.random.Generator) -> Instance:
    pulse = ring(rng, 3)
    return _carried(Pulse(pulse.centres, rng.uniform(0.08, 0.12), 0.045, pulse.velocity))


def _carried(pulse: Pulse) -> Instance:
    return Instance(pulse.at(0), partial(BoxDG, law=ADVECTION, velocity=_steady(pulse.velocity)))


def _swirl(rng: np.random.Generator) -> Instance:
    pulse, shift = ring(rng), rng.random(2)

    def velocity(points: np.ndarray) -> np.ndarray:
        """A stream plus the curl of sin 2πx sin 2πy."""
        x, y = 2 * np.pi * (points - shift).T
        cells = np.column_stack([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)])
        return 0.8 * pulse.velocity + 0.4 * cells

    return Instance(pulse.at(0), partial(BoxDG, law=ADVECTION, velocity=velocity))


def _burgers(rng: np.random.Generator) -> Instance:
    first = rng.random(2)
    centres = first, first + rng.uniform(0.3, 0.7, 2)
    radii, heights = rng.uniform(0.08, 0.14, 2), rng.uniform(1.0, 1.5, 2)

    def initial(points: np.ndarray) -> np.ndarray:
        return heights @ [_disc(points, *each) for each in zip(centres, radii, strict=True)]

    direction = _steady(heading(rng.uniform(0, 2 * np.pi)))
    return Instance(initial, partial(BoxDG, law=BURGERS, velocity=direction, limited=True))


def _sound(rng: np.random.Generator) -> Instance:
    pressure = Pulse(rng.random((1, 2)), 0.0, rng.uniform(0.018, 0.03), np.zeros(2)).at(0)
    return Instance(lambda x: np.outer(pressure(x), [1, 0, 0]), partial(BoxDG, law=SOUND))


def _shock_tube(rng: np.random.Generator) -> Instance:
    """Sod's states, with pressures scaled so that the shock starts at about unit speed."""
    centre, radius, scale = rng.random(2), rng.uniform(0.1, 0.16), rng.uniform(0.3, 0.36)
    inside, outside = gas(1.0, 0.0, 0.0, scale), gas(0.125, 0.0, 0.0, 0.1 * scale)

    def initial(points: np.ndarray) -> np.ndarray:
        return outside + np.outer(_disc(points, centre, radius), inside - outside)

    return Instance(initial, partial(BoxDG, law=EULER, limited=True))


def _riemann(rng: np.random.Generator) -> Instance:
    """Four quadrants, parted by two shocks and two slip lines, mirrored at random."""
    signs, scale = rng.choice([-1.0, 1.0], 2), rng.uniform(0.55, 0.62)
    junction = 0.5 - signs * rng.uniform(0.1, 0.2, 2)
    (u, v), p = 0.7276 * scale * signs, scale**2
    states = [[gas(0.8, 0, 0, p), gas(1, u, 0, p)], [gas(1, 0, v, p), gas(0.5313, 0, 0, 0.4 * p)]]

    def initial(points: np.ndarray) -> np.ndarray:
        x, y = special.expit(signs * (points - junction) / EDGE).T
        return np.einsum("in,jn,ijc->nc", [1 - x, x], [1 - y, y], states)

    return Instance(initial, partial(BoxDG, law=EULER, limited=True))


def _flame(rng: np.random.Generator) -> Instance:
    """Two kernels grow and merge. 1 / (1 + exp((x - ct)/δ)) solves u_t = cδ Δu + 2c/δ u²(1 - u)."""
    first = rng.uniform(0.1, 0.25, 2)
    centres = np.array([first, first + 0.25 * heading(rng.uniform(0, np.pi / 2))])
    centres = np.where(rng.random(2) < 0.5, centres, 1 - centres)
    radii, width, speed = rng.uniform(0.05, 0.08, 2), rng.uniform(0.007, 0.009), 0.9

    def initial(points: np.ndarray) -> np.ndarray:
        return special.expit((radii - spatial.distance.cdist(points, centres)).max(axis=1) / width)

    def source(u: np.ndarray, points: np.ndarray, t: float) -> np.ndarray:
        return 2 * speed / width * u * u * (1 - u)

    return Instance(initial, partial(ReactionDiffusion, diffusivity=speed * width, source=source))


def _phase_field(rng: np.random.Generator) -> Instance:
    """Two seeds of the favoured phase grow, meet, and round off the corners between them."""
    first = rng.uniform(0.3, 0.4, 2)
    centres = np.array([first, first + 0.27 * heading(rng.uniform(0.1, np.pi / 2 - 0.1))])
    centres = np.where(rng.random(2) < 0.5, centres, 1 - centres)
    radii, width = rng.uniform(0.06, 0.09, 2), rng.uniform(0.011, 0.014)

    def initial(points: np.ndarray) -> np.ndarray:
        return np.tanh((radii - spatial.distance.cdist(points, centres)).max(axis=1) / width)

    return Instance(initial, partial(AllenCahn, diffusivity=0.025, width=width, speed=1.0))


def _heat(rng: np.random.Generator) -> Instance:
    """A torch circles the middle of a plate, from a spot that it has already heated."""
    radius, phase = rng.uniform(0.2, 0.35), rng.uniform(0, 2 * np.pi)
    turn, width = rng.choice([-1.0, 1.0]), rng.uniform(0.018, 0.03)

    def spot(points: np.ndarray, t: float) -> np.ndarray:
        x, y = (points - 0.5 - radius * heading(phase + turn * t / radius)).T
        return np.exp(-np.minimum((x * x + y * y) / width**2, 200.0))

    def source(u: np.ndarray, points: np.ndarray, t: float) -> np.ndarray:
        return spot(points, t) / width

    solver = partial(ReactionDiffusion, diffusivity=0.005, source=source)
    return Instance(partial(spot, t=0.0), solver)


def _triangles(rng: np.random.Generator) -> Instance:
    """The ring passes through the middle, clear of the walls."""
    pulse = ring(rng)
    start = rng.uniform(0.46, 0.54, (1, 2)) - 0.25 * pulse.velocity
    initial = Pulse(start, pulse.radius, pulse.width, pulse.velocity).at(0)
    # The problem's `steps` are stable, so none is to be cut into parts.
    return Instance(initial, lambda field, tree: Advection(field, pulse.velocity, safety=np.inf))


def delaunay(cells: int = 11) -> mfem.Mesh:
    """Triangles on a lattice whose points are displaced at random, but stay on their walls."""
    points = np.indices((cells + 1, cells + 1)).reshape(2, -1).T.astype(float)
    points += np.random.default_rng(0).uniform(-0.25, 0.25, points.shape) * (points % cells > 0)
    triangles = spatial.Delaunay(points).simplices
    mesh = mfem.Mesh(2, len(points), len(triangles))
    for point in (points / cells).tolist():
        mesh.AddVertex(*point)
    for triangle in triangles.tolist():
        mesh.AddTriangle(*triangle)
    mesh.FinalizeTriMesh(1, 0, True)
    mesh.EnsureNCMesh(True)
    return mesh


def gas(density: float, u: float, v: float, pressure: float) -> np.ndarray:
    """Euler's conserved variables."""
    return conserved(np.array([density]), np.array([[u, v]]), np.array([pressure]))[0]


def _disc(points: np.ndarray, centre: np.ndarray, radius: float) -> np.ndarray:
    offset = points - centre
    return special.expit((radius - np.linalg.norm(offset - np.rint(offset), axis=1)) / EDGE)


def heading(angle: float) -> np.ndarray:
    return np.array([np.cos(angle), np.sin(angle)])


def _steady(velocity: np.ndarray) -> Function:
    return lambda points: np.broadcast_to(velocity, points.shape)


_WALLED = partial(box, 16)
_CUBE = partial(box, 8, "hex", periodic=True)

PROBLEMS = {
    "stream": Problem(_stream, 1500, order=2, steps=448),
    "swirl": Problem(_swirl, 1500, order=2, steps=480),
    "burgers": Problem(_burgers, 1500, order=1, steps=416),
    "sound": Problem(_sound, 3600, order=2, steps=480, components=3, end=0.375),
    "shock-tube": Problem(_shock_tube, 4700, order=1, steps=480, components=4),
    "riemann": Problem(_riemann, 3000, 1, steps=480, components=4, mesh=_WALLED, held_out=True),
    "flame": Problem(_flame, 3000, order=1, steps=384, family="H1", mesh=_WALLED, held_out=True),
    "heat": Problem(_heat, 1500, order=1, steps=384, family="H1", mesh=_WALLED),
    "triangles": Problem(_triangles, 1500, order=2, steps=640, mesh=delaunay),
    "phase-field": Problem(
        _phase_field, 4000, order=1, steps=120, family="H1", end=0.15, mesh=_WALLED, held_out=True
    ),
    "3d": Problem(_shell, 3000, 2, steps=216, end=0.75, max_depth=2, mesh=_CUBE),
}
EXPLICIT = tuple(name for name in PROBLEMS if name != "phase-field")
