"""Anticipation: carry each element's predicted error along the flow until the next `adapt`.

A particle leaves the centre of every element s and is traced from face to face. It spends the
share w of the horizon in an element d, which is j levels finer than s, and adds there

    w * error_s * decay_s^j   if j >= 0,        w * error_s * growth_s^-j   if j < 0:

the error that this piece of the solution will have on an element of that size; from the second
level on, with the later factors. The same sums at j + 1 and j - 1 give the gain and the loss of d.
The cost grows with the elements crossed.

Errors by axis travel one axis at a time. Such a particle measures d's edges by the width of s along
that axis: their lengths m give j = -log2 |m|, and d's axes share the error in proportion to m^4.
"""

import math

import numpy as np

from amr_policy._anticipate.drift import Drift
from amr_policy._anticipate.flow import Flow, Ray
from amr_policy._estimate.errors import ErrorModel, rounded
from amr_policy._mesh.function import CHUNK
from amr_policy._mesh.reference import SHAPES
from amr_policy._mesh.snapshot import MeshSnapshot
from amr_policy._support.kernels import in_chunks, inline, lean_kernel, sized, stack
from amr_policy._tuning import PRESENT

MOST_STEPS = 10_000  # per particle; the rest of a longer path is dropped

Carrier = Flow | Drift

# A particle's columns. Its position follows them, then its own displacement if it has one, and
# then, by axis, the covector that measures widths.
_POSITION = 10
_ELEMENT, _LEFT, _STEPS, _STALLS, _LEVEL, _ERROR, _DECAY, _GROWTH, _NEXT_DECAY, _NEXT_GROWTH = (
    range(_POSITION)
)

_PLANES = np.zeros((max(SHAPES) + 1, 6, 3))
for _shape in SHAPES.values():
    _PLANES[_shape.code, : len(_shape.faces), : _shape.dim] = _shape.planes


