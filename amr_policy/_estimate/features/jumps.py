"""How much an element's polynomial disagrees with its neighbours'.

Both polynomials are restricted to the line through the two centres, and every derivative
k = 0..p is compared where the line leaves the element. For a smooth field the mismatch in the
p-th derivative measures the (p+1)-th, which sets the error. Being taken along a line and in units
of the element's own extent, the mismatches hold on stretched elements and in any frame.
"""

from typing import NamedTuple

import numpy as np

from amr_policy._mesh.adjacency import Adjacency
from amr_policy._support.kernels import inline, kernel, scratch, sized

# Columns of the result. Those before COVERAGE are squares, in the field's units.
COLUMNS = 29
(
    MEAN,  # of the mismatch summed over k, over the neighbours
    LARGEST,
    SMALLEST,
    VALUE,  # mean mismatch for k = 0
    SLOPE,  # k = 1
    BELOW_TOP,  # k = p - 1
    TOP_MEAN,  # k = p
    TOP_LARGEST,
    TOP_SMALLEST,
    OWN_TOP,  # the element's own p-th derivative along those lines
    OTHER_TOP,  # its neighbours'
    OTHER_SLOPE,
    STEP,  # the difference of the centre values
    STEP_LARGEST,
    RISE,  # the element's own change from its centre to the face
    RISE_LARGEST,
    RISE_SMALLEST,
    OTHER_RISE,  # its neighbours', to the same face
    OTHER_RISE_LARGEST,
    ROUGH_RISE,  # four of the above again, averaged with the mismatch as the weight
    ROUGH_OTHER_RISE,
    ROUGH_OWN_TOP,
    ROUGH_OTHER_TOP,
    COVERAGE,  # 1 if the neighbours lie evenly in all directions, 0 if one direction is unseen
    SIDED,  # 1 if all the mismatch is on one side, 0 if it is balanced
    FACES,  # faces that have a neighbour
    LARGEST_NEIGHBOUR,  # its extent along the line, over the element's own
    SMALLEST_NEIGHBOUR,
    STIFFNESS,  # mismatch-weighted mean of 1 / extent^2: turns an L2 error into an H1 error
) = range(COLUMNS)


@inline
def _along(
    taylor: np.ndarray, e: int, c: int, z: np.ndarray, dim: int, p: int, out: np.ndarray
) -> None:
    """out[k]: the coefficient of t^k in the polynomial at t z, by Horner's rule in each degree."""
    at = 0
    for k in range(p + 1):
        total, third = 0.0, 1.0
        for power in range(k + 1 if dim == 3 else 1):
            inner, second = 0.0, 1.0
            for _ in range(k - power + 1 if dim > 1 else 1):
                inner = inner * z[0] + taylor[e, c, at] * second
                second *= z[1]
                at += 1
            total += inner * third
            third *= z[2]
        if dim == 1:
            for _ in range(k):
                total *= z[0]
        out[k] = total


@inline
def _shift(line: np.ndarray, p: int, t: float) -> None:
    """Re-expand a polynomial of one variable about t."""
    for low in range(p):
        for k in range(p - 1, low - 1, -1):
            line[k] += t * line[k + 1]


class Polynomials(NamedTuple):
    """A row per element and ghost. Values count in `unit`, and distances in `length`."""

    centre: np.ndarray
    inverse: np.ndarray
    taylor: np.ndarray
    unit: float
    length: float


class _Line(NamedTuple):
    """From an element's centre (t = 0) to its neighbour's (t = 1)."""

    own_z: float  # its squared length in the element's coordinates
    length: float  # and in space
    ratio: float  # the element's extent along it over the neighbour's
    meet: float  # t at the face
    weight: float  # the small neighbours on a hanging face count as one together


class _Pair(NamedTuple):
    """Squares along a line, summed over components. See the columns of the same names."""

    total: float  # the mismatch, summed over k
    step: float
    own_top: float
    other_top: float
    other_slope: float
    rise: float
    other_rise: float


_THREE, _COLUMNS, _ONE = sized(3), sized(COLUMNS), sized(1)


