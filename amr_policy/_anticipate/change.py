"""Motion read from the solution's own change between two moments on one mesh.

A feature that has moved by d satisfies, with u the mean of the two fields and δ their difference,

    δ + d·∇u = 0        ∇δ + (∇∇u) d = 0.

The second tells the motion along a curved front. Each element sums these equations, over all
components, into normal equations A d = b, which are then averaged over its surroundings. The
derivatives take in the jumps to the neighbours, so a shock gets its true speed at any order.
What no d explains (waves that cross or part, a feature that grows) is taken to spread all ways.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from amr_policy._estimate.features.taylor import taylor_expansion
from amr_policy._mesh.adjacency import Adjacency
from amr_policy._mesh.function import Function
from amr_policy._mesh.reference import graded
from amr_policy._mesh.snapshot import MeshSnapshot
from amr_policy._support.kernels import kernel

_GRADIENT_WEIGHT = 0.2  # of the second equation, in squares of the element's size
_NEAR, _WIDE = 4, 24  # rounds of averaging
_PULL = 0.02, 0.005  # how firmly the near fit is drawn to the wide one, and that to rest
_DOUBT = 3.0  # and how much more for each share of the change that is unexplained


@dataclass(frozen=True)
class Change:
    """For each element, between the two moments."""

    displacement: np.ndarray  # (n, sdim)
    unexplained: np.ndarray  # (n,) the share of the squared change that it leaves
    reach: np.ndarray  # (n,) |δ| / |∇u|, how far the field has gone in whatever direction


def read_change(mesh: MeshSnapshot, pairs: list[tuple[Function, Function]], threads: int) -> Change:
    """From the mean and the difference of each field. Collective."""
    sdim, links = mesh.sdim, _without_turns(mesh.adjacency)
    # moments[e] = Σ r rᵀ over the equations r = (∇u, δ): A, -b, and the squared change.
    moments = np.zeros((mesh.halo.rows, sdim + 1, sdim + 1))
    for mean, difference in pairs:
        _add_equations(mesh, links, mean, difference, threads, moments)
    near = _averaged(moments, mesh, links, _NEAR)
    wide = _averaged(near, mesh, links, _WIDE - _NEAR)
    near, wide = near[: mesh.count], wide[: mesh.count]
    displacement = _solve(near, _solve(wide, np.zeros((mesh.count, sdim)), _PULL[1]), _PULL[0])

    steepness = np.einsum("ess->e", near[:, :sdim, :sdim])
    reach = np.sqrt(near[:, sdim, sdim] / (steepness + 1e-300))
    return Change(displacement, _unexplained(near, displacement), reach)


def _unexplained(moments: np.ndarray, displacement: np.ndarray) -> np.ndarray:
    full = np.column_stack([displacement, np.ones(len(moments))])
    left = np.einsum("es,est,et->e", full, moments, full)
    return np.clip(left / (moments[:, -1, -1] + 1e-300), 0, 1)


def _without_turns(links: Adjacency) -> Adjacency:
    """A seam that rotates would also rotate the components, in a way that we cannot know."""
    straight = np.abs(links.rotation - links.rotation[0]).max(axis=(1, 2)) < 1e-9
    return links if straight.all() else links.only(straight[links.seam])


def _add_equations(
    mesh: MeshSnapshot,
    links: Adjacency,
    mean: Function,
    difference: Function,
    threads: int,
    moments: np.ndarray,
) -> None:
    order, frames, count = mean.order, mesh.frames, mesh.count
    taylor = np.hstack([taylor_expansion(mesh, part, threads)[0] for part in (mean, difference)])
    mesh.halo.fill(taylor)
    components = mean.values.shape[1]

    def gradient(polynomials: np.ndarray, degree: int) -> np.ndarray:
        result = np.empty((mesh.halo.rows, polynomials.shape[1], mesh.sdim))
        exponents = graded(mesh.dim, degree)
        _gradients(links, frames.centre, frames.inverse, polynomials, exponents, result)
        return result

    slopes = gradient(taylor, order)
    values = np.concatenate([slopes[:count, :components], taylor[:count, components:, :1]], axis=2)
    if order < 2:  # the second derivatives lie in the differences between elements
        slopes = _averaged(slopes, mesh, links, 3 * (mesh.dim == 3))  # noisy on tetrahedra
        mesh.halo.fill(slopes)
        first = slopes[:, :components].reshape(mesh.halo.rows, components * mesh.sdim, 1).copy()
        hessian = gradient(first, 0)[:count].reshape(count, components, mesh.sdim, mesh.sdim)
    else:
        where, factor = _second_terms(mesh.dim)
        local, inverse = taylor[:count, :components, where] * factor, frames.inverse[:count, None]
        hessian = inverse.swapaxes(2, 3) @ local @ inverse
    length = np.sqrt(_GRADIENT_WEIGHT) * mesh.volume ** (1 / mesh.dim) / max(order - 1, 1)
    second = np.concatenate([hessian, slopes[:count, components:, :, None]], axis=3)
    second = second.reshape(count, components * mesh.sdim, mesh.sdim + 1) * length[:, None, None]
    equations = np.hstack([values, second])
    moments[:count] += equations.swapaxes(1, 2) @ equations


@cache
def _second_terms(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """(dim, dim): which Taylor coefficient gives each second derivative, and by what factor."""
    index = {tuple(power): k for k, power in enumerate(graded(dim, 2))}
    axes = np.eye(dim, dtype=int)
    return np.array([[index[tuple(a + b)] for b in axes] for a in axes]), 1 + np.eye(dim)


def _averaged(moments: np.ndarray, mesh: MeshSnapshot, links: Adjacency, rounds: int) -> np.ndarray:
    now = moments.reshape(len(moments), moments.shape[1] * moments.shape[2]).copy()
    then = np.empty_like(now)
    for _ in range(rounds):
        mesh.halo.fill(now)
        _average(links.starts, links.neighbours, now, then)
        now, then = then, now
    return now.reshape(moments.shape)


def _solve(moments: np.ndarray, prior: np.ndarray, pull: float) -> np.ndarray:
    """d = (A² + ε²)⁻¹ (A b + ε² prior), with A scaled so that its large eigenvalues are near 1.

    That keeps the motion across a front whole, and takes the prior for one that the equations
    hardly tell. The more is left unexplained, the less they tell, and the larger is ε.
    """
    sdim = prior.shape[1]
    scaled = moments / (np.einsum("ess->e", moments[:, :sdim, :sdim]) + 1e-300)[:, None, None]
    scaled /= np.maximum(np.square(scaled[:, :sdim, :sdim]).sum(axis=(1, 2)), 1 / sdim)[
        :, None, None
    ]
    matrix, right = scaled[:, :sdim, :sdim], -scaled[:, :sdim, sdim:]
    square, pushed, doubt = matrix @ matrix, matrix @ right, np.zeros(len(prior))
    for _ in range(2):
        damping = np.minimum(pull + _DOUBT * doubt, 0.3)[:, None, None] ** 2
        system = square + damping * np.eye(sdim), pushed + damping * prior[:, :, None]
        displacement = np.linalg.solve(*system)[:, :, 0]
        doubt = _unexplained(moments, displacement)
    return displacement


@kernel
def _average(starts: np.ndarray, neighbours: np.ndarray, now: np.ndarray, then: np.ndarray) -> None:
    for e in range(len(starts) - 1):
        share = 1 / (1 + starts[e + 1] - starts[e])
        for k in range(now.shape[1]):
            total = now[e, k]
            for entry in range(starts[e], starts[e + 1]):
                total += now[np.uint64(neighbours[entry]), k]
            then[e, k] = total * share


@kernel
def _gradients(
    links: Adjacency,
    centre: np.ndarray,
    inverse: np.ndarray,
    taylor: np.ndarray,
    exponents: np.ndarray,
    out: np.ndarray,
) -> None:
    """The polynomial's slope at the centre, plus the slope that best fits its share of the jumps.

    Each jump is taken where the line between two centres crosses their face, and is divided
    between the elements as that line is.
    """
    starts, neighbours, seam, _, shift = links
    dim, sdim, components = inverse.shape[1], inverse.shape[2], taylor.shape[1]
    z, powers = np.empty((2, dim)), np.empty((2, len(exponents)))
    system = np.empty((dim, dim + components))  # normal equations in the element's coordinates
    for e in range(len(starts) - 1):
        system[:] = 0.0
        for entry in range(starts[e], starts[e + 1]):
            j, own, other = neighbours[entry], 0.0, 0.0
            z[:] = 0.0
            for a in range(dim):
                for s in range(sdim):
                    gap = centre[j, s] + shift[seam[entry], s] - centre[e, s]
                    z[0, a] += inverse[e, a, s] * gap
                    z[1, a] += inverse[j, a, s] * gap
                own, other = own + z[0, a] ** 2, other + z[1, a] ** 2
            if not own * other > 0:
                continue
            meet = 1 / (1 + np.sqrt(own / other))
            weight = min(1.0, (1 - meet) / meet) ** (dim - 1) / own
            for k in range(len(exponents)):
                powers[0, k] = powers[1, k] = 1.0
                for a in range(dim):
                    for _ in range(exponents[k, a]):
                        powers[0, k] *= meet * z[0, a]
                        powers[1, k] *= (meet - 1) * z[1, a]
            for c in range(components):
                jump = 0.0
                for k in range(len(exponents)):
                    jump += taylor[j, c, k] * powers[1, k] - taylor[e, c, k] * powers[0, k]
                for a in range(dim):
                    system[a, dim + c] += weight * z[0, a] * jump
            for a in range(dim):
                for b in range(dim):
                    system[a, b] += weight * z[0, a] * z[0, b]
        for pivot in range(dim):
            per_pivot = 1 / (system[pivot, pivot] + 1e-3)  # no slope where no neighbour tells
            for b in range(dim + components):
                system[pivot, b] *= per_pivot
            for a in range(dim):
                factor = 0.0 if a == pivot else system[a, pivot]
                for b in range(dim + components):
                    system[a, b] -= factor * system[pivot, b]
        for c in range(components):
            for s in range(sdim):
                out[e, c, s] = 0.0
                for a in range(dim):
                    slope = taylor[e, c, 1 + a] if len(exponents) > 1 else 0.0
                    out[e, c, s] += (slope + system[a, dim + c]) * inverse[e, a, s]
