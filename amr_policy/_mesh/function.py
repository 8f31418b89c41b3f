"""A finite element function as plain arrays, and its Taylor expansion on every element."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from amr_policy._mesh.reference import BOXES, Basis
from amr_policy._support.kernels import in_chunks, inline, kernel, scratch, sized

CHUNK = 8192  # elements per task: their arrays stay in cache
_LANES = sized(64)  # elements worked on at once, one per SIMD lane


@dataclass(frozen=True)
class Block:
    """The elements of one shape."""

    basis: Basis
    elements: np.ndarray  # (m,) indices in the mesh, rising
    dofs: np.ndarray  # (m, dofs) int32 rows of `Function.values`


@dataclass(frozen=True)
class Function:
    """A field, or the mesh's coordinates. The arrays may view the host's memory."""

    values: np.ndarray  # (dofs, components), any strides
    blocks: tuple[Block, ...]
    order: int = 1
    continuous: bool = True
    density: bool = False  # MFEM's INTEGRAL map: the polynomial is value times Jacobian
    reduced: bool = False  # the complete part of an ND or RT field, which has more than it shows
    positive: bool = False  # L2 in the Bernstein basis: an element's dofs bound its values

    def boxes(self) -> np.ndarray:
        """For each element, whether it is a quad or a hex."""
        result = np.zeros(sum(len(block.elements) for block in self.blocks), np.bool_)
        for block in self.blocks:
            result[block.elements] = block.basis.shape.code in BOXES
        return result

    def each_chunk(self, work: Callable[[Block], object], threads: int) -> None:
        """Call `work` on every piece of at most CHUNK elements of one shape."""

        def piece(block: Block, start: int, stop: int) -> None:
            work(Block(block.basis, block.elements[start:stop], block.dofs[start:stop]))

        for block in self.blocks:
            in_chunks(partial(piece, block), len(block.elements), CHUNK, threads)


@dataclass(frozen=True)
class Observed:
    """A field that the mesh is to resolve."""

    function: Function
    # For norm="h1", if that is not the gradient's: the curl or the divergence.
    derivative: Function | None = None


@cache
def mean_of(basis: Basis) -> np.ndarray:
    """dof values -> the mean over the reference element."""
    points, weights = basis.shape.quadrature(basis.order + 2)
    return weights / weights.sum() @ basis(basis.shape.local(points))


@cache
def expansion_matrix(basis: Basis, degree: int) -> np.ndarray:
    """dof values -> the Taylor coefficients, and then the modes after the constant one."""
    return np.vstack([basis.taylor(degree), basis.modes[1:]])


def expand(
    values: np.ndarray,
    basis: Basis,
    dofs: np.ndarray,
    degree: int,
    rows: np.ndarray,
    taylor: np.ndarray,
    energy: np.ndarray,
) -> None:
    """Expand the elements with these dofs into these rows of the two results.

    taylor is (rows, components, monomials up to `degree`); energy is (rows, SHELLS), the mean
    square over the element of each shell, summed over components.
    """
    # One flat view with explicit steps serves either ordering with a single compiled kernel.
    steps = [stride // values.itemsize for stride in values.strides]
    span = (len(values) - 1) * steps[0] + (values.shape[1] - 1) * steps[1] + 1
    flat = np.lib.stride_tricks.as_strided(values, (span,), (values.itemsize,))
    tables = expansion_matrix(basis, degree), basis.shells, basis.unity
    _expand(flat, *steps, dofs, rows, *tables, taylor, energy, _LANES, sized(1))


@kernel
def _expand(
    values: np.ndarray,
    dof_step: int,
    component_step: int,
    dofs: np.ndarray,
    rows: np.ndarray,
    matrix: np.ndarray,
    shells: np.ndarray,
    unity: np.ndarray,
    taylor: np.ndarray,
    energy: np.ndarray,
    lanes: tuple[int, ...],
    one: tuple[int, ...],
) -> None:
    width, terms, count = len(lanes), taylor.shape[2], dofs.shape[1]
    local = np.zeros((count, width))
    squares = np.empty((energy.shape[1], width))
    base, total = scratch(lanes, one), scratch(lanes, one)
    for first in range(0, len(rows), width):
        used = min(width, len(rows) - first)
        for shell in range(len(squares)):
            for lane in range(width):
                squares[shell, lane] = 0.0
        for component in range(taylor.shape[1]):
            offset = component * component_step
            # Differences from the first dof: a large constant offset then costs no digits.
            for lane in range(used):
                base[lane] = values[np.uint64(dofs[first + lane, 0] * dof_step + offset)] / unity[0]
                for k in range(1, count):
                    at = np.uint64(dofs[first + lane, k] * dof_step + offset)
                    local[k, lane] = values[at] - base[lane] * unity[k]
            for row in range(len(matrix)):
                _combine(matrix, row, local, used, total)
                if row >= terms:
                    shell = shells[row - terms]
                    for lane in range(used):
                        squares[shell, lane] += total[lane] * total[lane]
                else:
                    for lane in range(used):
                        value = total[lane] + base[lane] if row == 0 else total[lane]
                        taylor[np.uint64(rows[first + lane]), component, row] = value
        for lane in range(used):
            for shell in range(len(squares)):
                energy[np.uint64(rows[first + lane]), shell] = squares[shell, lane]


@inline
def _combine(matrix: np.ndarray, row: int, local: np.ndarray, used: int, total: np.ndarray) -> None:
    """matrix[row, 1:] @ local[1:]. A short loop of constant length would not be vectorised."""
    for lane in range(used):
        total[lane] = 0.0
    fours = 1 + (len(local) - 1) // 4 * 4
    for k in range(1, fours, 4):
        a, b, c, d = matrix[row, k], matrix[row, k + 1], matrix[row, k + 2], matrix[row, k + 3]
        for lane in range(used):
            part = total[lane] + a * local[k, lane] + b * local[k + 1, lane]
            total[lane] = part + c * local[k + 2, lane] + d * local[k + 3, lane]
    for k in range(fours, len(local)):
        a = matrix[row, k]
        for lane in range(used):
            total[lane] += a * local[k, lane]