def sweep(model: ErrorModel, mesh: MeshSnapshot, flow: Carrier, threads: int = 1) -> ErrorModel:
    """The errors averaged over the horizon. Collective: particles pass from rank to rank."""
    columns, axes = model.columns(), mesh.dim if model.by_axis else 1
    sums = np.zeros((max(min(threads, -(-mesh.count // CHUNK)), 1), mesh.count, axes, len(columns)))
    edges = mesh.frames.edges()[: mesh.count] if model.by_axis else None
    for axis in range(axes):
        own = model.mapped(lambda column, a=axis: column[a]) if model.by_axis else model  # type: ignore[misc]
        widths = None if edges is None else (mesh.frames.inverse[:, axis], edges)
        payload = np.log2(mesh.volume) / -mesh.dim, *own.factors()
        for ray in flow.rays(mesh):
            _carry(ray.share * own.error, payload, widths, mesh, ray, sums)
        del payload
    carried = (sums[0] if len(sums) == 1 else sums.sum(axis=0)).T
    totals = [
        rounded(PRESENT * column + (1 - PRESENT) * np.ascontiguousarray(each).reshape(column.shape))
        for column, each in zip(columns, carried, strict=True)
    ]
    return ErrorModel.of(totals, model.unit)


def _carry(
    error: np.ndarray,
    payload: tuple[np.ndarray, ...],
    widths: tuple[np.ndarray, np.ndarray] | None,
    mesh: MeshSnapshot,
    ray: Ray,
    sums: np.ndarray,
) -> None:
    """Add to (threads, n, 1 or dim, columns) what the particles leave on elements or their axes.

    `widths` has each source's covector, and each element's edges.
    """
    links, frames, halo, sdim = mesh.adjacency, mesh.frames, mesh.halo, mesh.sdim
    graph = links.starts, links.neighbours, links.seam, links.rotation, links.shift, mesh.across
    covectors, edges = widths or (None, np.empty((0, 0, 0)))
    geometry = frames.centre, frames.inverse, edges, payload[0], mesh.codes, _PLANES
    table, owned, sizes = ray.table, ray.own is not None, (sized(mesh.dim), sized(sdim))
    width, sources = _POSITION + sdim * (1 + owned) + edges.shape[2], np.flatnonzero(error > 0)
    threads = len(sums)
    share = max(-(-len(sources) // threads), CHUNK)
    leaving = [np.empty((0, width))]

    def trace(particles: np.ndarray, into: np.ndarray) -> None:
        _trace(particles, *graph, *geometry, table, owned, ray.tilt, into, *sizes)
        if halo.sent:
            leaving.append(particles[particles[:, _LEFT] > 0])

    def launch(start: int, stop: int) -> None:
        for first in range(start, stop, CHUNK):
            elements = sources[first : min(first + CHUNK, stop)]
            particles = np.empty((len(elements), width))
            _launch(elements, error, *payload, frames.centre, frames.inverse, particles)
            if ray.own is not None:
                particles[:, _POSITION + sdim : _POSITION + 2 * sdim] = ray.own[elements]
            if covectors is not None:
                particles[:, -sdim:] = covectors[elements]
            trace(particles, sums[start // share])

    in_chunks(launch, len(sources), share, threads)
    while halo.team.size > 1 and halo.team.sum(sum(map(len, leaving))):
        arrived = halo.hand_over(np.concatenate(leaving), _ELEMENT)
        del leaving[1:]
        trace(arrived, sums[0])


@lean_kernel
def _launch(
    elements: np.ndarray,
    error: np.ndarray,
    level: np.ndarray,
    decay: np.ndarray,
    growth: np.ndarray,
    next_decay: np.ndarray,
    next_growth: np.ndarray,
    centre: np.ndarray,
    inverse: np.ndarray,
    particles: np.ndarray,
) -> None:
    for n in range(len(elements)):
        e = elements[n]
        particles[n, _ELEMENT], particles[n, _LEFT], particles[n, _STEPS] = e, 1.0, 0.0
        particles[n, _STALLS], particles[n, _LEVEL], particles[n, _ERROR] = 0.0, level[e], error[e]
        particles[n, _DECAY], particles[n, _GROWTH] = decay[e], growth[e]
        particles[n, _NEXT_DECAY], particles[n, _NEXT_GROWTH] = next_decay[e], next_growth[e]
        for s in range(centre.shape[1]):
            particles[n, _POSITION + s] = centre[e, s]
        # A little off centre: from the centre itself a path can run exactly along the faces of
        # finer elements, and rounding would choose the side.
        for a in range(inverse.shape[1]):
            steep = 0.0
            for s in range(centre.shape[1]):
                steep += inverse[e, a, s] ** 2
            for s in range(centre.shape[1]):
                particles[n, _POSITION + s] += 1e-3 * math.pow(0.37, a) * inverse[e, a, s] / steep


@inline
def _exit(
    planes: np.ndarray, code: int, z: np.ndarray, w: np.ndarray, dim: int
) -> tuple[float, int]:
    """When, and through which face, z + t w leaves the element."""
    gap, speed, face = 1.0, 0.0, -1
    for f in range(2 * dim):
        inside, outward = 1.0, 0.0
        for a in range(dim):
            inside -= planes[code, f, a] * z[a]
            outward += planes[code, f, a] * w[a]
        if outward > 0 and inside * speed < gap * outward:
            gap, speed, face = inside, outward, f
    return max(gap / speed, 0.0), face


@inline
def _apply(
    inverse: np.ndarray, e: int, x: np.ndarray, dim: int, sdim: int, out: np.ndarray
) -> None:
    for a in range(dim):
        out[a] = 0.0
        for s in range(sdim):
            out[a] += inverse[e, a, s] * x[s]


@inline
def _turn(rotation: np.ndarray, motion: int, v: np.ndarray, sdim: int) -> None:
    """Turn the vector v to how a neighbour beyond a seam sees it."""
    before = stack(np.float64, 3)
    for s in range(sdim):
        before[s], v[s] = v[s], 0.0
    for s in range(sdim):
        for t in range(sdim):
            v[s] += rotation[motion, t, s] * before[t]


@inline
def _reflect(
    inverse: np.ndarray,
    e: int,
    planes: np.ndarray,
    code: int,
    face: int,
    v: np.ndarray,
    dim: int,
    sdim: int,
    normal: np.ndarray,
) -> None:
    along = square = 0.0
    for s in range(sdim):
        normal[s] = 0.0
        for a in range(dim):
            normal[s] += planes[code, face, a] * inverse[e, a, s]
        along, square = along + normal[s] * v[s], square + normal[s] ** 2
    for s in range(sdim):
        v[s] -= 2 * along / square * normal[s]


@inline
def _keep_tangent(
    inverse: np.ndarray, e: int, v: np.ndarray, dim: int, sdim: int, a: np.ndarray, b: np.ndarray
) -> None:
    """Turn v into a curve's or surface's tangent space, which the rows of `inverse` span."""
    aa = ab = bb = av = bv = before = after = 0.0
    for s in range(sdim):
        a[s], b[s] = inverse[e, 0, s], inverse[e, dim - 1, s]
        aa, ab = aa + a[s] * a[s], ab + a[s] * b[s]
    for s in range(sdim):
        b[s] -= ab / aa * a[s]
        bb, av, bv = bb + b[s] * b[s], av + a[s] * v[s], bv + b[s] * v[s]
        before += v[s] * v[s]
    for s in range(sdim):
        v[s] = av / aa * a[s] + (bv / bb * b[s] if dim == 2 else 0.0)
        after += v[s] * v[s]
    for s in range(sdim):  # a bend does not slow it, but a ray out of the surface stays short
        v[s] *= np.sqrt(before / after) if after > 0.5 * before else 1.0


@inline
def _fall(j: float, rises: np.ndarray) -> float:
    """The error at level j over that at j + 1. `rises` has it at j = -2, -1, 0 and 1."""
    fall = rises[0]
    for k in range(3):
        fall += min(max(j + 2 - k, 0.0), 1.0) * (rises[k + 1] - rises[k])
    return fall


@inline
def _at_level(error: float, j: float, rises: np.ndarray, out: np.ndarray) -> None:
    """The columns of an `ErrorModel`, j levels finer."""
    if abs(j) > 1e-6:
        first, later = (rises[2], rises[3]) if j > 0 else (rises[1], rises[0])
        near = min(max(j, -1.0), 1.0)
        octaves = np.float32(near) * np.log2(np.float32(first))
        if abs(j - near) > 1e-6:
            octaves += np.float32(j - near) * np.log2(np.float32(later))
        error *= np.exp2(-octaves)
    finer, coarser = error / _fall(j, rises), error * _fall(j - 1, rises)
    out[0], out[1], out[2] = error, error - finer, coarser - error
    out[3], out[4] = finer / _fall(j + 1, rises), coarser * _fall(j - 2, rises)


@inline
def _measure(
    covector: np.ndarray, edges: np.ndarray, e: int, dim: int, sdim: int, shares: np.ndarray
) -> float:
    """By how many levels element e is narrower; and the share of each of its axes."""
    square = fourth = 1e-30
    for a in range(dim):
        m = 0.0
        for s in range(sdim):
            m += covector[s] * edges[e, a, s]
        shares[a] = (m * m) * (m * m)
        square, fourth = square + m * m, fourth + shares[a]
    for a in range(dim):
        shares[a] /= fourth
    return -0.5 * np.log2(square)


@lean_kernel
def _trace(
    particles: np.ndarray,
    starts: np.ndarray,
    neighbours: np.ndarray,
    seam: np.ndarray,
    rotation: np.ndarray,
    shift: np.ndarray,
    across: np.ndarray,
    centre: np.ndarray,
    inverse: np.ndarray,
    edges: np.ndarray,
    level: np.ndarray,
    codes: np.ndarray,
    planes: np.ndarray,
    flow: np.ndarray,
    owned: bool,
    tilt: float,
    sums: np.ndarray,
    dims: tuple[int, ...],
    sdims: tuple[int, ...],
) -> None:
    """Move particles until their time is up, they leave the domain, or they reach a ghost.

    If `owned`, each has a displacement of its own, besides that of the `flow`.
    """
    dim, sdim, count, affine = len(dims), len(sdims), len(sums), flow.shape[2] > 1
    x, y, v = stack(np.float64, 3), stack(np.float64, 3), stack(np.float64, 3)
    z, w, own = stack(np.float64, 3), stack(np.float64, 3), stack(np.float64, 3)
    rises, columns = stack(np.float64, 4), stack(np.float64, 5)
    covector, shares = stack(np.float64, 3), stack(np.float64, 3)
    measured, last = sums.shape[1] > 1, particles.shape[1] - sdim
    for n in range(len(particles)):
        at, left, steps = int(particles[n, _ELEMENT]), particles[n, _LEFT], particles[n, _STEPS]
        rises[0], rises[1] = particles[n, _NEXT_GROWTH], particles[n, _GROWTH]
        rises[2], rises[3] = 1 / particles[n, _DECAY], 1 / particles[n, _NEXT_DECAY]
        for s in range(sdim):
            x[s] = particles[n, _POSITION + s]
            own[s] = particles[n, _POSITION + sdim + s] if owned else 0.0
            covector[s] = particles[n, last + s] if measured else 0.0
        known, stalls = np.inf, int(particles[n, _STALLS])
        while left > 0 and at < count:
            e = np.uint64(at)
            code = np.uint64(codes[e])
            for s in range(sdim):
                y[s] = x[s] - centre[e, s]
                v[s] = 0.0
            _apply(inverse, e, y, dim, sdim, z)
            if owned and dim < sdim:
                _keep_tangent(inverse, e, own, dim, sdim, w, y)
            time, face = 0.0, -1
            for _ in range(2 if affine else 1):  # the midpoint rule
                for s in range(sdim):
                    y[s] = x[s] + 0.5 * time * v[s]
                for s in range(sdim):
                    v[s] = flow[e if affine else np.uint64(0), s, 0]
                    if affine:
                        for t in range(sdim):
                            v[s] += flow[e, s, 1 + t] * y[t]
                    v[s] += own[s]
                _apply(inverse, e, v, dim, sdim, w)
                time, face = _exit(planes, code, z, w, dim)
                time = min(time, left)

            # Where the flow meets itself at a face (a shock), the particle has arrived for good.
            stalls = stalls + 1 if time < 1e-9 else 0
            if stalls > 24:
                time = left

            if measured:
                j = _measure(covector, edges, e, dim, sdim, shares)
            else:
                j = level[e] - particles[n, _LEVEL]
            if abs(j - known) > 1e-6:
                known = j
                _at_level(particles[n, _ERROR], max(j, -8.0), rises, columns)
            counted = time * (1 + tilt * (1 - 2 * left + time))
            for a in range(dim):
                if measured or a == 0:
                    spent = counted * shares[a] if measured else counted
                    for k in range(5):
                        if k < sums.shape[2]:
                            sums[e, a, k] += spent * columns[k]
            left -= time
            steps += 1
            if left <= 0 or steps >= MOST_STEPS:
                left = 0.0
                break
            for s in range(sdim):
                x[s] += time * v[s]

            beyond = across[e, face]
            if beyond >= 0 and len(shift) == 1:
                at = beyond
                continue
            # Find the entry, for its seam; behind a hanging face, the element that holds x best.
            chosen, best = -1, np.inf
            for entry in range(starts[e], starts[at + 1]):
                other, motion = neighbours[entry], seam[entry]
                if beyond >= 0:
                    chosen = entry if other == beyond else chosen
                    continue
                for s in range(sdim):
                    y[s] = shift[motion, s] - centre[e, s]
                    for t in range(sdim):
                        y[s] += rotation[motion, s, t] * centre[other, t]
                _apply(inverse, e, y, dim, sdim, z)
                height = 0.0
                for a in range(dim):
                    height += planes[code, face, a] * z[a]
                if height <= 0.9:  # its centre is not beyond this face
                    continue
                for s in range(sdim):
                    y[s] = x[s] - shift[motion, s]
                _turn(rotation, motion, y, sdim)
                for s in range(sdim):
                    y[s] -= centre[other, s]
                _apply(inverse, other, y, dim, sdim, z)
                gauge = 0.0
                for f in range(2 * dim):
                    height = 0.0
                    for a in range(dim):
                        height += planes[codes[other], f, a] * z[a]
                    gauge = max(gauge, height)
                if gauge < best:
                    chosen, best = entry, gauge
            if chosen < 0 and owned:  # a wave comes back from a wall, near the path that it took
                _reflect(inverse, e, planes, code, face, own, dim, sdim, y)
                continue
            if chosen < 0:
                left = 0.0
                break
            at = neighbours[chosen]
            motion = seam[chosen]
            if motion:
                for s in range(sdim):
                    x[s] -= shift[motion, s]
                _turn(rotation, motion, x, sdim)
                _turn(rotation, motion, own, sdim)
                _turn(rotation, motion, covector, sdim)
        particles[n, _ELEMENT], particles[n, _LEFT], particles[n, _STEPS] = at, left, steps
        particles[n, _STALLS] = stalls  # a shock may lie on the face between two ranks
        for s in range(sdim):
            particles[n, _POSITION + s] = x[s]
            if owned:
                particles[n, _POSITION + sdim + s] = own[s]
            if measured:
                particles[n, last + s] = covector[s]
