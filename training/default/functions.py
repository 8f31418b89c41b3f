"""Random true solutions in any dimension: fronts, layers, rings, waves, kinks and singularities."""

from collections.abc import Callable

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]  # points (n, dim) -> (n,)

_KINDS = {
    "front": 0.34,
    "ridge": 0.12,
    "bump": 0.12,
    "wave": 0.12,
    "corner": 0.1,
    "layer": 0.06,
    "kink": 0.05,
    "jump": 0.05,
    "polynomial": 0.04,
}


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_function(rng: np.random.Generator, dim: int, smooth: bool = False) -> Function:
    """A sum of a few features in the unit cube. With `smooth` it has a finite H1 norm."""
    weights = np.array([0 if smooth and k == "jump" else w for k, w in _KINDS.items()])
    kinds = rng.choice(list(_KINDS), int(rng.choice([1, 1, 2, 2, 3])), p=weights / weights.sum())
    terms = [(rng.choice([-1, 1]) * np.exp(rng.normal()), _term(rng, dim, k)) for k in kinds]
    slope = rng.normal(size=dim) * (rng.random() < 0.3)
    return lambda x: sum((height * term(x) for height, term in terms), x @ slope)


def sharp_function(rng: np.random.Generator, dim: int) -> Function:
    """One or two thin features, which often run along an axis or nearly so."""

    def term() -> Function:
        kind, width = rng.random(), log_uniform(rng, 0.002 if dim < 3 else 0.01, 0.04)
        normal = np.eye(dim)[rng.integers(dim)] + rng.normal(size=dim) * rng.choice([0, 0.05, 0.3])
        offset, wave = (
            rng.uniform(0.1, 0.9, dim) @ normal,
            rng.normal(size=dim) * rng.choice([0, 2]),
        )
        if kind < 0.35:
            return _term(rng, dim, str(rng.choice(["layer", "layer", "front", "ridge", "corner"])))
        if kind < 0.5:
            walls, axes = (
                rng.integers(2, size=dim),
                rng.permutation(dim)[: rng.integers(1, dim + 1)],
            )
            return lambda x: (1 - np.exp(-np.abs(x - walls)[:, axes] / width)).prod(axis=1)
        profiles: list[Function] = [np.tanh, np.arctan, lambda s: np.exp(-s * s / 4)]
        profile = profiles[rng.integers(3)]
        return lambda x: profile((x @ normal - offset) / width) * np.cos(x @ wave / 2)

    terms = [(np.exp(rng.normal()), term()) for _ in range(rng.choice([1, 1, 2]))]
    return lambda x: sum((height * each(x) for height, each in terms), np.zeros(len(x)))


def resolved_function(rng: np.random.Generator, dim: int, size: float) -> Function:
    """A wave, a bump or a front that elements of this size resolve."""
    length, choice = size * log_uniform(rng, 0.7, 5), rng.random()
    if choice < 0.25:  # a product of waves along the axes, or some of them
        numbers = rng.uniform(0.5, 1, dim) / length * (rng.random(dim) < 0.85)
        phases = np.where(numbers > 0, rng.uniform(0, 7, dim) * rng.integers(2), 1)
        return lambda x: np.sin(x * numbers + phases).prod(axis=1)
    if choice < 0.45:
        first, second = (_direction(rng, dim) / length for _ in range(2))
        return lambda x: np.sin(x @ first + 1) * np.cos(0.7 * x @ second)
    if choice < 0.7:
        centre = rng.uniform(0.1, 0.9, dim)
        return lambda x: np.exp(-((_radius(x, centre) / (1.5 * length)) ** 2))
    distance = _distance(rng, dim)
    return lambda x: np.tanh(distance(x) / length)


def _direction(rng: np.random.Generator, dim: int) -> np.ndarray:
    direction = rng.normal(size=dim) if rng.random() < 0.85 else np.eye(dim)[rng.integers(dim)]
    return direction / np.linalg.norm(direction)


def _radius(x: np.ndarray, centre: np.ndarray) -> np.ndarray:
    offset = x - centre
    return np.sqrt(np.einsum("nd,nd->n", offset, offset))


def _distance(rng: np.random.Generator, dim: int) -> Function:
    """Signed, to a plane, a sphere or a wavy surface."""
    centre, normal, along = rng.uniform(0.1, 0.9, dim), _direction(rng, dim), _direction(rng, dim)
    radius, waves, choice = log_uniform(rng, 0.08, 0.7), rng.uniform(3, 12), rng.random()
    if choice < 0.4:
        return lambda x: x @ normal - centre @ normal
    if choice < 0.85:
        return lambda x: _radius(x, centre) - radius
    return lambda x: x @ normal - centre @ normal + 0.6 / waves * np.sin(waves * (x @ along))


def _term(rng: np.random.Generator, dim: int, kind: str) -> Function:
    distance, centre = _distance(rng, dim), rng.uniform(0, 1, dim)
    width = log_uniform(rng, 0.004 if dim < 3 else 0.012, 0.15)
    if kind == "front":
        profile = np.tanh if rng.random() < 0.75 else np.arctan
        return lambda x: profile(distance(x) / width)
    if kind == "ridge":
        return lambda x: np.exp(-((distance(x) / (2 * width)) ** 2))
    if kind == "bump":
        shape = np.eye(dim) + rng.normal(size=(dim, dim)) * rng.choice([0, 0.4])
        return lambda x: np.exp(-((_radius(x @ shape, centre @ shape) / (4 * width)) ** 2))
    if kind == "wave":
        first, second = rng.normal(size=(2, dim)) * log_uniform(rng, 1, 12)
        phase = rng.uniform(0, 7, 2)
        return lambda x: np.sin(x @ first + phase[0]) * np.cos(x @ second + phase[1])
    if kind == "corner":  # r^a cos(a angle), at a corner or anywhere
        power, normal = rng.uniform(0.4, 1.8), _direction(rng, dim)
        centre = np.rint(centre) if rng.random() < 0.7 else centre

        def corner(x: np.ndarray) -> np.ndarray:
            radius = _radius(x, centre) + 1e-12
            if dim == 2 and (centre == np.rint(centre)).all():
                angle = np.arctan2(*np.abs(x - centre).T)
                return radius**power * np.cos(power * angle + 3 * normal[0])
            return radius**power * (normal[0] + (x - centre) @ normal / radius)

        return corner
    if kind == "layer":
        axis, wall = rng.integers(dim), rng.integers(2)
        return lambda x: np.exp(-np.abs(x[:, axis] - wall) / width) * np.cos(x @ centre)
    if kind == "kink":
        power = rng.choice([1, 1, 1.5, 2])
        return lambda x: np.maximum(distance(x), 0) ** power
    if kind == "jump":
        return lambda x: (distance(x) > 0) * np.cos(x @ centre)
    factors = rng.normal(size=(dim + 1, rng.integers(1, 6)))
    return lambda x: (x @ factors[1:] + factors[0] / 2).prod(axis=1)
