"""Each element's position, size and orientation: the affine map closest to it at its centre."""

from dataclasses import dataclass

import numpy as np

from amr_policy._mesh.function import Block, Function, expand
from amr_policy._mesh.reference import LINEAR, SHELLS, TOP
from amr_policy._support.kernels import lean_kernel, sized, stack

AFFINE = 1e-20  # an element whose `bend` is below this is affine to rounding


@dataclass(frozen=True)
class Frames:
    """z = inverse @ (x - centre), in the coordinates of `reference`; a row per element."""

    centre: np.ndarray  # (n, sdim)
    inverse: np.ndarray  # (n, dim, sdim); on a surface the pseudo-inverse
    volume: np.ndarray  # (n,)
    bend: np.ndarray  # (n,) energy of the map's non-affine part over that of its linear part

    def edges(self) -> np.ndarray:
        """(n, dim, sdim): the vector in space of each unit vector in z."""
        return np.linalg.solve(self.inverse @ self.inverse.swapaxes(1, 2), self.inverse)


def element_frames(coordinates: Function, dim: int, rows: int, threads: int) -> Frames:
    """Frames in arrays of `rows` rows; those past the function's elements are left for ghosts."""
    sdim = coordinates.values.shape[1]
    frames = Frames(
        np.empty((rows, sdim)), np.empty((rows, dim, sdim)), np.empty(rows), np.empty(rows)
    )

    def work(block: Block) -> None:
        count, basis = len(block.elements), block.basis
        taylor, energy = np.empty((count, sdim, dim + 1)), np.empty((count, SHELLS))
        expand(coordinates.values, basis, block.dofs, 1, np.arange(count), taylor, energy)
        reference = TOP if basis.order == 1 else LINEAR, basis.shape.volume
        arrays = frames.centre, frames.inverse, frames.volume, frames.bend
        _invert(taylor, energy, *reference, block.elements, *arrays, sized(dim), sized(sdim))

    coordinates.each_chunk(work, threads)
    return frames


@lean_kernel
def _invert(
    taylor: np.ndarray,
    energy: np.ndarray,
    linear: int,
    unit_volume: float,
    elements: np.ndarray,
    centre: np.ndarray,
    inverse: np.ndarray,
    volume: np.ndarray,
    bend: np.ndarray,
    dims: tuple[int, ...],
    sdims: tuple[int, ...],
) -> None:
    # The Jacobian's columns, completed to three by unit normals, have the dual basis
    # cross(next, previous) / determinant.
    dim, sdim = len(dims), len(sdims)
    edge, dual = stack(np.float64, 9), stack(np.float64, 9)
    for row in range(len(elements)):
        e = np.uint64(elements[row])
        for a in range(3):
            for s in range(3):
                edge[3 * a + s] = taylor[row, s, 1 + a] if a < dim and s < sdim else 0.0
        if dim == 1:
            size = np.sqrt(edge[0] ** 2 + edge[1] ** 2 + edge[2] ** 2)
            for s in range(sdim):
                inverse[e, 0, s] = edge[s] / size / size
        else:
            if dim == sdim == 2:
                edge[8] = 1.0
            elif dim == 2:
                for s in range(3):
                    t, u = (s + 1) % 3, (s + 2) % 3
                    edge[6 + s] = edge[t] * edge[3 + u] - edge[u] * edge[3 + t]
                length = np.sqrt(edge[6] ** 2 + edge[7] ** 2 + edge[8] ** 2)
                for s in range(3):
                    edge[6 + s] /= length
            for a in range(dim):
                b, c = 3 * ((a + 1) % 3), 3 * ((a + 2) % 3)
                for s in range(3):
                    t, u = (s + 1) % 3, (s + 2) % 3
                    dual[3 * a + s] = edge[b + t] * edge[c + u] - edge[b + u] * edge[c + t]
            size = edge[0] * dual[0] + edge[1] * dual[1] + edge[2] * dual[2]
            for a in range(dim):
                for s in range(sdim):
                    inverse[e, a, s] = dual[3 * a + s] / size
        for s in range(sdim):
            centre[e, s] = taylor[row, s, 0]
        curved = 0.0
        for shell in range(SHELLS):
            curved += 0.0 if shell == linear else energy[row, shell]
        volume[e], bend[e] = abs(size) * unit_volume, curved / energy[row, linear]
