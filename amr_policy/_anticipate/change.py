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
from amr_policy._support.kernels import inline, kernel, scratch, sized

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
    growth: float  # of the logarithm of ‖∇u‖ over the whole mesh, which no translation changes


def read_change(mesh: MeshSnapshot, pairs: list[tuple[Function, Function]], threads: int) -> Change:
    """From the mean and the difference of each field. Collective."""
    sdim, links = mesh.sdim, _without_turns(mesh.adjacency)
    # moments[e] = Σ r rᵀ over the equations r = (∇u, δ): A, -b, and the squared change.
    moments = np.zeros((mesh.halo.rows, sdim + 1, sdim + 1))
    sums = [_add_equations(mesh, links, *pair, threads, moments) for pair in pairs]
    rise, size = mesh.halo.team.sum(np.sum(sums, axis=0))
    near = _averaged(moments, mesh, links, _NEAR)
    wide = _averaged(near, mesh, links, _WIDE - _NEAR)
    near, wide = near[: mesh.count], wide[: mesh.count]
    displacement, unexplained = np.zeros((mesh.count, sdim)), np.empty(mesh.count)
    for averaged, pull in (wide, _PULL[1]), (near, _PULL[0]):
        _solve(averaged, pull, displacement, unexplained, sized(sdim), sized(sdim + 1))
    steepness = np.einsum("ess->e", near[:, :sdim, :sdim])
    reach = np.sqrt(near[:, sdim, sdim] / (steepness + 1e-300))
    return Change(displacement, unexplained, reach, float(rise / (size or 1.0)))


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
) -> np.ndarray:
    """Returns ∫ ∇u·∇δ and ∫ ∇u·∇u on this rank."""
    order, frames, count = mean.order, mesh.frames, mesh.count
    taylor = np.hstack([taylor_expansion(mesh, part, threads)[0] for part in (mean, difference)])
    mesh.halo.fill(taylor)
    components = mean.values.shape[1]

    def gradient(polynomials: np.ndarray, degree: int) -> np.ndarray:
        result = np.empty((mesh.halo.rows, polynomials.shape[1], mesh.sdim))
        exponents, sizes = graded(mesh.dim, degree), (sized(mesh.dim), sized(mesh.sdim))
        _gradients(links, frames.centre, frames.inverse, polynomials, exponents, result, *sizes)
        return result

    slopes = gradient(taylor, order)
    steep, steeper = slopes[:count, :components], slopes[:count, components:]
    sums = [np.einsum("ecs,ecs,e->", steep, other, mesh.volume) for other in (steeper, steep)]
    values = np.concatenate([steep, taylor[:count, components:, :1]], axis=2)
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
    return np.array(sums)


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


@inline
def _eliminate(system: np.ndarray, rows: int, columns: int, damping: float) -> None:
    """Gauss-Jordan on a flat table of a positive matrix and then its right sides."""
    for pivot in range(rows):
        per_pivot = 1 / (system[pivot * columns + pivot] + damping)
        for b in range(columns):
            system[pivot * columns + b] *= per_pivot
        for a in range(rows):
            factor = 0.0 if a == pivot else system[a * columns + pivot]
            for b in range(columns):
                system[a * columns + b] -= factor * system[pivot * columns + b]


@kernel
def _solve(
    moments: np.ndarray,
    pull: float,
    displacement: np.ndarray,
    unexplained: np.ndarray,
    sdims: tuple[int, ...],
    columns: tuple[int, ...],
) -> None:
    """d = (A² + ε²)⁻¹ (A b + ε² prior), in place of the prior; A's large eigenvalues scaled to 1.

    That keeps the motion across a front whole, and takes the prior for one that the equations
    hardly tell. The more is left unexplained, the less they tell, and the larger is ε.
    """
    n, m = len(sdims), len(columns)
    system, scaled = scratch(sdims, columns), scratch(sdims, columns)
    for e in range(len(moments)):
        trace = square = doubt = 0.0
        for s in range(n):
            trace += moments[e, s, s]
        for k in range(n * m):
            scaled[k] = moments[e, k // m, k % m] / (trace + 1e-300)
            square += scaled[k] ** 2 if k % m < n else 0.0
        for _ in range(2):
            damping = (min(pull + _DOUBT * doubt, 0.3) * max(square, 1 / n)) ** 2
            for s in range(n):
                for t in range(m):
                    system[s * m + t] = 0.0
                    for k in range(n):
                        system[s * m + t] += scaled[s * m + k] * scaled[k * m + t]
                system[s * m + s] += damping
                system[s * m + n] = damping * displacement[e, s] - system[s * m + n]
            _eliminate(system, n, m, 0.0)
            left = moments[e, n, n]
            for s in range(n):
                left += 2 * moments[e, s, n] * system[s * m + n]
                for t in range(n):
                    left += moments[e, s, t] * system[s * m + n] * system[t * m + n]
            doubt = min(max(left / (moments[e, n, n] + 1e-300), 0.0), 1.0)
        unexplained[e] = doubt
        for s in range(n):
            displacement[e, s] = system[s * m + n]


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
    dims: tuple[int, ...],
    sdims: tuple[int, ...],
) -> None:
    """The polynomial's slope at the centre, plus the slope that best fits its share of the jumps.

    Each jump is taken where the line between two centres crosses their face, and is divided
    between the elements as that line is.
    """
    starts, neighbours, seam, _, shift = links
    dim, sdim, components = len(dims), len(sdims), taylor.shape[1]
    z, powers = np.empty((2, dim)), np.empty((2, len(exponents)))
    system = np.empty((dim, dim + components))  # normal equations in the element's coordinates
    flat = system.reshape(-1)
    for e in range(len(starts) - 1):
        flat[:] = 0.0
        for entry in range(starts[e], starts[e + 1]):
            j, own, other = neighbours[entry], 0.0, 0.0
            for a in range(dim):
                z[0, a] = z[1, a] = 0.0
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
        _eliminate(flat, dim, dim + components, 1e-3)  # no slope where no neighbour tells
        for c in range(components):
            for s in range(sdim):
                out[e, c, s] = 0.0
                for a in range(dim):
                    slope = taylor[e, c, 1 + a] if len(exponents) > 1 else 0.0
                    out[e, c, s] += (slope + system[a, dim + c]) * inverse[e, a, s]
