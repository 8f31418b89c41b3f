"""Random exact solutions of -Δu = f that need a graded mesh, each with its first mesh."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import mfem.ser as mfem
import numpy as np

from amr_policy._programs.sim.meshes import SHAPES

Derivatives = tuple[np.ndarray, np.ndarray, np.ndarray]  # u (n,), ∇u (n, dim) and Δu (n,)
Profile = Callable[[np.ndarray], Derivatives]  # of one variable: g, g' and g''

CELLS = 4  # along each side of the first mesh, which fills [-1/2, 1/2]^dim


@dataclass(frozen=True)
class Feature:
    """A term of the solution. Both functions take points (n, dim)."""

    at: Callable[[np.ndarray], Derivatives]
    distance: Callable[[np.ndarray], np.ndarray]  # to where it changes fastest
    width: float


@dataclass(frozen=True)
class Manufactured:
    features: tuple[Feature, ...]
    lines: np.ndarray  # (dim, CELLS + 1) the first mesh's grid
    cut: str = ""  # "quadrant" leaves an L-shape, and "slit" cuts along the positive x axis

    def at(self, x: np.ndarray) -> Derivatives:
        u, gradient, laplacian = map(sum, zip(*(f.at(x) for f in self.features), strict=True))
        return u, gradient, laplacian  # type: ignore[return-value]

    def length(self, x: np.ndarray, radius: np.ndarray) -> np.ndarray:
        """Over which the solution is smooth, anywhere within this radius of each point."""
        return np.min([np.maximum(f.distance(x) - radius, f.width) for f in self.features], axis=0)

    def mesh(self, shape: str, conforming: bool = False) -> mfem.Mesh:
        dim, kind = SHAPES[shape]
        if dim == 2:
            mesh = self._plane_mesh(shape)
        else:
            mesh = mfem.Mesh.MakeCartesian3D(CELLS, CELLS, CELLS, kind)
            mesh.MoveVertices(mfem.Vector([-0.5] * (3 * mesh.GetNV())))
        if not conforming:
            mesh.EnsureNCMesh(True)
        return mesh

    def _plane_mesh(self, shape: str) -> mfem.Mesh:
        mesh, vertices, middle = mfem.Mesh(2, 0, 0), dict[tuple, int](), CELLS // 2
        for i, j in product(range(CELLS), repeat=2):
            if self.cut == "quadrant" and j < middle <= i:
                continue
            corners = []
            for a, b in (i, j), (i + 1, j), (i + 1, j + 1), (i, j + 1):
                key = a, b, self.cut == "slit" and j < b == middle < a
                if key not in vertices:
                    vertices[key] = mesh.AddVertex(self.lines[0, a], self.lines[1, b])
                corners.append(vertices[key])
            if shape == "quad":
                mesh.AddQuad(*corners)
            else:
                mesh.AddTriangle(*corners[:3])
                mesh.AddTriangle(corners[0], *corners[2:])
        mesh.FinalizeTopology()
        mesh.Finalize(True, True)
        return mesh


def gaussian(s: np.ndarray) -> Derivatives:
    g = np.exp(-s * s)
    return g, -2 * s * g, (4 * s * s - 2) * g


def arctangent(s: np.ndarray) -> Derivatives:
    slope = 1 / (1 + s * s)
    return np.arctan(s), slope, -2 * s * slope**2


def hyperbolic(s: np.ndarray) -> Derivatives:
    g = np.tanh(s)
    return g, 1 - g * g, -2 * g * (1 - g * g)


def decaying(s: np.ndarray) -> Derivatives:
    g = np.exp(-s)
    return g, -g, g


def spherical(profile: Profile, centre: np.ndarray, radius: float, width: float) -> Feature:
    """g((|x - centre| - radius) / width)"""

    def at(x: np.ndarray) -> Derivatives:
        r = np.maximum(np.linalg.norm(x - centre, axis=1), 1e-30)
        g, slope, bend = profile((r - radius) / width)
        per_radius = slope / width / r
        return (
            g,
            per_radius[:, None] * (x - centre),
            bend / width**2 + (len(centre) - 1) * per_radius,
        )

    return Feature(at, lambda x: np.abs(np.linalg.norm(x - centre, axis=1) - radius), width)


def planar(profile: Profile, normal: np.ndarray, offset: float, width: float) -> Feature:
    """g((normal·x - offset) / width)"""

    def at(x: np.ndarray) -> Derivatives:
        g, slope, bend = profile((x @ normal - offset) / width)
        return g, np.outer(slope / width, normal), bend / width**2

    return Feature(at, lambda x: np.abs(x @ normal - offset), width)


def corner(power: float) -> Feature:
    """r^power sin(power θ), with 0 <= θ < 2π."""

    def at(x: np.ndarray) -> Derivatives:
        r = np.maximum(np.linalg.norm(x, axis=1), 1e-100)
        angle = np.arctan2(x[:, 1], x[:, 0]) % (2 * np.pi)
        turned = (power - 1) * angle
        gradient = power * r ** (power - 1) * np.array([np.sin(turned), np.cos(turned)])
        return r**power * np.sin(power * angle), gradient.T, np.zeros(len(x))

    return Feature(at, lambda x: np.linalg.norm(x, axis=1), 1e-100)


PLANE = ("L-shape", "Slit", "Peak", "Circular front", "Plane front", "Layer", "Corner and front")
SOLID = ("Peak", "Circular front", "Plane front")


def draw(name: str, rng: np.random.Generator, dim: int = 2) -> Manufactured:
    """In 3D the features are wider, so that a small mesh resolves them."""
    lines = np.tile(np.linspace(-0.5, 0.5, CELLS + 1), (dim, 1))
    lines[:, 1::2] += rng.uniform(-0.04, 0.04, (dim, CELLS // 2))
    centre, normal = rng.uniform(-0.3, 0.3, dim), rng.normal(size=dim)
    normal /= np.linalg.norm(normal)
    width = 2 ** rng.uniform(-0.7, 0.7) * (0.015 if dim == 2 else 0.12)
    outside = -0.55 * np.sign(normal)
    wall = np.eye(dim)[rng.integers(dim)]
    features, cut = {
        "L-shape": ([corner(2 / 3)], "quadrant"),
        "Slit": ([corner(1 / 2)], "slit"),
        "Peak": ([spherical(gaussian, centre, 0.0, width)], ""),
        "Circular front": ([spherical(arctangent, outside, rng.uniform(0.5, 0.8), width)], ""),
        "Plane front": ([planar(hyperbolic, normal, centre[0] / 2, 1.5 * width)], ""),
        "Layer": ([planar(decaying, wall, -0.5, width)], ""),
        "Corner and front": (
            [
                corner(2 / 3),
                spherical(arctangent, np.array([0.1, -0.6]), 0.8 + centre[0] / 3, 3 * width),
            ],
            "quadrant",
        ),
    }[name]
    return Manufactured(tuple(features), lines, cut)
