"""How much an element's polynomial disagrees with its neighbours'.

Both polynomials are restricted to the line through the two centres, and every derivative
k = 0..p is compared where the line leaves the element. For a smooth field the mismatch in the
p-th derivative measures the (p+1)-th, which sets the error. Being taken along a line and in units
of the element's own extent, the mismatches hold on stretched elements and in any frame.
"""

import numpy as np

from amr_policy._support.kernels import inline, kernel, scratch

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


@kernel
def measure_jumps(
    start: int,
    stop: int,
    starts: np.ndarray,
    neighbours: np.ndarray,
    seam: np.ndarray,
    rotation: np.ndarray,
    shift: np.ndarray,
    centre: np.ndarray,
    inverse: np.ndarray,
    taylor: np.ndarray,
    unit: float,
    length: float,
    out: np.ndarray,
    dims: tuple[int, ...],
    sdims: tuple[int, ...],
    terms: tuple[int, ...],
    three: tuple[int, ...],
) -> None:
    """Fill out[start:stop], with the field measured in `unit` and distances in `length`."""
    dim, sdim, p = len(dims), len(sdims), len(terms) - 1
    gap, turned = scratch(three, three), scratch(three, three)
    zi, zj, spread = scratch(three, three), scratch(three, three), scratch(three, three)
    a, b, jump = scratch(terms, three), scratch(terms, three), scratch(terms, three)
    side = scratch(three, three)
    per_unit = 1 / unit
    for element in range(start, stop):
        i = np.uint64(element)
        mean = value = slope = below = top = own_top = other_top = other_slope = step = 0.0
        largest = top_largest = widest = faces = stiffness = 0.0
        smallest = top_smallest = rise_smallest = narrowest = np.inf
        step_largest = rise = rise_largest = other_rise = other_rise_largest = 0.0
        rough_rise = rough_other_rise = rough_own_top = rough_other_top = 0.0
        for k in range(9):
            spread[k] = side[k] = 0.0
        for entry in range(starts[i], starts[element + 1]):
            j, motion = np.uint64(neighbours[np.uint64(entry)]), seam[np.uint64(entry)]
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
            ni = nj = distance = 0.0
            for axis in range(3):
                zi[axis] = zj[axis] = 0.0
            for axis in range(dim):
                for s in range(sdim):
                    zi[axis] += inverse[i, axis, s] * gap[s]
                    zj[axis] += inverse[j, axis, s] * turned[s]
                ni += zi[axis] * zi[axis]
                nj += zj[axis] * zj[axis]
            for s in range(sdim):
                distance += gap[s] * gap[s]
            if not (ni > 0 and nj > 0):  # an element that is its own periodic neighbour
                continue
            per_ni = 1 / ni
            ratio = np.sqrt(nj * per_ni)  # own extent along the line over the neighbour's
            meet = ratio / (1 + ratio)  # the face, with the centres at t = 0 and t = 1
            weight = 1.0  # the small neighbours on a hanging face count as one together
            for _ in range(dim - 1):
                weight *= min(1.0, (1 - meet) / meet)
            half = 0.25 * per_ni  # (half the own extent)^2, in t
            for k in range(p + 1):
                jump[k] = 0.0
            apart = a_top = b_top = b_slope = a_rise = b_rise = 0.0
            for c in range(taylor.shape[1]):
                _along(taylor, i, c, zi, dim, p, a)
                _along(taylor, j, c, zj, dim, p, b)
                difference = b[0] - a[0]
                a[0] = b[0] = 0.0
                apart += (difference * per_unit) ** 2
                a_top += (a[p] * per_unit) ** 2
                b_top += (b[p] * per_unit) ** 2
                b_slope += (b[min(p, 1)] * per_unit) ** 2
                _shift(a, p, meet)
                _shift(b, p, meet - 1)
                a_rise += (a[0] * per_unit) ** 2
                b_rise += (b[0] * per_unit) ** 2
                b[0] += difference
                for k in range(p + 1):
                    jump[k] += ((a[k] - b[k]) * per_unit) ** 2
            # The mismatch grows with the distance between the centres, and below the top degree
            # it is mostly the larger element's error: scale both back to this element's size.
            near, reach, total = 4 * meet * meet, 1.0, 0.0
            for k in range(p + 1):
                jump[k] *= reach * (near if k == p else min(near, 1.0) ** 2)
                total += jump[k]
                reach *= half
            for _ in range(p):
                a_top, b_top = a_top * half, b_top * half
            own_top += weight * a_top
            other_top += weight * b_top
            other_slope += weight * half * b_slope
            step += weight * apart
            rise += weight * a_rise
            other_rise += weight * b_rise
            step_largest, other_rise_largest = (
                max(step_largest, apart),
                max(other_rise_largest, b_rise),
            )
            rise_largest, rise_smallest = max(rise_largest, a_rise), min(rise_smallest, a_rise)
            rough = weight * total
            rough_rise += rough * a_rise
            rough_other_rise += rough * b_rise
            rough_own_top += rough * a_top
            rough_other_top += rough * b_top
            mean += rough
            value += weight * jump[0]
            slope += weight * jump[min(p, 1)]
            below += weight * jump[max(p - 1, 0)]
            top += weight * jump[p]
            largest, smallest = max(largest, total), min(smallest, total)
            top_largest, top_smallest = max(top_largest, jump[p]), min(top_smallest, jump[p])
            widest, narrowest = max(widest, ratio), min(narrowest, ratio)
            stiffness += rough * ni / distance
            faces += weight
            for axis in range(dim):
                side[axis] += rough * zi[axis] * np.sqrt(per_ni)
                for other in range(axis + 1):
                    spread[3 * axis + other] += weight * per_ni * zi[axis] * zi[other]
        if faces == 0:
            for k in range(COLUMNS):
                out[i, k] = 0.0
            out[i, LARGEST_NEIGHBOUR] = out[i, SMALLEST_NEIGHBOUR] = 1.0
            continue
        share = 1 / faces
        out[i, MEAN], out[i, LARGEST], out[i, SMALLEST] = mean * share, largest, smallest
        out[i, VALUE], out[i, SLOPE], out[i, BELOW_TOP] = (
            value * share,
            slope * share,
            below * share,
        )
        out[i, TOP_MEAN] = top * share
        out[i, TOP_LARGEST], out[i, TOP_SMALLEST] = top_largest, top_smallest
        out[i, OWN_TOP], out[i, OTHER_TOP] = own_top * share, other_top * share
        out[i, OTHER_SLOPE], out[i, STEP] = other_slope * share, step * share
        out[i, STEP_LARGEST], out[i, RISE] = step_largest, rise * share
        out[i, RISE_LARGEST], out[i, RISE_SMALLEST] = rise_largest, rise_smallest
        out[i, OTHER_RISE], out[i, OTHER_RISE_LARGEST] = other_rise * share, other_rise_largest
        per_rough = 1 / mean if mean > 1e-100 else 0.0
        out[i, ROUGH_RISE] = rough_rise * per_rough
        out[i, ROUGH_OTHER_RISE] = rough_other_rise * per_rough
        out[i, ROUGH_OWN_TOP] = rough_own_top * per_rough
        out[i, ROUGH_OTHER_TOP] = rough_other_top * per_rough
        out[i, SIDED] = (side[0] ** 2 + side[1] ** 2 + side[2] ** 2) * per_rough**2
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
        out[i, COVERAGE], out[i, FACES] = max(coverage, 0.0), faces
        out[i, LARGEST_NEIGHBOUR], out[i, SMALLEST_NEIGHBOUR] = 1 / narrowest, 1 / widest
        out[i, STIFFNESS] = stiffness * length * length * per_rough
