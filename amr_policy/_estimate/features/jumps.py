"""How much an element's polynomial disagrees with its neighbours'.

Both polynomials are restricted to the line through the two centres, and every derivative
k = 0..p is compared where the line leaves the element. For a smooth field the mismatch in the
p-th derivative measures the (p+1)-th, which sets the error. Being taken along a line and in units
of the element's own extent, the mismatches hold on stretched elements and in any frame.
"""

from typing import NamedTuple

import numpy as np

from amr_policy._mesh.adjacency import Adjacency
from amr_policy._mesh.reference import recurrence
from amr_policy._support.kernels import inline, kernel, larger, scratch, sized, smaller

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
_MEANS = sum(1 << k for k in (MEAN, VALUE, SLOPE, BELOW_TOP, TOP_MEAN, OWN_TOP, OTHER_TOP))
_MEANS += sum(1 << k for k in (OTHER_SLOPE, STEP, RISE, OTHER_RISE))


class Polynomials(NamedTuple):
    """A row per element and ghost. Values count in `unit`, and distances in `length`."""

    centre: np.ndarray
    inverse: np.ndarray
    taylor: np.ndarray
    unit: float
    length: float


# The kernel works on _W elements at once, one in each SIMD lane, and on one neighbour of each.
# Its scratch arrays have a row of _W numbers for each quantity: row k of x starts at x[k * _W].
_W = 64

# Rows that describe the line from an element's centre (t = 0) to its neighbour's (t = 1).
_LINE = 7
(
    _OWN_Z,  # its squared length in the element's coordinates
    _OTHER_Z,  # in the neighbour's
    _LENGTH,  # and in space
    _RATIO,  # the element's extent along it over the neighbour's
    _MEET,  # t at the face
    _BACK,  # that, from the neighbour's centre
    _WEIGHT,  # the small neighbours on a hanging face count as one together; 0 for no neighbour
) = range(0, _LINE * _W, _W)

# Rows of squares along that line, summed over components. See the columns of the same names.
_PAIR = 7
_TOTAL, _STEP, _OWN_TOP, _OTHER_TOP, _OTHER_SLOPE, _RISE, _OTHER_RISE = range(0, _PAIR * _W, _W)

_LANES, _LINES, _PAIRS, _COLUMNS = sized(_W), sized(_LINE), sized(_PAIR), sized(COLUMNS)
_THREE, _NINE = sized(3), sized(9)


def measure_jumps(
    start: int, stop: int, links: Adjacency, field: Polynomials, order: int
) -> np.ndarray:
    """(stop - start, COLUMNS) float32."""
    out = np.empty((stop - start, COLUMNS), np.float32)
    _, dim, sdim = field.inverse.shape
    # Elements that have equally many neighbours go together, so that no lane idles.
    degrees = np.minimum(np.diff(links.starts[start : stop + 1]), 255).astype(np.uint8)
    elements = np.argsort(degrees, kind="stable") + start
    sizes = sized(dim), sized(sdim), sized(order + 1), sized(field.taylor.shape[2])
    _measure(start, elements, links, field, recurrence(dim, order), out.reshape(-1), *sizes)
    return out


