"""Motion read from the solution's own change between two moments on one mesh.

A feature that has moved by d satisfies, with u the mean of the two fields and δ their difference,

    δ + d·∇u = 0        ∇δ + (∇∇u) d = 0.

The second tells the motion along a curved front. Each element sums these equations, over all
components, into normal equations A d = b, which are then averaged over its surroundings. The
derivatives take in the jumps to the neighbours, so a shock gets its true speed at any order.
What no d explains (waves that cross or part, a feature that grows) is taken to spread all ways.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from amr_policy._estimate.features.taylor import taylor_expansion
from amr_policy._mesh.adjacency import Adjacency, find_gaps
from amr_policy._mesh.function import Function
from amr_policy._mesh.reference import graded, recurrence
from amr_policy._mesh.snapshot import MeshSnapshot
from amr_policy._support.kernels import inline, lean_kernel, sized, stack
from amr_policy._support.lanes import WIDTH, Lanes, gather, if_positive, scatter
from amr_policy._tuning import (
    GRADIENT_WEIGHT,
    MOST_PULL,
    NEAR,
    PULL,
    PULL_OF_DOUBT,
    SLOPE_ROUNDS,
    WIDE,
)

_WIDEST = 10  # columns that are averaged at once: the moments in 3D


@dataclass(frozen=True)
class Change:
    """For each element, between the two moments."""

    displacement: np.ndarray  # (n, sdim)
    unexplained: np.ndarray  # (n,) the share of the squared change that it leaves
    reach: np.ndarray  # (n,) |δ| / |∇u|, how far the field has gone in whatever direction
    steepness: np.ndarray  # (n,) |∇u|²
    growth: float  # of the logarithm of ‖∇u‖ over the whole mesh, which no translation changes


def read_change(mesh: MeshSnapshot, pairs: list[tuple[Function, Function]], threads: int) -> Change:
    """From the mean and the difference of each field. Collective."""
    sdim, links = mesh.sdim, _without_turns(mesh.adjacency)
    # moments[e] = Σ r rᵀ over the equations r = (∇u, δ): A, -b, and the squared change. It is
    # symmetric, so only the entries `_at` its lower triangle are kept.
    moments = np.zeros((mesh.halo.rows, _at(sdim, sdim) + 1))
    sums = [_add_equations(mesh, links, *pair, threads, moments) for pair in pairs]
    rise, size = mesh.halo.team.sum(np.sum(sums, axis=0))
    near = _averaged(moments, mesh, links, NEAR)
    wide = _averaged(near.copy(), mesh, links, WIDE - NEAR)
    near, wide = near[: mesh.count], wide[: mesh.count]
    displacement, unexplained = np.zeros((mesh.count, sdim)), np.empty(mesh.count)
    for averaged, pull in (wide, PULL[1]), (near, PULL[0]):
        _solve(averaged, pull, displacement, unexplained, sized(sdim))
    steepness = near[:, [_at(s, s) for s in range(sdim)]].sum(axis=1)
    reach = np.sqrt(near[:, -1] / (steepness + 1e-300))
    return Change(displacement, unexplained, reach, steepness, float(rise / (size or 1.0)))


@inline
def _at(row: int, column: int) -> int:
    """Where an entry of a symmetric matrix is, in the rows of its lower triangle."""
    return row * (row + 1) // 2 + column if row > column else column * (column + 1) // 2 + row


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
    order, frames = mean.order, mesh.frames
    taylor = np.hstack([taylor_expansion(mesh, part, threads)[0] for part in (mean, difference)])
    mesh.halo.fill(taylor)
    components, sizes = mean.values.shape[1], (sized(mesh.dim), sized(mesh.sdim))

    def gradient(polynomials: np.ndarray, degree: int) -> np.ndarray:
        result = np.empty((mesh.halo.rows, polynomials.shape[1], mesh.sdim))
        table = recurrence(mesh.dim, degree)
        _gradients(links, frames.centre, frames.inverse, polynomials, table, result, *sizes)
        return result

    slopes = smooth = gradient(taylor, order)
    hessian = np.empty((0, 0, 0))
    if order < 2:  # the second derivatives lie in the differences between elements
        if mesh.dim == 3:  # they are noisy on tetrahedra
            parts = np.hsplit(slopes.reshape(len(slopes), 6 * components), components)
            smooth = np.hstack(
                [_averaged(part.copy(), mesh, links, SLOPE_ROUNDS) for part in parts]
            )
            smooth = smooth.reshape(slopes.shape)
        mesh.halo.fill(smooth)
        first = smooth[:, :components].reshape(mesh.halo.rows, components * mesh.sdim, 1).copy()
        hessian = gradient(first, 0)
    length = np.sqrt(GRADIENT_WEIGHT) * mesh.volume ** (1 / mesh.dim) / max(order - 1, 1)
    geometry = frames.inverse, frames.volume, length, _second_terms(mesh.dim)
    return np.array(_add_moments(taylor, slopes, smooth, hessian, *geometry, moments, *sizes))


@cache
def _second_terms(dim: int) -> np.ndarray:
    """(dim, dim): which Taylor coefficient gives each second derivative."""
    index = {tuple(power): k for k, power in enumerate(graded(dim, 2))}
    axes = np.eye(dim, dtype=int)
    return np.array([[index[tuple(a + b)] for b in axes] for a in axes])


@lean_kernel
def _add_moments(
    taylor: np.ndarray,
    slopes: np.ndarray,
    smooth: np.ndarray,
    hessian: np.ndarray,
    inverse: np.ndarray,
    volume: np.ndarray,
    length: np.ndarray,
    second: np.ndarray,
    moments: np.ndarray,
    dims: tuple[int, ...],
    sdims: tuple[int, ...],
) -> tuple[float, float]:
    """The components of u come before those of δ. An empty `hessian` is taken from `taylor`."""
    dim, sdim, components = len(dims), len(sdims), taylor.shape[1] // 2
    r, rise, size = stack(np.float64, 4), 0.0, 0.0
    for e in range(len(length)):
        for c in range(components):
            for s in range(sdim):
                r[s] = slopes[e, c, s]
                rise += r[s] * slopes[e, components + c, s] * volume[e]
                size += r[s] * r[s] * volume[e]
            r[sdim] = taylor[e, components + c, 0]
            _add_square(r, 1.0, sdim, moments, e)
            for s in range(sdim):
                for t in range(sdim):
                    r[t] = hessian[e, c * sdim + s, t] if len(hessian) else 0.0
                for a in range(0 if len(hessian) else dim):
                    for b in range(dim):
                        part = inverse[e, a, s] * taylor[e, c, second[a, b]] * (1 + (a == b))
                        for t in range(sdim):
                            r[t] += part * inverse[e, b, t]
                r[sdim] = smooth[e, components + c, s]
                _add_square(r, length[e], sdim, moments, e)
    return rise, size


@inline
def _add_square(r: np.ndarray, factor: float, sdim: int, moments: np.ndarray, e: int) -> None:
    for s in range(sdim + 1):
        for t in range(s + 1):
            moments[e, _at(s, t)] += (factor * r[s]) * (factor * r[t])


def _averaged(now: np.ndarray, mesh: MeshSnapshot, links: Adjacency, rounds: int) -> np.ndarray:
    """The rows, averaged with their neighbours' so many times. It overwrites `now`."""
    then = np.empty_like(now)
    for _ in range(rounds):
        mesh.halo.fill(now)
        _average(links.starts, links.neighbours, now, then, sized(now.shape[1]))
        now, then = then, now
    return now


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


