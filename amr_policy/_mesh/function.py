"""A finite element function as plain arrays, and its Taylor expansion on every element."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np

from amr_policy._mesh.reference import BOXES, SHELLS, Basis
from amr_policy._support.kernels import in_chunks, lean_kernel, stack
from amr_policy._support.lanes import WIDTH, Lanes, gather, scatter

CHUNK = 8192  # elements per task: their arrays stay in cache


@dataclass(frozen=True)
class Block:
    """The elements of one shape and order."""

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
    orders: np.ndarray | None = None  # of each element, if they may differ; `order` is the highest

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
    # The second half of its components are the imaginary parts.
    is_complex: bool = field(default=False, kw_only=True)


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
    if values.flags.forc:
        flat = values.ravel("K")
    else:
        span = (len(values) - 1) * steps[0] + (values.shape[1] - 1) * steps[1] + 1
        flat = np.lib.stride_tricks.as_strided(values, (span,), (values.itemsize,))
    tables = expansion_matrix(basis, degree), basis.shells, basis.unity
    _expand(flat, *steps, dofs, rows, *tables, taylor, energy)


@lean_kernel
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
) -> None:
    terms, count = taylor.shape[2], dofs.shape[1]
    source, target, at = stack(np.uint64, WIDTH), stack(np.uint64, WIDTH), stack(np.uint64, WIDTH)
    local, squares = stack(Lanes, count), stack(Lanes, SHELLS)
    for first in range(0, len(rows), WIDTH):
        for lane in range(WIDTH):  # lanes that are left over repeat the last element
            source[lane] = first + lane if first + lane < len(rows) else len(rows) - 1
            target[lane] = rows[source[lane]]
        for shell in range(SHELLS):
            squares[shell] = 0.0
        for component in range(taylor.shape[1]):
            # Differences from the first dof: a large constant offset then costs no digits.
            base = 0.0
            for k in range(count):
                for lane in range(WIDTH):
                    at[lane] = dofs[source[lane], k] * dof_step
                value = gather(values, at, component * component_step)
                if k == 0:
                    base = value / unity[0]
                local[k] = value - base * unity[k]
            for row in range(len(matrix)):
                total = 0.0
                for k in range(1, count):
                    total += matrix[row, k] * local[k]
                if row < terms:
                    total += base if row == 0 else 0.0
                    scatter(taylor, target, component * terms + row, total)
                else:
                    squares[shells[row - terms]] += total * total
        for shell in range(SHELLS):
            scatter(energy, target, shell, squares[shell])
