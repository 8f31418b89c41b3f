"""The problems of the hp study, of the kinds in NIST's benchmarks for adaptive refinement."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from amr_policy.training.orders import problems as parts
from amr_policy.training.orders.problems import Pair, Problem, between, planar, radial

Rng = np.random.Generator
_X, _Y = np.eye(2)


def _corner(rng: Rng) -> Problem:
    smooth = planar(parts.direction(rng, 2), parts.wave(rng.uniform(1, 3), rng.uniform(0, 7)))
    return Problem(parts.total((1, parts.corner(2 / 3)), (0.3, smooth)), cells=2, notched=True)


def _peak(rng: Rng) -> Problem:
    return Problem(radial(rng.uniform(0.2, 0.8, 2), parts.bell(between(rng, 0.02, 0.04))))


def _front(rng: Rng) -> Problem:
    profile = parts.arctangent(rng.uniform(0.6, 0.8), between(rng, 0.01, 0.025))
    return Problem(radial(rng.uniform(-0.1, -0.02, 2), profile))


def _layer(rng: Rng) -> Problem:
    """Along two sides, which meet in a corner."""
    width, one = between(rng, 0.002, 0.006), planar(0 * _X, parts.wave(0, np.pi / 2))
    x, y = (parts.total((1, one), (-1, planar(a, parts.decay(1, width)))) for a in (_X, _Y))
    return Problem(
        parts.product(parts.product(x, y), planar(_X + _Y, parts.wave(np.pi, np.pi / 2)))
    )


def _corner_and_front(rng: Rng) -> Problem:
    profile = parts.arctangent(rng.uniform(0.3, 0.5), between(rng, 0.03, 0.06))
    front = radial(rng.uniform(-0.6, -0.4, 2) * [1, -1], profile)
    return replace(_corner(rng), solution=parts.total((1, parts.corner(2 / 3)), (0.3, front)))


def _everything(rng: Rng) -> Problem:
    peak = radial(rng.uniform(-0.7, -0.3, 2), parts.bell(between(rng, 0.03, 0.05)))
    layer, both = planar(_Y, parts.decay(1, between(rng, 0.01, 0.02))), _corner_and_front(rng)
    return replace(both, solution=parts.total((1, both.solution), (1, peak), (1, layer)))


def _kink(rng: Rng) -> Problem:
    normal = parts.direction(rng, 2)
    kink = planar(normal, parts.ramp(normal @ rng.uniform(0.4, 0.6, 2), rng.uniform(2.1, 2.6)))
    return Problem(parts.total((1, kink), (1, planar(_Y, parts.wave(np.pi / 2, 1)))))


def _oscillation(rng: Rng) -> Problem:
    offset = 1 / (rng.uniform(8, 12) * np.pi)
    return Problem(
        radial(
            np.zeros(2),
            lambda r: (np.sin(1 / (offset + r)), -np.cos(1 / (offset + r)) / (offset + r) ** 2),
        )
    )


def _edge(rng: Rng) -> Problem:
    across = planar(_Y, parts.wave(rng.uniform(1, 3), 1))
    return Problem(parts.product(planar(_X, parts.ramp(0, rng.uniform(1.3, 1.6))), across))


def _elasticity(rng: Rng) -> Problem:
    """The first mode of a re-entrant corner with free sides, from its complex potentials."""
    power, poisson = 0.5444837368, rng.uniform(0.25, 0.35)
    half, turn = 0.75 * np.pi, np.exp(0.75j * np.pi)
    kappa, b = 3 - 4 * poisson, -power * np.cos(2 * half) - np.cos(2 * power * half)

    def solution(x: np.ndarray) -> Pair:
        r, angle = parts.polar(x)
        z, f = (
            r * np.exp(1j * (angle - half)),
            r ** (power - 1) * np.exp(1j * (power - 1) * (angle - half)),
        )
        value = turn * (kappa * z * f - power * z * f.conj() - b * (z * f).conj())
        by_z = power * (kappa * f - f.conj())
        by_conjugate = -power * turn**2 * f.conj() * ((power - 1) * z / z.conj() + b)
        gradient = np.stack([by_z + by_conjugate, 1j * (by_z - by_conjugate)], axis=1)
        return np.stack([value.real, value.imag], axis=1), np.stack(
            [gradient.real, gradient.imag], axis=1
        )

    return Problem(solution, cells=2, notched=True, lame=(2 * poisson / (1 - 2 * poisson), 1.0))


def _fichera(rng: Rng) -> Problem:
    return Problem(
        radial(np.zeros(3), parts.ramp(0, rng.uniform(0.4, 0.6))), "hex", 1, notched=True
    )


# Training has seen nothing like those with a star.
PROBLEMS: dict[str, Callable[[Rng], Problem]] = {
    "Corner": _corner,
    "Peak": _peak,
    "Front": _front,
    "Layers": _layer,
    "Corner, front": _corner_and_front,
    "Corner, front, peak, layer": _everything,
    "Kink": _kink,
    "Corner, triangles": lambda rng: replace(_corner(rng), shape="triangle"),
    "Front, triangles": lambda rng: replace(_front(rng), shape="triangle"),
    "Oscillation*": _oscillation,
    "Singular edge*": _edge,
    "Elastic corner*": _elasticity,
    "Fichera corner": _fichera,
}
