"""Which elements share a face, across hanging nodes and periodic seams too."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from amr_policy._mesh.frames import Frames
from amr_policy._support.kernels import inline, lean_kernel, stack
from amr_policy._support.lanes import WIDTH, gather

_ONE = np.uint64(1)  # an unsigned index spares numba's test for a negative one

# The same points of a face, (points, sdim), as each of its two elements sees them.
FacePoints = Callable[[int], tuple[np.ndarray, np.ndarray]]  # by face
CommonPoints = Callable[[int, int], tuple[np.ndarray, np.ndarray]]  # by element and neighbour


class Adjacency(NamedTuple):
    """The neighbours of element e are `neighbours[starts[e]:starts[e + 1]]`.

    Entry k crosses a periodic seam if m = seam[k] is not zero. A point x of that neighbour then
    lies at `rotation[m] @ x + shift[m]` as e sees it. Motion 0 is the identity.
    """

    starts: np.ndarray  # (n + 1,) int64
    neighbours: np.ndarray  # int32
    seam: np.ndarray  # int32, like neighbours
    rotation: np.ndarray  # (motions, sdim, sdim)
    shift: np.ndarray  # (motions, sdim)

    def within(self, attributes: np.ndarray) -> "Adjacency":
        """Without the faces between materials, but for an element that would keep no neighbour."""
        if len(attributes) == 0 or attributes.min() == attributes.max():
            return self
        count = len(self.starts) - 1
        owners = np.repeat(np.arange(count), np.diff(self.starts))
        kept = attributes[owners] == attributes[self.neighbours]
        kept |= (np.bincount(owners[kept], minlength=count) == 0)[owners]
        return self.only(kept)

    def only(self, kept: np.ndarray) -> "Adjacency":
        """With those entries where `kept` is true."""
        starts = np.concatenate([[0], np.cumsum(kept)])[self.starts]
        return self._replace(starts=starts, neighbours=self.neighbours[kept], seam=self.seam[kept])


def connect(count: int, pairs: np.ndarray, sdim: int) -> Adjacency:
    """From the (faces, 2) elements beside each face, -1 for none. Ghosts get no row."""
    starts = np.zeros(count + 2, np.int64)
    neighbours = np.empty(np.count_nonzero(pairs[:, 1] >= 0) * 2, np.int32)
    _fill_rows(pairs, starts, neighbours)
    neighbours = neighbours[: starts[count]]
    seam = np.zeros(len(neighbours), np.int32)
    return Adjacency(starts[:-1], neighbours, seam, np.eye(sdim)[None], np.zeros((1, sdim)))


@lean_kernel
def _fill_rows(pairs: np.ndarray, starts: np.ndarray, neighbours: np.ndarray) -> None:
    count = len(starts) - 2
    for face in range(len(pairs)):
        for side in range(2):
            if pairs[face, 1] >= 0 and pairs[face, side] < count:
                starts[pairs[face, side] + 2] += 1
    for e in range(count):
        starts[e + 2] += starts[e + 1]
    for face in range(len(pairs)):
        for side in range(2):
            e = pairs[face, side]
            if pairs[face, 1] >= 0 and e < count:
                neighbours[starts[e + 1]] = pairs[face, 1 - side]
                starts[e + 1] += 1


@inline
def find_gaps(
    links: Adjacency,
    centre: np.ndarray,
    own: np.ndarray,
    own_centre: np.ndarray,
    slot: int,
    sdim: int,
    other: np.ndarray,
    gap: np.ndarray,
    turned: np.ndarray,
) -> None:
    """In each lane, the neighbour in this `slot` of element `own`, and the vector to its centre.

    `gap` is that vector as the element sees it, and `turned` as the neighbour does. An element that
    has no more neighbours gets itself, and so a gap of zero.
    """
    starts, neighbours, seam, rotation, shift = links
    motion, crossing = stack(np.uint64, WIDTH), False
    for lane in range(WIDTH):
        e = own[lane]
        entry = starts[e] + slot
        other[lane] = np.uint64(neighbours[np.uint64(entry)]) if entry < starts[e + _ONE] else e
    for s in range(sdim):
        turned[s] = gather(centre, other, s)
    for lane in range(WIDTH if len(shift) > 1 else 0):
        e = own[lane]
        motion[lane] = seam[starts[e] + slot] if starts[e] + slot < starts[e + _ONE] else 0
        crossing |= motion[lane] > 0
    if not crossing:
        for s in range(sdim):
            gap[s] = turned[s] = turned[s] - own_centre[s]
        return
    for s in range(sdim):
        gap[s] = gather(shift, motion, s) - own_centre[s]
        for t in range(sdim):
            gap[s] += gather(rotation, motion, s * sdim + t) * turned[t]
    for s in range(sdim):
        turned[s] = 0.0
        for t in range(sdim):
            turned[s] += gather(rotation, motion, t * sdim + s) * gap[t]


def find_seams(adjacency: Adjacency, frames: Frames, face_points: CommonPoints) -> Adjacency:
    """Neighbours that lie apart in space are joined by a rigid motion, and a mesh has few.

    One face gives a motion, which is then tried on every other pair that is still apart.
    """
    starts, neighbours, seam = adjacency.starts, adjacency.neighbours, adjacency.seam
    rotations, shifts = list(adjacency.rotation), list(adjacency.shift)
    owners = np.repeat(np.arange(len(starts) - 1, dtype=np.int32), np.diff(starts))

    def apart(own: np.ndarray, other: np.ndarray, motion: int) -> np.ndarray:
        result = np.empty(len(own), np.bool_)
        _apart(own, other, frames.centre, frames.inverse, rotations[motion], shifts[motion], result)
        return result

    entries = np.flatnonzero(apart(owners, neighbours, 0))
    while len(entries):
        first, entries = entries[0], entries[1:]
        own, other = face_points(int(owners[first]), int(neighbours[first]))
        if np.abs(frames.inverse[owners[first]] @ (own - other).T).max() < 1e-3:
            continue  # strongly curved elements, which touch after all
        rotation, shift = _rigid_motion(other, own)
        seam[first] = len(shifts)
        for motion in (rotation, shift), (rotation.T.copy(), -shift @ rotation):
            rotations.append(motion[0])
            shifts.append(motion[1])
            left = apart(owners[entries], neighbours[entries], len(shifts) - 1)
            seam[entries[~left]] = len(shifts) - 1
            entries = entries[left]
    return Adjacency(starts, neighbours, seam, np.array(rotations), np.array(shifts))


def _rigid_motion(source: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The translation, or else the proper rotation and shift (Kabsch), from source to target."""
    a, b = source - source.mean(axis=0), target - target.mean(axis=0)
    rotation = np.eye(source.shape[1])
    if np.abs(a - b).max() > 1e-4 * np.abs(a).max():
        u, _, vt = np.linalg.svd(b.T @ a)
        u[:, -1] *= np.linalg.det(u @ vt)
        rotation = u @ vt
    return rotation, target.mean(axis=0) - rotation @ source.mean(axis=0)


