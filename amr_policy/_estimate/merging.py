"""What merging a family would lose, measured on the field in place of being predicted.

A parent's polynomials are among those of its children. So by Galerkin orthogonality the squared
error that a merge adds is about ‖u - Πu‖², where u is the solution at hand and Π projects onto the
parent's polynomials. A policy sees one element at a time, and for some families it predicts ten
times that, above all where hanging nodes tie the children to a coarser neighbour. Those would
never be merged, and would keep their share of the budget for good.

It holds only for a field that was solved for on this mesh: one that was merely carried over from
the parent loses nothing.
"""

from functools import cache

import numpy as np

from amr_policy._estimate.errors import ErrorModel, rounded
from amr_policy._mesh.families import Families
from amr_policy._mesh.function import Function
from amr_policy._mesh.reference import SHAPES, Basis
from amr_policy._mesh.snapshot import MeshSnapshot
from amr_policy._tuning import MEASURED_LOSS

Place = tuple[int, ...]  # of a child: the rows of an affine map into its parent, in halves


def corrected(
    model: ErrorModel, predicted: np.ndarray, measured: np.ndarray, families: Families
) -> ErrorModel:
    """With each family's loss as `measured`. `predicted` is in the model's unit. Collective."""
    sums = families.reduce(np.column_stack([measured / (model.unit or 1.0), predicted]))
    factors = np.clip(sums[:, 0] / (sums[:, 1] + 1e-200), *MEASURED_LOSS)
    factors = np.append(factors, 1.0)[families.family_of]
    loss = rounded(model.loss * factors)
    rise = (model.error + loss) / (model.error + model.loss + 1e-300)
    later = model.later and (model.later[0], rounded(model.later[1] * rise))
    return ErrorModel(model.error, model.gain, loss, model.unit, later)


def galerkin_excess(order: int, norm: str) -> float:
    """A continuous solution's squared L2 error over that of the projection onto each element.

    On an interval the one error is L[p + 1] - L[p - 1] and the other L[p + 1], in Legendre's
    polynomials. In H1 it is the solution that has the lower error, by little.
    """
    return 1.0 if norm == "h1" else 1 + (2 * order + 3) / (2 * order - 1)


def merge_losses(mesh: MeshSnapshot, field: Function, families: Families, norm: str) -> np.ndarray:
    """‖u - Πu‖² on each member of a family, and zero on other elements. Collective.

    All ranks go through the same shapes, since a family may lie on several.
    """
    losses, family = np.zeros(mesh.count), families.family_of
    blocks = {block.basis.shape.code: block for block in field.blocks}
    for code, shape in SHAPES.items():
        if shape.dim != mesh.dim or not mesh.halo.team.max(code in blocks):
            continue
        members, local = np.empty(0, np.int64), np.empty((0, len(shape.exponents(field.order)), 1))
        if block := blocks.get(code):
            inside = family[block.elements] >= 0
            members, local = block.elements[inside], field.values[block.dofs[inside]]
        groups = _places(mesh, families, members, code)
        shares = np.zeros((mesh.count, local.shape[1], field.values.shape[1]))
        for place, rows in groups:
            projection = _transfers(blocks[code].basis, place)[0]
            shares[members[rows]] = np.einsum("pd,edc->epc", projection, local[rows])
        parents = families.reduce(shares)
        for place, rows in groups:
            basis, elements = blocks[code].basis, members[rows]
            kept = np.einsum("dp,epc->edc", _transfers(basis, place)[1], parents[family[elements]])
            inverse = mesh.frames.inverse[elements] if norm == "h1" else None
            losses[elements] = _mean_square(basis, local[rows] - kept, inverse)
    return losses * mesh.volume


def _places(
    mesh: MeshSnapshot, families: Families, members: np.ndarray, code: int
) -> list[tuple[Place, np.ndarray]]:
    """Each place in a parent, with the rows of `members` that lie there. Collective.

    The first child has its parent's origin and axes. In its reference coordinates the vertices of
    its siblings are whole numbers, and near enough to them on most curved elements. One that is
    misplaced seems to lose much, which `corrected` limits.
    """
    shape, count, dim, family = SHAPES[code], mesh.count, mesh.dim, families.family_of[members]
    to_z = shape.local(np.eye(dim)) - shape.local(np.zeros(dim))
    to_reference = np.einsum("za,ezs->eas", np.linalg.inv(to_z), mesh.frames.inverse[:count])
    frames = np.concatenate([to_reference, mesh.frames.centre[:count, None]], axis=1)
    is_first = np.isin(np.arange(count), families.first)
    first, own = families.reduce(frames * is_first[:, None, None])[family], frames[members]

    def dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.einsum("eas,ebs->eab", left[:, :dim], right[:, :dim])

    axes = np.rint(np.linalg.solve(dot(own, own), dot(own, first))).clip(-1, 1)
    middle = shape.corners.mean(axis=0)
    centre = middle + np.einsum("eas,es->ea", first[:, :dim], own[:, dim] - first[:, dim])
    origin = np.rint(centre - np.einsum("a,eab->eb", middle, axes)).clip(0, 2)
    reach = np.ones((count, dim))  # 2 along the axes that were halved
    reach[members] = (np.einsum("va,eab->evb", shape.corners, axes) + origin[:, None]).max(axis=1)
    halves = 2 / families.reduce(reach, np.maximum)[family].clip(1, 2)
    maps = np.concatenate([axes, origin[:, None]], axis=1) * halves[:, None]
    maps = maps.reshape(len(members), dim * (dim + 1)).astype(np.int64)
    keys = np.einsum("ek,k->e", maps + 2, 7 ** np.arange(maps.shape[1]))
    _, examples, which = np.unique(keys, return_index=True, return_inverse=True)
    return [(tuple(maps[e].tolist()), np.flatnonzero(which == k)) for k, e in enumerate(examples)]


@cache
def _transfers(basis: Basis, place: Place) -> tuple[np.ndarray, np.ndarray]:
    """A child's dofs -> its part of the parent's L2 projection; and the way back down."""
    shape, points = basis.shape, basis.shape.quadrature(basis.order + 1)[0]
    affine = np.reshape(place, (-1, shape.dim)) / 2
    in_parent = basis(shape.local(points @ affine[:-1] + affine[-1]))
    down = np.linalg.lstsq(basis(shape.local(points)), in_parent)[0]
    mass, share = basis.modes.T @ basis.modes, abs(np.linalg.det(affine[:-1]))
    return share * np.linalg.solve(mass, down.T @ mass), down


def _mean_square(basis: Basis, dofs: np.ndarray, inverse: np.ndarray | None) -> np.ndarray:
    """Over each element: of the polynomial, or of its gradient if the frames are given."""
    if inverse is None:
        values = np.einsum("md,edc->emc", basis.modes, dofs)
        return np.einsum("emc,emc->e", values, values)
    slopes = np.einsum("aqd,edc->eaqc", _weighted_gradients(basis), dofs)
    metric = np.einsum("eas,ebs->eab", inverse, inverse)
    return np.einsum("eab,eab->e", np.einsum("eaqc,ebqc->eab", slopes, slopes), metric)


@cache
def _weighted_gradients(basis: Basis) -> np.ndarray:
    points, weights = basis.shape.quadrature(basis.order + 1)
    return basis.gradients(basis.shape.local(points)) * np.sqrt(weights / weights.sum())[:, None]
