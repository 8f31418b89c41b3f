"""The paper's classes of true solutions, and its ranges for their parameters."""

from dataclasses import dataclass

import numpy as np

CLASSES = {
    "static": ("bumps", "circles", "steps", "steps2"),
    "advection": ("bumps", "circles"),
    "burgers": ("single", "random"),
}

# (problem, class) -> the most terms, and the ranges of centre, radius and width.
_RINGS = {
    ("static", "bumps"): (6, (0.2, 0.9), (0.0, 0.0), (0.05, 0.2)),
    ("static", "circles"): (6, (0.2, 0.8), (0.05, 0.2), (0.1, 1.0)),
    ("advection", "bumps"): (4, (0.3, 0.7), (0.0, 0.0), (0.005, 0.05)),
    ("advection", "circles"): (4, (0.3, 0.7), (0.05, 0.2), (0.03, 0.05)),
    ("burgers", "single"): (1, (0.5, 0.5), (0.0, 0.0), (0.05, 0.05)),
    ("burgers", "random"): (4, (0.3, 0.7), (0.0, 0.0), (0.005, 0.05)),
}


@dataclass(frozen=True)
class Rings:
    """f = sum exp(-(|x - c| - r)^2 / w). A bump is a ring of radius zero.

    With a `period`, distances are to the nearest image of c, so f has no jump at the seam.
    """

    terms: tuple[tuple[float, ...], ...]  # (cx, cy, r, w)
    period: float | None

    def __call__(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        total = np.zeros(np.broadcast_shapes(x.shape, y.shape))
        for cx, cy, radius, width in self.terms:
            dx, dy = x - cx, y - cy
            if self.period:
                dx = dx - self.period * np.rint(dx / self.period)
                dy = dy - self.period * np.rint(dy / self.period)
            if radius:
                total += np.exp((np.sqrt(dx * dx + dy * dy) - radius) ** 2 / -width)
            else:
                total += np.exp(dx * dx / -width) * np.exp(dy * dy / -width)
        return total


@dataclass(frozen=True)
class Steps:
    """f = height * sum (1 + tanh(100 (a x + b y + c)))."""

    terms: tuple[tuple[float, ...], ...]  # (a, b, c)
    height: float

    def __call__(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        total = np.zeros(np.broadcast_shapes(x.shape, y.shape))
        for a, b, c in self.terms:
            total += np.tanh(100 * (a * x + c) + 100 * b * y)
        return self.height * (total + len(self.terms))


Function = Rings | Steps


def draw(problem: str, name: str, rng: np.random.Generator, extent: float = 1.0) -> Function:
    """A random function on [0, extent]^2: positions scale with the extent, widths do not."""
    if (problem, name) in _RINGS:
        most, centre, radius, width = _RINGS[problem, name]
        low, high = np.transpose([centre, centre, radius, width])
        terms = rng.uniform(low, high, (rng.integers(1, most + 1), 4)) * [extent, extent, 1, 1]
        return Rings(_frozen(terms), None if problem == "static" else extent)
    count = rng.integers(1, 7)
    offset = rng.uniform(0, extent, count)
    if name == "steps":  # o - (x + y tan(theta)), all parallel
        slope = np.full(count, np.tan(rng.uniform(0, np.pi / 2)))
        return Steps(_frozen(np.stack([-np.ones(count), -slope, offset], axis=1)), 1.0)
    # (x - 1/2) cos(theta) - (y - 1/2) sin(theta) - o; the paper prints cos twice.
    theta = rng.uniform(0, np.pi / 2, count)
    a, b = np.cos(theta), -np.sin(theta)
    return Steps(_frozen(np.stack([a, b, -(a + b) * extent / 2 - offset], axis=1)), 0.5)


def _frozen(terms: np.ndarray) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, terms.tolist()))