@kernel
def _measure(
    start: int,
    elements: np.ndarray,
    links: Adjacency,
    field: Polynomials,
    table: np.ndarray,
    out: np.ndarray,
    dims: tuple[int, ...],
    sdims: tuple[int, ...],
    degrees: tuple[int, ...],
    terms: tuple[int, ...],
) -> None:
    centre, inverse, taylor = field.centre, field.inverse.ravel(), field.taylor.ravel()
    unit, length, components = field.unit, field.length, field.taylor.shape[1]
    dim, sdim, p = len(dims), len(sdims), len(degrees) - 1
    own, other = np.empty(_W, np.uint64), np.empty(_W, np.uint64)
    own_inverse, other_inverse = scratch(_NINE, _LANES), scratch(_NINE, _LANES)
    gap, turned = scratch(_THREE, _LANES), scratch(_THREE, _LANES)
    own_z, other_z = scratch(_THREE, _LANES), scratch(_THREE, _LANES)
    own_terms, other_terms = scratch(terms, _LANES), scratch(terms, _LANES)
    own_powers, other_powers = scratch(terms, _LANES), scratch(terms, _LANES)
    a, b, jump = scratch(degrees, _LANES), scratch(degrees, _LANES), scratch(degrees, _LANES)
    line, pair, sums = scratch(_LINES, _LANES), scratch(_PAIRS, _LANES), scratch(_COLUMNS, _LANES)
    side, spread = scratch(_THREE, _LANES), scratch(_NINE, _LANES)
    for first in range(0, len(elements), _W):
        used, slots = min(_W, len(elements) - first), 0
        for lane in range(_W):
            e = elements[first + min(lane, used - 1)]
            own[lane], slots = e, max(slots, links.starts[e + 1] - links.starts[e])
        _gather_frames(inverse, own, dim, sdim, own_inverse)
        _reset(sums, side, spread)
        for slot in range(slots):
            _gaps(links, centre, own, slot, sdim, other, gap, turned)
            _gather_frames(inverse, other, dim, sdim, other_inverse)
            _local(own_inverse, gap, dim, sdim, own_z, line, _OWN_Z)
            _local(other_inverse, turned, dim, sdim, other_z, line, _OTHER_Z)
            _describe(gap, dim, sdim, line)
            _powers(own_z, table, len(terms), own_powers)
            _powers(other_z, table, len(terms), other_powers)
            _clear(pair, _PAIR)
            _clear(jump, p + 1)
            for c in range(components):
                if slot == 0 or components > 1:
                    _gather_terms(taylor, own, c, components, len(terms), own_terms)
                _gather_terms(taylor, other, c, components, len(terms), other_terms)
                _along(own_terms, own_powers, table, len(terms), p, 1 / unit, a)
                _along(other_terms, other_powers, table, len(terms), p, 1 / unit, b)
                _compare(own_terms, other_terms, a, b, line, 1 / unit, p, pair, jump)
            _rescale(line, p, pair, jump)
            _add(sums, line, pair, jump, p)
            _add_direction(side, spread, own_z, line, pair, dim)
        _finish(sums, side, spread, length, dim)
        for lane in range(used):
            row = (own[lane] - np.uint64(start)) * np.uint64(COLUMNS)
            for k in range(COLUMNS):
                out[row + np.uint64(k)] = sums[k * _W + lane]


@inline
def _clear(rows: np.ndarray, count: int) -> None:
    for at in range(count * _W):
        rows[at] = 0.0


@inline
def _reset(sums: np.ndarray, side: np.ndarray, spread: np.ndarray) -> None:
    _clear(sums, COLUMNS)
    _clear(side, 3)
    _clear(spread, 9)
    for k in SMALLEST, TOP_SMALLEST, RISE_SMALLEST, LARGEST_NEIGHBOUR:
        for lane in range(_W):
            sums[k * _W + lane] = np.inf


@inline
def _gather_frames(
    inverse: np.ndarray, elements: np.ndarray, dim: int, sdim: int, out: np.ndarray
) -> None:
    for lane in range(_W):
        first = elements[lane] * np.uint64(dim * sdim)
        for axis in range(dim):
            for s in range(sdim):
                out[(3 * axis + s) * _W + lane] = inverse[first + np.uint64(axis * sdim + s)]


@inline
def _gather_terms(
    taylor: np.ndarray, elements: np.ndarray, c: int, components: int, terms: int, out: np.ndarray
) -> None:
    for lane in range(_W):
        first = (elements[lane] * np.uint64(components) + np.uint64(c)) * np.uint64(terms)
        for m in range(terms):
            out[m * _W + lane] = taylor[first + np.uint64(m)]