@kernel
def measure_jumps(
    start: int,
    stop: int,
    links: Adjacency,
    field: Polynomials,
    out: np.ndarray,
    dims: tuple[int, ...],
    sdims: tuple[int, ...],
    terms: tuple[int, ...],
) -> None:
    """Fill out[start:stop]. The lengths of the tuples are dim, sdim and p + 1."""
    starts, neighbours, seam, rotation, shift = links
    centre, inverse, taylor, unit, length = field
    dim, sdim, p = len(dims), len(sdims), len(terms) - 1
    gap, turned = scratch(_THREE, _ONE), scratch(_THREE, _ONE)
    own_z, other_z, side = scratch(_THREE, _ONE), scratch(_THREE, _ONE), scratch(_THREE, _ONE)
    a, b, jump = scratch(terms, _ONE), scratch(terms, _ONE), scratch(terms, _ONE)
    sums, spread = scratch(_COLUMNS, _ONE), scratch(_THREE, _THREE)
    for element in range(start, stop):
        i = np.uint64(element)
        _reset(sums, side, spread)
        for entry in range(starts[i], starts[element + 1]):
            j, motion = np.uint64(neighbours[np.uint64(entry)]), seam[np.uint64(entry)]
            _gap(centre, i, j, rotation, shift, motion, sdim, gap, turned)
            own, other = (
                _local(inverse, i, gap, dim, sdim, own_z),
                _local(inverse, j, turned, dim, sdim, other_z),
            )
            if own > 0 and other > 0:  # else the element is its own periodic neighbour
                line = _line(own, other, gap, dim, sdim)
                pair = _compare(taylor, i, j, own_z, other_z, line, 1 / unit, dim, p, a, b, jump)
                _add(sums, line, pair, jump, p)
                _add_direction(side, spread, own_z, line, pair, dim)
        _finish(sums, side, spread, length, dim)
        for k in range(COLUMNS):
            out[i, k] = sums[k]


@inline
def _reset(sums: np.ndarray, side: np.ndarray, spread: np.ndarray) -> None:
    for k in range(COLUMNS):
        sums[k] = 0.0
    sums[SMALLEST] = sums[TOP_SMALLEST] = sums[RISE_SMALLEST] = sums[LARGEST_NEIGHBOUR] = np.inf
    for k in range(9):
        spread[k] = side[k % 3] = 0.0


@inline
def _gap(
    centre: np.ndarray,
    i: int,
    j: int,
    rotation: np.ndarray,
    shift: np.ndarray,
    motion: int,
    sdim: int,
    gap: np.ndarray,
    turned: np.ndarray,
) -> None:
    """The vector from centre i to centre j, as i sees it and, beyond a seam, as j does."""
    for s in range(sdim):
        gap[s] = turned[s] = centre[j, s] - centre[i, s]
    if motion:
        for s in range(sdim):
            gap[s] = shift[motion, s] - centre[i, s]
            for t in range(sdim):
                gap[s] += rotation[motion, s, t] * centre[j, t]
        for s in range(sdim):
            turned[s] = 0.0
            for t in range(sdim):
                turned[s] += rotation[motion, t, s] * gap[t]


@inline
def _local(inverse: np.ndarray, e: int, x: np.ndarray, dim: int, sdim: int, z: np.ndarray) -> float:
    """A vector in an element's coordinates; returns its squared length there."""
    square = z[0] = z[1] = z[2] = 0.0
    for axis in range(dim):
        for s in range(sdim):
            z[axis] += inverse[e, axis, s] * x[s]
        square += z[axis] * z[axis]
    return square


@inline
def _line(own: float, other: float, gap: np.ndarray, dim: int, sdim: int) -> _Line:
    ratio, length, weight = np.sqrt(other * (1 / own)), 0.0, 1.0
    meet = ratio / (1 + ratio)
    for s in range(sdim):
        length += gap[s] * gap[s]
    for _ in range(dim - 1):
        weight *= min(1.0, (1 - meet) / meet)
    return _Line(own, length, ratio, meet, weight)


@inline
def _compare(
    taylor: np.ndarray,
    i: int,
    j: int,
    own_z: np.ndarray,
    other_z: np.ndarray,
    line: _Line,
    per_unit: float,
    dim: int,
    p: int,
    a: np.ndarray,
    b: np.ndarray,
    jump: np.ndarray,
) -> _Pair:
    """Also fills jump[k], the squared mismatch in the k-th derivative."""
    for k in range(p + 1):
        jump[k] = 0.0
    step = own_top = other_top = other_slope = rise = other_rise = 0.0
    for c in range(taylor.shape[1]):
        _along(taylor, i, c, own_z, dim, p, a)
        _along(taylor, j, c, other_z, dim, p, b)
        difference = b[0] - a[0]
        a[0] = b[0] = 0.0
        step += (difference * per_unit) ** 2
        own_top += (a[p] * per_unit) ** 2
        other_top += (b[p] * per_unit) ** 2
        other_slope += (b[min(p, 1)] * per_unit) ** 2
        _shift(a, p, line.meet)
        _shift(b, p, line.meet - 1)
        rise += (a[0] * per_unit) ** 2
        other_rise += (b[0] * per_unit) ** 2
        b[0] += difference
        for k in range(p + 1):
            jump[k] += ((a[k] - b[k]) * per_unit) ** 2
    # The mismatch grows with the distance between the centres, and below the top degree it is
    # mostly the larger element's error: scale both back to this element's size.
    half = 0.25 * (1 / line.own_z)  # (half the own extent)^2, in t
    near, reach, total = 4 * line.meet * line.meet, 1.0, 0.0
    for k in range(p + 1):
        jump[k] *= reach * (near if k == p else min(near, 1.0) ** 2)
        total += jump[k]
        reach *= half
    for _ in range(p):
        own_top, other_top = own_top * half, other_top * half
    return _Pair(total, step, own_top, other_top, half * other_slope, rise, other_rise)