@lean_kernel
def _solve(
    moments: np.ndarray,
    pull: float,
    displacement: np.ndarray,
    unexplained: np.ndarray,
    sdims: tuple[int, ...],
) -> None:
    """d = (A² + ε²)⁻¹ (A b + ε² prior), in place of the prior; A's large eigenvalues scaled to 1.

    That keeps the motion across a front whole, and takes the prior for one that the equations
    hardly tell. The more is left unexplained, the less they tell, and the larger is ε.
    """
    n, m = len(sdims), len(sdims) + 1
    system, scaled = stack(np.float64, 12), stack(np.float64, 12)
    for e in range(len(moments)):
        trace = square = doubt = 0.0
        for s in range(n):
            trace += moments[e, _at(s, s)]
        for k in range(n * m):
            scaled[k] = moments[e, _at(k // m, k % m)] / (trace + 1e-300)
            square += scaled[k] ** 2 if k % m < n else 0.0
        for _ in range(2):
            damping = (min(pull + PULL_OF_DOUBT * doubt, MOST_PULL) * max(square, 1 / n)) ** 2
            for s in range(n):
                for t in range(m):
                    system[s * m + t] = 0.0
                    for k in range(n):
                        system[s * m + t] += scaled[s * m + k] * scaled[k * m + t]
                system[s * m + s] += damping
                system[s * m + n] = damping * displacement[e, s] - system[s * m + n]
            _eliminate(system, n, m, 0.0)
            left = moments[e, _at(n, n)]
            for s in range(n):
                left += 2 * moments[e, _at(s, n)] * system[s * m + n]
                for t in range(n):
                    left += moments[e, _at(s, t)] * system[s * m + n] * system[t * m + n]
            doubt = min(max(left / (moments[e, _at(n, n)] + 1e-300), 0.0), 1.0)
        unexplained[e] = doubt
        for s in range(n):
            displacement[e, s] = system[s * m + n]


@lean_kernel
def _average(
    starts: np.ndarray,
    neighbours: np.ndarray,
    now: np.ndarray,
    then: np.ndarray,
    columns: tuple[int, ...],
) -> None:
    """The number of `columns` is known, so that a row's sums stay in registers."""
    total = stack(np.float64, _WIDEST)
    for e in range(len(starts) - 1):
        for k in range(len(columns)):
            total[k] = now[e, k]
        for entry in range(starts[e], starts[e + 1]):
            other = np.uint64(neighbours[np.uint64(entry)])
            for k in range(len(columns)):
                total[k] += now[other, k]
        share = 1 / (1 + starts[e + 1] - starts[e])
        for k in range(len(columns)):
            then[e, k] = total[k] * share


@lean_kernel
def _gradients(
    links: Adjacency,
    centre: np.ndarray,
    inverse: np.ndarray,
    taylor: np.ndarray,
    table: np.ndarray,
    out: np.ndarray,
    dims: tuple[int, ...],
    sdims: tuple[int, ...],
) -> None:
    """The polynomial's slope at the centre, plus the slope that best fits its share of the jumps.

    Each jump is taken where the line between two centres crosses their face, and is divided
    between the elements as that line is.
    """
    dim, sdim, components, terms = len(dims), len(sdims), taylor.shape[1], len(table)
    count, width = len(links.starts) - 1, dim + components
    own, other, own_centre = stack(np.uint64, WIDTH), stack(np.uint64, WIDTH), stack(Lanes, 3)
    gap, turned, z, w = stack(Lanes, 3), stack(Lanes, 3), stack(Lanes, 3), stack(Lanes, 3)
    own_powers, other_powers = stack(Lanes, terms), stack(Lanes, terms)
    system = stack(Lanes, dim * width)  # normal equations in the element's coordinates
    own_powers[0] = other_powers[0] = 1.0
    for first in range(0, count, WIDTH):
        slots = 0
        for lane in range(WIDTH):  # lanes that are left over repeat the last element
            own[lane] = e = min(first + lane, count - 1)
            slots = max(slots, links.starts[e + 1] - links.starts[e])
        for s in range(sdim):
            own_centre[s] = gather(centre, own, s)
        for k in range(dim * width):
            system[k] = 0.0
        for slot in range(slots):
            find_gaps(links, centre, own, own_centre, slot, sdim, other, gap, turned)
            own_square = other_square = 0.0
            for a in range(dim):
                z[a] = w[a] = 0.0
                for s in range(sdim):
                    z[a] += gather(inverse, own, a * sdim + s) * gap[s]
                    w[a] += gather(inverse, other, a * sdim + s) * turned[s]
                own_square, other_square = own_square + z[a] ** 2, other_square + w[a] ** 2
            apart = min(own_square, other_square)
            ratio = if_positive(apart, math.sqrt(own_square / other_square), 1.0)
            meet, weight = 1 / (1 + ratio), if_positive(apart, 1 / own_square, 0.0)
            for _ in range(dim - 1):
                weight *= min(ratio, 1.0)
            for m in range(1, terms):
                own_powers[m] = own_powers[table[m, 0]] * meet * z[table[m, 1]]
                other_powers[m] = other_powers[table[m, 0]] * (meet - 1) * w[table[m, 1]]
            for c in range(components):
                jump = 0.0
                for m in range(terms):
                    theirs = gather(taylor, other, c * terms + m) * other_powers[m]
                    jump += theirs - gather(taylor, own, c * terms + m) * own_powers[m]
                for a in range(dim):
                    system[a * width + dim + c] += weight * z[a] * jump
            for a in range(dim):
                for b in range(dim):
                    system[a * width + b] += weight * z[a] * z[b]
        _eliminate(system, dim, width, 1e-3)  # no slope where no neighbour tells
        for c in range(components):
            for s in range(sdim):
                total = 0.0
                for a in range(dim):
                    slope = gather(taylor, own, c * terms + 1 + a) if terms > 1 else 0.0
                    total += (slope + system[a * width + dim + c]) * gather(
                        inverse, own, a * sdim + s
                    )
                scatter(out, own, c * sdim + s, total)