@inline
def _gaps(
    links: Adjacency,
    centre: np.ndarray,
    own: np.ndarray,
    slot: int,
    sdim: int,
    other: np.ndarray,
    gap: np.ndarray,
    turned: np.ndarray,
) -> None:
    """The vector to the neighbour's centre, as the element sees it and as the neighbour does.

    An element that has no more neighbours gets itself, and so a gap of zero.
    """
    starts, neighbours, seam, rotation, shift = links
    for lane in range(_W):
        i = own[lane]
        entry, j, motion = starts[i] + slot, i, 0
        if entry < starts[i + np.uint64(1)]:
            j, motion = np.uint64(neighbours[np.uint64(entry)]), seam[np.uint64(entry)]
        other[lane] = j
        for s in range(sdim):
            gap[s * _W + lane] = turned[s * _W + lane] = centre[j, s] - centre[i, s]
        if motion:
            for s in range(sdim):
                gap[s * _W + lane] = shift[motion, s] - centre[i, s]
                for t in range(sdim):
                    gap[s * _W + lane] += rotation[motion, s, t] * centre[j, t]
            for s in range(sdim):
                turned[s * _W + lane] = 0.0
                for t in range(sdim):
                    turned[s * _W + lane] += rotation[motion, t, s] * gap[t * _W + lane]


@inline
def _local(
    inverse: np.ndarray,
    x: np.ndarray,
    dim: int,
    sdim: int,
    z: np.ndarray,
    line: np.ndarray,
    row: int,
) -> None:
    """Vectors in the elements' coordinates, and their squared length there."""
    for lane in range(_W):
        square = 0.0
        for axis in range(dim):
            total = 0.0
            for s in range(sdim):
                total += inverse[(3 * axis + s) * _W + lane] * x[s * _W + lane]
            z[axis * _W + lane] = total
            square += total * total
        line[row + lane] = square


@inline
def _describe(gap: np.ndarray, dim: int, sdim: int, line: np.ndarray) -> None:
    for lane in range(_W):
        own, other, length = line[_OWN_Z + lane], line[_OTHER_Z + lane], 0.0
        for s in range(sdim):
            length += gap[s * _W + lane] ** 2
        apart = (own > 0) & (other > 0)  # else there is no neighbour, or it is the element itself
        own, other, length = (
            own if apart else 1.0,
            other if apart else 1.0,
            length if apart else 1.0,
        )
        ratio, weight = np.sqrt(other / own), 1.0 if apart else 0.0
        meet = ratio / (1 + ratio)
        for _ in range(dim - 1):
            weight *= min(1.0, 1 / ratio)
        line[_OWN_Z + lane], line[_LENGTH + lane], line[_RATIO + lane] = own, length, ratio
        line[_MEET + lane], line[_BACK + lane], line[_WEIGHT + lane] = meet, meet - 1, weight


@inline
def _powers(z: np.ndarray, table: np.ndarray, terms: int, out: np.ndarray) -> None:
    """The monomials at z."""
    for lane in range(_W):
        out[lane] = 1.0
    for m in range(1, terms):
        lower, axis = table[m, 0] * _W, table[m, 1] * _W
        for lane in range(_W):
            out[m * _W + lane] = out[lower + lane] * z[axis + lane]


@inline
def _along(
    coefficients: np.ndarray,
    powers: np.ndarray,
    table: np.ndarray,
    terms: int,
    p: int,
    per_unit: float,
    out: np.ndarray,
) -> None:
    """Row k: the coefficient of t^k in the polynomial at t z, less its value at the centre."""
    _clear(out, p + 1)
    for m in range(1, terms):
        row = table[m, 2] * _W
        for lane in range(_W):
            out[row + lane] += coefficients[m * _W + lane] * per_unit * powers[m * _W + lane]


@inline
def _shift(polynomial: np.ndarray, p: int, line: np.ndarray, row: int) -> None:
    """Re-expand polynomials of one variable about this row's t."""
    for low in range(p):
        for k in range(p - 1, low - 1, -1):
            for lane in range(_W):
                polynomial[k * _W + lane] += line[row + lane] * polynomial[(k + 1) * _W + lane]


