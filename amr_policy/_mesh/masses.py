"""The integral of a field over each element, for any blocks and on curved elements."""

import numpy as np

from amr_policy._mesh.frames import AFFINE, element_frames
from amr_policy._mesh.function import CHUNK, Function, mean_of
from amr_policy._mesh.reference import Basis


def masses(field: Function, coordinates: Function) -> np.ndarray:
    """(n, components)."""
    count, dim = len(coordinates.boxes()), field.blocks[0].basis.shape.dim
    frames = element_frames(coordinates, dim, count, 1)
    result = np.empty((count, field.values.shape[1]))
    for block in field.blocks:
        shape, elements, local = block.basis.shape, block.elements, field.values[block.dofs]
        result[elements] = mean_of(block.basis) @ local * frames.volume[elements, None]
        geometry = next(each for each in coordinates.blocks if each.basis.shape is shape)
        bent = np.flatnonzero(frames.bend[elements] > AFFINE)
        for start in range(0, len(bent), CHUNK):
            rows = bent[start : start + CHUNK]
            nodes = geometry.dofs[np.searchsorted(geometry.elements, elements[rows])]
            z, weights = exact_rule(geometry.basis, coordinates.values[nodes], block.basis.order)
            result[elements[rows]] = np.einsum("ed,edc->ec", weights @ block.basis(z), local[rows])
    return result


def exact_rule(basis: Basis, nodes: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """For elements with these nodes in this basis: points z, and weights (elements, points) that
    integrate a field of this order exactly.
    """
    shape = basis.shape
    points, weights = shape.quadrature((shape.dim * basis.order + order + 1) // 2 + 1)
    z = shape.local(points)
    tangents = np.einsum("apd,eds->epas", basis.gradients(z), nodes, optimize=True)
    if tangents.shape[2] == tangents.shape[3]:
        jacobian = np.abs(np.linalg.det(tangents))
    else:
        jacobian = np.sqrt(np.linalg.det(tangents @ tangents.swapaxes(2, 3)))
    return z, jacobian * weights * (shape.volume / shape.reference_volume)