@inline
def _add(sums: np.ndarray, line: _Line, pair: _Pair, jump: np.ndarray, p: int) -> None:
    weight, rough = line.weight, line.weight * pair.total
    sums[FACES] += weight
    sums[MEAN] += rough
    sums[VALUE] += weight * jump[0]
    sums[SLOPE] += weight * jump[min(p, 1)]
    sums[BELOW_TOP] += weight * jump[max(p - 1, 0)]
    sums[TOP_MEAN] += weight * jump[p]
    sums[OWN_TOP] += weight * pair.own_top
    sums[OTHER_TOP] += weight * pair.other_top
    sums[OTHER_SLOPE] += weight * pair.other_slope
    sums[STEP] += weight * pair.step
    sums[RISE] += weight * pair.rise
    sums[OTHER_RISE] += weight * pair.other_rise
    sums[ROUGH_RISE] += rough * pair.rise
    sums[ROUGH_OTHER_RISE] += rough * pair.other_rise
    sums[ROUGH_OWN_TOP] += rough * pair.own_top
    sums[ROUGH_OTHER_TOP] += rough * pair.other_top
    sums[STIFFNESS] += rough * line.own_z / line.length
    sums[LARGEST], sums[SMALLEST] = max(sums[LARGEST], pair.total), min(sums[SMALLEST], pair.total)
    sums[TOP_LARGEST] = max(sums[TOP_LARGEST], jump[p])
    sums[TOP_SMALLEST] = min(sums[TOP_SMALLEST], jump[p])
    sums[STEP_LARGEST] = max(sums[STEP_LARGEST], pair.step)
    sums[RISE_LARGEST] = max(sums[RISE_LARGEST], pair.rise)
    sums[RISE_SMALLEST] = min(sums[RISE_SMALLEST], pair.rise)
    sums[OTHER_RISE_LARGEST] = max(sums[OTHER_RISE_LARGEST], pair.other_rise)
    sums[LARGEST_NEIGHBOUR] = min(sums[LARGEST_NEIGHBOUR], line.ratio)  # inverted at the end
    sums[SMALLEST_NEIGHBOUR] = max(sums[SMALLEST_NEIGHBOUR], line.ratio)


@inline
def _add_direction(
    side: np.ndarray, spread: np.ndarray, z: np.ndarray, line: _Line, pair: _Pair, dim: int
) -> None:
    """With n the line's unit vector: side sums mismatch * n, and spread the lower half of n n^T."""
    per_square = 1 / line.own_z
    for axis in range(dim):
        side[axis] += line.weight * pair.total * z[axis] * np.sqrt(per_square)
        for other in range(axis + 1):
            spread[3 * axis + other] += line.weight * per_square * z[axis] * z[other]


@inline
def _finish(
    sums: np.ndarray, side: np.ndarray, spread: np.ndarray, length: float, dim: int
) -> None:
    """Sums become means."""
    if sums[FACES] == 0:
        sums[SMALLEST] = sums[TOP_SMALLEST] = sums[RISE_SMALLEST] = 0.0
        sums[LARGEST_NEIGHBOUR] = sums[SMALLEST_NEIGHBOUR] = 1.0
        return
    share, per_rough = 1 / sums[FACES], 1 / sums[MEAN] if sums[MEAN] > 1e-100 else 0.0
    for k in MEAN, VALUE, SLOPE, BELOW_TOP, TOP_MEAN, OWN_TOP:
        sums[k] *= share
    for k in OTHER_TOP, OTHER_SLOPE, STEP, RISE, OTHER_RISE:
        sums[k] *= share
    for k in ROUGH_RISE, ROUGH_OTHER_RISE, ROUGH_OWN_TOP, ROUGH_OTHER_TOP:
        sums[k] *= per_rough
    sums[STIFFNESS] *= length * length * per_rough
    sums[SIDED] = (side[0] ** 2 + side[1] ** 2 + side[2] ** 2) * per_rough**2
    sums[LARGEST_NEIGHBOUR] = 1 / sums[LARGEST_NEIGHBOUR]
    sums[SMALLEST_NEIGHBOUR] = 1 / sums[SMALLEST_NEIGHBOUR]
    if dim == 1:
        coverage = 1.0
    elif dim == 2:
        coverage = (spread[0] * spread[4] - spread[3] ** 2) * (2 * share) ** 2
    else:
        coverage = (3 * share) ** 3 * (
            spread[0] * (spread[4] * spread[8] - spread[7] ** 2)
            - spread[3] * (spread[3] * spread[8] - spread[7] * spread[6])
            + spread[6] * (spread[3] * spread[7] - spread[4] * spread[6])
        )
    sums[COVERAGE] = max(coverage, 0.0)