@inline
def _compare(
    own_terms: np.ndarray,
    other_terms: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    line: np.ndarray,
    per_unit: float,
    p: int,
    pair: np.ndarray,
    jump: np.ndarray,
) -> None:
    """Add one component to `pair`, and to row k of `jump` its mismatch in the k-th derivative."""
    for lane in range(_W):
        pair[_OWN_TOP + lane] += a[p * _W + lane] ** 2
        pair[_OTHER_TOP + lane] += b[p * _W + lane] ** 2
        pair[_OTHER_SLOPE + lane] += b[min(p, 1) * _W + lane] ** 2
    _shift(a, p, line, _MEET)
    _shift(b, p, line, _BACK)
    for lane in range(_W):
        difference = (other_terms[lane] - own_terms[lane]) * per_unit
        pair[_STEP + lane] += difference**2
        pair[_RISE + lane] += a[lane] ** 2
        pair[_OTHER_RISE + lane] += b[lane] ** 2
        b[lane] += difference
    for at in range((p + 1) * _W):
        jump[at] += (a[at] - b[at]) ** 2


@inline
def _rescale(line: np.ndarray, p: int, pair: np.ndarray, jump: np.ndarray) -> None:
    """The mismatch grows with the distance between the centres, and below the top degree it is
    mostly the larger element's error: scale both back to this element's size."""
    for lane in range(_W):
        half = 0.25 / line[_OWN_Z + lane]  # (half the own extent)^2, in t
        near, reach, top, total = 4 * line[_MEET + lane] ** 2, 1.0, 1.0, 0.0
        for k in range(p + 1):
            scaled = jump[k * _W + lane] * (reach * (near if k == p else min(near, 1.0) ** 2))
            jump[k * _W + lane], total, top, reach = scaled, total + scaled, reach, reach * half
        pair[_TOTAL + lane] = total
        pair[_OWN_TOP + lane] *= top
        pair[_OTHER_TOP + lane] *= top
        pair[_OTHER_SLOPE + lane] *= half


@inline
def _sum(sums: np.ndarray, column: int, weight: float, lane: int, value: float) -> None:
    sums[column * _W + lane] += weight * value


@inline
def _most(sums: np.ndarray, column: int, weight: float, lane: int, value: float) -> None:
    sums[column * _W + lane] = larger(sums[column * _W + lane], value if weight > 0 else 0.0)


@inline
def _least(sums: np.ndarray, column: int, weight: float, lane: int, value: float) -> None:
    sums[column * _W + lane] = smaller(sums[column * _W + lane], value if weight > 0 else np.inf)


