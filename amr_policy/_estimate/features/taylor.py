"""A field's Taylor polynomial on every element, in the element's affine frame.

On a bent element (a general quadrilateral, a curved one) MFEM's polynomial lives in the reference
coordinate z, while the frame's coordinate is y = z + q(z), with q of second order. Even a linear
field is then curved in z, and neighbours would seem to disagree. So the expansion is rewritten in
y, after which every polynomial of the space's order looks the same from all elements.
"""

from functools import cache, partial

import numpy as np

from amr_policy._mesh.frames import AFFINE
from amr_policy._mesh.function import Block, Function, expand
from amr_policy._mesh.reference import SHELLS, graded
from amr_policy._mesh.snapshot import MeshSnapshot
from amr_policy._support.kernels import lean_kernel


def taylor_expansion(
    mesh: MeshSnapshot, field: Function, threads: int, degree: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """(rows, components, monomials) coefficients and (rows, SHELLS) energies; ghosts are unset.

    The monomials go up to the total `degree`, by default the field's order.
    """
    order, coordinates = degree or field.order, mesh.coordinates
    terms = len(graded(mesh.dim, order))
    taylor = np.empty((mesh.halo.rows, field.values.shape[1], terms))
    energy = np.empty((mesh.halo.rows, SHELLS))

    def polynomial(block: Block) -> None:
        expand(field.values, block.basis, block.dofs, order, block.elements, taylor, energy)
        if field.density:
            jacobian = mesh.frames.volume[block.elements, None] / block.basis.shape.reference_volume
            taylor[block.elements] /= jacobian[:, None]
            energy[block.elements] /= jacobian**2

    def straighten(points: np.ndarray, block: Block) -> None:
        bent = np.flatnonzero(mesh.frames.bend[block.elements] > AFFINE)
        if len(bent):
            shape, unused = np.empty((len(bent), mesh.sdim, terms)), np.empty((len(bent), SHELLS))
            rows = np.arange(len(bent))
            expand(points, block.basis, block.dofs[bent], order, rows, shape, unused)
            products, higher = _product_tables(mesh.dim, order)
            tables = products, higher, np.zeros((len(higher), terms))
            _change_variable(block.elements[bent], shape, mesh.frames.inverse, *tables, taylor)

    field.each_chunk(polynomial, threads)
    if order > 1 and coordinates is not None:
        coordinates.each_chunk(partial(straighten, coordinates.values), threads)
    return taylor, energy


@cache
def _product_tables(dim: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """How to build y^a = y^parent * y_axis as a series in z, cut off after `order`.

    A row (a, k, parent, i, y, j) of the first table adds series[parent, i] * series[y, j] to
    series[a, k]. The second gives, for each monomial below the top degree, the first of a higher
    degree than its own.
    """
    powers = [tuple(row) for row in graded(dim, order)]
    index = {power: k for k, power in enumerate(powers)}
    higher = [len(graded(dim, sum(power))) for power in powers if sum(power) < order]
    rows = []
    for a in range(dim + 1, len(higher)):
        axis = int(np.flatnonzero(powers[a])[0])
        parent = index[tuple(p - (k == axis) for k, p in enumerate(powers[a]))]
        for i in (parent, *range(higher[parent], len(powers))):
            for j in (1 + axis, *range(dim + 1, len(powers))):
                k = index.get(tuple(np.add(powers[i], powers[j])))
                if k is not None:
                    rows.append((a, k, parent, i, 1 + axis, j))
    return np.array(rows, np.int64).reshape(-1, 6), np.array(higher)


@lean_kernel
def _change_variable(
    elements: np.ndarray,
    shape: np.ndarray,
    inverse: np.ndarray,
    products: np.ndarray,
    higher: np.ndarray,
    series: np.ndarray,
    taylor: np.ndarray,
) -> None:
    dim, sdim, terms = inverse.shape[1], inverse.shape[2], taylor.shape[2]
    for row in range(len(elements)):
        e = elements[row]
        for axis in range(dim):
            series[1 + axis, 1 + axis] = 1.0
            for k in range(dim + 1, terms):
                total = 0.0
                for s in range(sdim):
                    total += inverse[e, axis, s] * shape[row, s, k]
                series[1 + axis, k] = total
        for a in range(dim + 1, len(higher)):
            for k in range(terms):
                series[a, k] = 0.0
        for n in range(len(products)):
            left = series[products[n, 2], products[n, 3]]
            series[products[n, 0], products[n, 1]] += left * series[products[n, 4], products[n, 5]]
        # y^a is z^a plus higher terms, so the new coefficients follow by forward substitution.
        for component in range(taylor.shape[1]):
            for a in range(1, len(higher)):
                coefficient = taylor[e, component, a]
                for k in range(higher[a], terms):
                    taylor[e, component, k] -= coefficient * series[a, k]
