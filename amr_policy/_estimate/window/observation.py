"""The paper's observation: an image of the field and of the depth around each element.

A window has 24 x 24 samples, at the centres of a grid that puts 16 x 16 of them in the element
and 4 more on each side. Sample [row, column] of an element lies at

    x = centre_x + size_x (column - 11.5) / 16,    y = centre_y + size_y (row - 11.5) / 16

and holds the field and the depth of whichever element is there, across periodic seams too.
A sample beyond the boundary repeats the value at the boundary.
"""

import numpy as np

from amr_policy._estimate.window.rectangles import Rectangles, depths_with_ghosts, rectangles
from amr_policy._mesh.snapshot import MeshField
from amr_policy._policy.file import WINDOW as OBSERVATION
from amr_policy._support.kernels import inline, kernel, scratch, sized

__all__ = ["OBSERVATION", "neighbour_table", "observe_windows", "sample"]

INSIDE, WIDTH = 16, 24


def observe_windows(
    snapshot: MeshField, depths: np.ndarray, elements: np.ndarray | None = None
) -> np.ndarray:
    """(n, row, column, channel) float32 for all or some elements; channels are value and depth.

    In memory the channels lie one after the other.
    """
    count = snapshot.mesh.count
    elements = np.arange(count) if elements is None else np.array(elements, np.int64).ravel()
    if len(elements) and not 0 <= elements.min() <= elements.max() < count:
        raise ValueError(f"elements must be indices from 0 to {count - 1}")
    return sample(rectangles(snapshot, depths), elements).transpose(1, 2, 3, 0)


def sample(field: Rectangles, elements: np.ndarray) -> np.ndarray:
    """(channel, n, row, column) float32 windows of these int64 elements."""
    windows = np.empty((2, len(elements), WIDTH, WIDTH), np.float32)
    _sample(*field, elements, windows, sized(field.polynomial.shape[1]), sized(WIDTH))
    return windows


def neighbour_table(snapshot: MeshField, depths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The elements that share an edge with each element, and their depth minus its own.

    Both are (n, K) int64, with K the largest number of neighbours; they are padded with -1 and 0.
    """
    adjacency = snapshot.mesh.adjacency
    shape = snapshot.mesh.count, np.diff(adjacency.starts).max(initial=1)
    table, difference = np.full(shape, -1, np.int64), np.zeros(shape, np.int64)
    depths = depths_with_ghosts(snapshot.mesh, depths)
    _tabulate(adjacency.starts, adjacency.neighbours, depths, table, difference)
    return table, difference


@kernel
def _tabulate(
    starts: np.ndarray,
    neighbours: np.ndarray,
    depths: np.ndarray,
    table: np.ndarray,
    difference: np.ndarray,
) -> None:
    for e in range(len(table)):
        for slot in range(starts[e + 1] - starts[e]):
            other = neighbours[starts[e] + slot]
            table[e, slot] = other
            difference[e, slot] = depths[other] - depths[e]


@inline
def _first_sample(position: float, low: int, high: int) -> int:
    """The first sample at or past a position, within [low, high]. Sample i is at position i."""
    return int(min(max(position + 0.999999, float(low)), float(high)))


@kernel
def _sample(
    centre: np.ndarray,
    size: np.ndarray,
    polynomial: np.ndarray,
    depth: np.ndarray,
    starts: np.ndarray,
    neighbours: np.ndarray,
    sides: np.ndarray,
    elements: np.ndarray,
    windows: np.ndarray,
    terms: tuple[int, ...],
    width: tuple[int, ...],
) -> None:
    # No point is searched for. An element is handed a block of samples; it passes the columns
    # beyond its sides to the neighbours there, then the rows, and evaluates what is left. Where
    # it has no neighbour it keeps the samples. Blocks are disjoint, so there are at most WIDTH^2.
    owner = np.empty(WIDTH * WIDTH, np.int64)
    place = np.empty((WIDTH * WIDTH, 2))  # the owner's centre, as a position among the samples
    blocks = np.empty((WIDTH * WIDTH, 4), np.int64)  # start and stop of columns, then of rows
    block, here, scale = np.empty(4, np.int64), np.empty(2), np.empty(2)
    along_x = scratch(terms, width)
    last = len(terms) - 1

    for n in range(len(elements)):
        owner[0] = elements[n]
        for axis in range(2):
            scale[axis] = INSIDE / size[elements[n], axis]
            place[0, axis] = (WIDTH - 1) / 2
            blocks[0, 2 * axis], blocks[0, 2 * axis + 1] = 0, WIDTH
        waiting = 1
        while waiting:
            waiting -= 1
            e, here[0], here[1] = owner[waiting], place[waiting, 0], place[waiting, 1]
            for side in range(4):
                block[side] = blocks[waiting, side]

            for side in range(4):
                axis, upper = side >> 1, side & 1
                cross, sign = 1 - axis, 2 * upper - 1
                edge = here[axis] + sign * size[e, axis] * scale[axis] / 2
                cut = _first_sample(edge, block[2 * axis], block[2 * axis + 1])
                if cut == block[side]:
                    continue
                low, high = block[2 * cross], block[2 * cross + 1]
                # Each neighbour on this side takes the samples from its lower end up to the next
                # one's; the lowest takes all those below it too.
                passed = False
                for k in range(starts[e], starts[e + 1]):
                    if sides[k] != side:
                        continue
                    passed, other, start, stop = True, neighbours[k], low, high
                    if size[other, cross] < 0.99 * size[e, cross]:
                        bottom = centre[other, cross] - size[other, cross] / 2
                        for j in range(starts[e], starts[e + 1]):
                            if sides[j] != side or j == k:
                                continue
                            theirs = centre[neighbours[j], cross] - size[neighbours[j], cross] / 2
                            border = (max(bottom, theirs) - centre[e, cross]) * scale[cross]
                            split = _first_sample(here[cross] + border, low, high)
                            if theirs > bottom:
                                stop = min(stop, split)
                            else:
                                start = max(start, split)
                    if start < stop:
                        owner[waiting] = other
                        place[waiting, axis] = edge + sign * size[other, axis] * scale[axis] / 2
                        offset = centre[other, cross] - centre[e, cross]
                        place[waiting, cross] = here[cross] + offset * scale[cross]
                        blocks[waiting, side], blocks[waiting, side ^ 1] = block[side], cut
                        blocks[waiting, 2 * cross], blocks[waiting, 2 * cross + 1] = start, stop
                        waiting += 1
                if passed:
                    block[side] = cut

            # Horner's rule along x, for each power of y, and then along y.
            left, right = np.uint64(block[0]), np.uint64(block[1])
            step_x, step_y = 1 / (size[e, 0] * scale[0]), 1 / (size[e, 1] * scale[1])
            for column in range(block[0], block[1]):
                x = min(max((column - here[0]) * step_x, -0.5), 0.5)
                for b in range(len(terms)):
                    total = polynomial[e, b, last]
                    for a in range(1, len(terms)):
                        total = total * x + polynomial[e, b, last - a]
                    along_x[b * WIDTH + column] = total
            level = depth[e]
            for row in range(block[2], block[3]):
                y = min(max((row - here[1]) * step_y, -0.5), 0.5)
                for at in range(left, right):
                    total = along_x[last * WIDTH + np.int64(at)]
                    for b in range(1, len(terms)):
                        total = total * y + along_x[(last - b) * WIDTH + np.int64(at)]
                    windows[0, n, np.uint64(row), at] = total
                    windows[1, n, np.uint64(row), at] = level