@inline
def _add(sums: np.ndarray, line: np.ndarray, pair: np.ndarray, jump: np.ndarray, p: int) -> None:
    for lane in range(_W):
        weight, total, top = line[_WEIGHT + lane], pair[_TOTAL + lane], jump[p * _W + lane]
        rough, step, ratio = weight * total, pair[_STEP + lane], line[_RATIO + lane]
        rise, other_rise = pair[_RISE + lane], pair[_OTHER_RISE + lane]
        own_top, other_top = pair[_OWN_TOP + lane], pair[_OTHER_TOP + lane]
        _sum(sums, FACES, weight, lane, 1.0)
        _sum(sums, MEAN, weight, lane, total)
        _sum(sums, VALUE, weight, lane, jump[lane])
        _sum(sums, SLOPE, weight, lane, jump[min(p, 1) * _W + lane])
        _sum(sums, BELOW_TOP, weight, lane, jump[max(p - 1, 0) * _W + lane])
        _sum(sums, TOP_MEAN, weight, lane, top)
        _sum(sums, OWN_TOP, weight, lane, own_top)
        _sum(sums, OTHER_TOP, weight, lane, other_top)
        _sum(sums, OTHER_SLOPE, weight, lane, pair[_OTHER_SLOPE + lane])
        _sum(sums, STEP, weight, lane, step)
        _sum(sums, RISE, weight, lane, rise)
        _sum(sums, OTHER_RISE, weight, lane, other_rise)
        _sum(sums, ROUGH_RISE, rough, lane, rise)
        _sum(sums, ROUGH_OTHER_RISE, rough, lane, other_rise)
        _sum(sums, ROUGH_OWN_TOP, rough, lane, own_top)
        _sum(sums, ROUGH_OTHER_TOP, rough, lane, other_top)
        _sum(sums, STIFFNESS, rough, lane, line[_OWN_Z + lane] / line[_LENGTH + lane])
        _most(sums, LARGEST, weight, lane, total)
        _least(sums, SMALLEST, weight, lane, total)
        _most(sums, TOP_LARGEST, weight, lane, top)
        _least(sums, TOP_SMALLEST, weight, lane, top)
        _most(sums, STEP_LARGEST, weight, lane, step)
        _most(sums, RISE_LARGEST, weight, lane, rise)
        _least(sums, RISE_SMALLEST, weight, lane, rise)
        _most(sums, OTHER_RISE_LARGEST, weight, lane, other_rise)
        _least(sums, LARGEST_NEIGHBOUR, weight, lane, ratio)  # both are inverted at the end
        _most(sums, SMALLEST_NEIGHBOUR, weight, lane, ratio)


@inline
def _add_direction(
    side: np.ndarray,
    spread: np.ndarray,
    z: np.ndarray,
    line: np.ndarray,
    pair: np.ndarray,
    dim: int,
) -> None:
    """With n the line's unit vector: side sums mismatch * n, and spread the lower half of n n^T."""
    for lane in range(_W):
        per_square = 1 / line[_OWN_Z + lane]
        weight = line[_WEIGHT + lane]
        rough = weight * pair[_TOTAL + lane] * np.sqrt(per_square)
        for axis in range(dim):
            along = z[axis * _W + lane]
            side[axis * _W + lane] += rough * along
            for other in range(dim):
                if other <= axis:
                    product = along * z[other * _W + lane]
                    spread[(3 * axis + other) * _W + lane] += weight * per_square * product


@inline
def _finish(
    sums: np.ndarray, side: np.ndarray, spread: np.ndarray, length: float, dim: int
) -> None:
    """Sums become means."""
    for lane in range(_W):
        faces, rough = sums[FACES * _W + lane], sums[MEAN * _W + lane]
        share = (faces > 0) / larger(faces, 1e-100)
        per_rough = (rough > 1e-100) / larger(rough, 1e-100)
        most = faces * 1e300  # a least value over no neighbours becomes zero
        for k in range(ROUGH_RISE):
            at = k * _W + lane
            sums[at] = sums[at] * share if _MEANS >> k & 1 else smaller(sums[at], most)
        for k in range(ROUGH_RISE, COVERAGE):
            sums[k * _W + lane] *= per_rough
        for k in range(LARGEST_NEIGHBOUR, STIFFNESS):
            sums[k * _W + lane] = 1 / (sums[k * _W + lane] if faces > 0 else 1.0)
        sums[STIFFNESS * _W + lane] *= length * length * per_rough
        sided = side[lane] ** 2 + side[_W + lane] ** 2 + side[2 * _W + lane] ** 2
        sums[SIDED * _W + lane] = sided * per_rough**2
        xx, xy, yy = spread[lane], spread[3 * _W + lane], spread[4 * _W + lane]
        xz, yz, zz = spread[6 * _W + lane], spread[7 * _W + lane], spread[8 * _W + lane]
        if dim == 1:
            coverage = 1.0 if faces > 0 else 0.0
        elif dim == 2:
            coverage = (xx * yy - xy**2) * (2 * share) ** 2
        else:
            minors = xx * (yy * zz - yz**2) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
            coverage = minors * (3 * share) ** 3
        sums[COVERAGE * _W + lane] = max(coverage, 0.0)