@lean_kernel
def _apart(
    own: np.ndarray,
    other: np.ndarray,
    centre: np.ndarray,
    inverse: np.ndarray,
    rotation: np.ndarray,
    shift: np.ndarray,
    result: np.ndarray,
) -> None:
    # The larger of two elements that touch sees the other's centre at |z| of about 1 or less.
    # Across a seam it is 2 or more, since MFEM needs three elements per period.
    limit = 1.4
    dim, sdim = inverse.shape[1], inverse.shape[2]
    gap, turned = stack(np.float64, 3), stack(np.float64, 3)
    for k in range(len(own)):
        i, j = own[k], other[k]
        for s in range(sdim):
            gap[s] = shift[s] - centre[i, s]
            for t in range(sdim):
                gap[s] += rotation[s, t] * centre[j, t]
        for s in range(sdim):
            turned[s] = 0.0
            for t in range(sdim):
                turned[s] += rotation[t, s] * gap[t]
        from_own = from_other = 0.0
        for a in range(dim):
            zi = zj = 0.0
            for s in range(sdim):
                zi += inverse[i, a, s] * gap[s]
                zj += inverse[j, a, s] * turned[s]
            from_own += zi * zi
            from_other += zj * zj
        result[k] = min(from_own, from_other) > limit**2
