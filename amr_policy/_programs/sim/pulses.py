"""The anticipation problem: a thin feature carried across the periodic unit square."""

from dataclasses import dataclass

import numpy as np

from amr_policy._programs.sim.fields import Function


@dataclass(frozen=True)
class Pulse:
    """u(x, t) = Σ_i exp(-((|x - c_i - v t| - radius) / width)²): rings, or bumps at radius 0."""

    centres: np.ndarray  # (count, dim)
    radius: float
    width: float
    velocity: np.ndarray  # (dim,)

    def at(self, time: float) -> Function:
        def solution(points: np.ndarray) -> np.ndarray:
            total = np.zeros(len(points))
            for centre in self.centres + time * self.velocity:
                offset = points - centre
                offset -= np.round(offset)  # the nearest periodic image
                distance = np.sqrt(np.einsum("nd,nd->n", offset, offset))
                total += np.exp(-(((distance - self.radius) / self.width) ** 2))
            return total

        return solution


def ring(rng: np.random.Generator, dimension: int = 2) -> Pulse:
    centre = rng.random((1, dimension))
    radius, width = rng.uniform(0.06, 0.12), rng.uniform(0.018, 0.03)
    return Pulse(centre, radius, width, _direction(rng, dimension))


def bumps(rng: np.random.Generator, dimension: int = 2) -> Pulse:
    centres = rng.random((2, dimension))
    return Pulse(centres, 0.0, rng.uniform(0.018, 0.03), _direction(rng, dimension))


def _direction(rng: np.random.Generator, dimension: int) -> np.ndarray:
    vector = rng.normal(size=dimension)
    return vector / np.linalg.norm(vector)
