"""How well the errors of two fields line up on each element.

The product of two errors' norms is only a bound of their inner product. If one field is poorly
resolved along x and the other along y, the inner product is far smaller, and it has either sign.
At order p the leading error along a line is set by the derivative of order p + 1, which shows as
the jump j of the p-th derivative from an element to its neighbour on that line. So, with sums over
the neighbours and the components, the cosine between the errors is about

    Σ jᵤ j_z / sqrt(Σ |jᵤ|² Σ |j_z|²).

Complex fields are multiplied without conjugation, which suits an adjoint from the plain transpose.
"""

import math

import numpy as np

from amr_policy._estimate.protocol import Request
from amr_policy._mesh.adjacency import Adjacency, find_gaps
from amr_policy._mesh.function import CHUNK
from amr_policy._mesh.reference import recurrence
from amr_policy._mesh.snapshot import MeshSnapshot
from amr_policy._support.kernels import in_chunks, inline, lean_kernel, sized, stack
from amr_policy._support.lanes import WIDTH, Lanes, gather, if_positive, scatter


def cosines(
    mesh: MeshSnapshot, u: np.ndarray, z: np.ndarray, order: int, is_complex: bool, request: Request
) -> np.ndarray:
    """From two arrays of `taylor_expansion`, alike in shape. It is 0 where either shows no jump."""
    links, result = mesh.adjacency.within(mesh.attributes), np.empty((mesh.count, 1 + is_complex))
    inputs = links, mesh.frames.centre, mesh.frames.inverse, u, z, recurrence(mesh.dim, order)

    def work(start: int, stop: int) -> None:
        sizes = sized(mesh.dim), sized(mesh.sdim)
        _compare(start, stop, *inputs, request.norm == "h1", result, *sizes)

    in_chunks(work, mesh.count, CHUNK, request.threads)
    return result.view(complex if is_complex else float)[:, 0]


@lean_kernel
def _compare(
    start: int,
    stop: int,
    links: Adjacency,
    centre: np.ndarray,
    inverse: np.ndarray,
    u: np.ndarray,
    z: np.ndarray,
    table: np.ndarray,
    gradients: bool,
    out: np.ndarray,
    dims: tuple[int, ...],
    sdims: tuple[int, ...],
) -> None:
    """It works on WIDTH elements at once, and on one neighbour of each."""
    dim, sdim, terms, p = len(dims), len(sdims), len(table), table[len(table) - 1, 2]
    count, real_parts, top = u.shape[1], u.shape[1] // out.shape[1], 0
    while table[top, 2] < p:
        top += 1
    own, other = stack(np.uint64, WIDTH), stack(np.uint64, WIDTH)
    middle, gap, turned, line = stack(Lanes, 3), stack(Lanes, 3), stack(Lanes, 3), stack(Lanes, 3)
    own_powers, other_powers = stack(Lanes, terms), stack(Lanes, terms)
    earlier = stack(Lanes, 2 * count)  # the real parts' jumps
    for first in range(start, stop, WIDTH):
        slots = 0
        for lane in range(WIDTH):  # lanes that are left over repeat the last element
            e = first + lane if first + lane < stop else stop - 1
            own[lane], around = e, links.starts[e + 1] - links.starts[e]
            slots = around if around > slots else slots
        for s in range(sdim):
            middle[s] = gather(centre, own, s)
        uu = zz = real = imaginary = 0.0
        for slot in range(slots):
            find_gaps(links, centre, own, middle, slot, sdim, other, gap, turned)
            own_square = _powers(inverse, own, gap, dim, sdim, table, line, own_powers)
            other_square = _powers(inverse, other, turned, dim, sdim, table, line, other_powers)
            # Scale the jump to the element's own extent. Small neighbours on a face count as one.
            per_square = 1 / if_positive(own_square, own_square, 1.0)
            weight, square = per_square, 0.0
            for _ in range(p):
                weight *= per_square
            for _ in range(dim - 1):
                weight /= math.sqrt(max(other_square * per_square, 1.0))
            if gradients:
                for s in range(sdim):
                    square += gap[s] ** 2
                weight *= own_square / if_positive(square, square, 1.0)
            for c in range(count):
                of_u = of_z = 0.0
                for m in range(top, terms):
                    at, here, there = c * terms + m, own_powers[m], other_powers[m]
                    of_u += gather(u, other, at) * there - gather(u, own, at) * here
                    of_z += gather(z, other, at) * there - gather(z, own, at) * here
                uu, zz = uu + weight * of_u * of_u, zz + weight * of_z * of_z
                if c < real_parts:
                    real += weight * of_u * of_z
                    earlier[2 * c], earlier[2 * c + 1] = of_u, of_z
                else:
                    at = 2 * (c - real_parts)
                    real -= weight * of_u * of_z
                    imaginary += weight * (earlier[at] * of_z + of_u * earlier[at + 1])
        per_norm = 1 / max(math.sqrt(uu) * math.sqrt(zz), 1e-290)
        scatter(out, own, 0, real * per_norm)
        if real_parts < count:
            scatter(out, own, 1, imaginary * per_norm)


@inline
def _powers(
    inverse: np.ndarray,
    rows: np.ndarray,
    gap: np.ndarray,
    dim: int,
    sdim: int,
    table: np.ndarray,
    line: np.ndarray,
    powers: np.ndarray,
) -> float:
    """The monomials of `gap` in these elements' coordinates. Returns its squared length there."""
    square = 0.0
    for axis in range(dim):
        along = 0.0
        for s in range(sdim):
            along += gather(inverse, rows, axis * sdim + s) * gap[s]
        line[axis], square = along, square + along * along
    powers[0] = 1.0
    for m in range(1, len(table)):
        powers[m] = powers[table[m, 0]] * line[table[m, 1]]
    return square
