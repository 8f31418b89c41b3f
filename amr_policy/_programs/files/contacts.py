"""Neighbours that a file does not record, found from where their faces lie.

A parallel run's files say nothing usable of the faces between ranks, and a mesh printed without its
refinement tree says nothing of hanging faces. In both cases a face's centre lies on another
element's face, of the same size or larger.
"""

from dataclasses import dataclass, replace

import numpy as np

from amr_policy._mesh.function import Block, Function
from amr_policy._mesh.snapshot import Connectivity

_SLACK = 0.05  # how far off a face a point on it may seem, in units of the element
_SMALLER = 0.85  # a face with less than this share of another's area hangs on it


@dataclass(frozen=True)
class Contacts:
    """Face `small` lies on face `large`, once it is moved by `shift` across a periodic seam."""

    small: np.ndarray
    large: np.ndarray
    hanging: np.ndarray  # if not, the two are the same face, and listed once
    shift: np.ndarray  # (contacts, sdim)

    def of(self, faces: np.ndarray) -> "Contacts":
        """Those with one of these faces on either side."""
        kept = np.isin(self.small, faces) | np.isin(self.large, faces)
        return Contacts(self.small[kept], self.large[kept], self.hanging[kept], self.shift[kept])


@dataclass(frozen=True)
class _Faces:
    ids: np.ndarray
    element: np.ndarray
    side: np.ndarray  # which of its element's faces it is
    centre: np.ndarray
    normal: np.ndarray  # outward
    area: np.ndarray
    reach: np.ndarray  # no point of it is further from its centre


def find_contacts(
    coordinates: Function, links: Connectivity, loose: np.ndarray, piece: np.ndarray
) -> Contacts:
    """Among the `loose` faces. Equal faces within one `piece` are a slit, and stay apart."""
    faces = _describe(coordinates, links, loose)
    shift = np.zeros_like(faces.centre)
    partner = _partners(coordinates, faces, np.arange(len(faces.ids)), shift)
    if not coordinates.continuous:  # it may be periodic: try the opposite side of the domain
        left = np.flatnonzero(partner < 0)
        normals, kind = np.unique(faces.normal[left].round(4), axis=0, return_inverse=True)
        if 0 < len(normals) < 100:  # else the faces are on no flat sides
            normals = faces.normal[left[np.unique(kind, return_index=True)[1]]]
            widths = np.array([np.ptp(_corners(coordinates) @ normal) for normal in normals])
            shift[left] = -(normals * widths[:, None])[kind.ravel()]
            partner[left] = _partners(coordinates, faces, left, shift)[left]
    small = np.flatnonzero(partner >= 0)
    large = partner[small]
    hanging = faces.area[small] < _SMALLER * faces.area[large]
    apart = piece[faces.element[small]] != piece[faces.element[large]]
    kept = hanging | (apart & (small < large) & (partner[large] == small))
    small, large = small[kept], large[kept]
    return Contacts(faces.ids[small], faces.ids[large], hanging[kept], shift[small])


def with_contacts(links: Connectivity, contacts: Contacts) -> Connectivity:
    pairs, same = links.face_elements.copy(), ~contacts.hanging
    pairs[contacts.small, 1] = pairs[contacts.large, 0]
    pairs[contacts.large[same]] = -1
    renamed = np.arange(len(pairs), dtype=links.faces.dtype)
    renamed[contacts.large[same]] = contacts.small[same]
    shifts = dict(zip(contacts.small.tolist(), contacts.shift, strict=True))
    known = links.face_points

    def face_points(face: int) -> tuple[np.ndarray, np.ndarray]:
        assert known is not None
        if face not in shifts:
            return known(face)
        points = np.eye(len(shifts[face]))  # any will do to tell a translation
        return points, points + shifts[face]

    return replace(
        links, face_elements=pairs, faces=renamed[links.faces], face_points=known and face_points
    )


def _corners(coordinates: Function) -> np.ndarray:
    """Of all elements. The nodes of a periodic mesh may lie inside them."""
    return np.concatenate(
        [
            np.concatenate(
                block.basis(block.basis.shape.local(block.basis.shape.corners))
                @ coordinates.values[block.dofs]
            )
            for block in coordinates.blocks
        ]
    )


def _nodes(coordinates: Function, block: Block, elements: np.ndarray) -> np.ndarray:
    return coordinates.values[block.dofs[np.searchsorted(block.elements, elements)]]


def _describe(coordinates: Function, links: Connectivity, ids: np.ndarray) -> _Faces:
    entries = np.flatnonzero(np.isin(links.faces, ids))
    element = np.searchsorted(links.starts, entries, side="right") - 1
    side, count = entries - links.starts[element], len(entries)
    centre, normal = np.empty((2, count, coordinates.values.shape[1]))
    area, reach = np.empty((2, count))
    for block in coordinates.blocks:
        basis, inside = block.basis, np.isin(element, block.elements)
        for number, face in enumerate(basis.shape.faces):
            at = np.flatnonzero(inside & (side == number))
            nodes = _nodes(coordinates, block, element[at])
            z = basis.shape.local(basis.shape.corners[[int(digit) for digit in face]])
            middle = z.mean(axis=0, keepdims=True)
            corners, centre[at] = basis(z) @ nodes, (basis(middle) @ nodes)[:, 0]
            inverse = np.linalg.pinv(basis.gradients(middle)[:, 0] @ nodes)
            outward = inverse @ basis.shape.planes[number]
            per_depth = np.linalg.norm(outward, axis=1)
            normal[at], area[at] = outward / per_depth[:, None], _area(corners)
            radius = np.linalg.norm(corners - centre[at, None], axis=2).max(axis=1)
            reach[at] = radius + _SLACK / per_depth
    return _Faces(links.faces[entries], element, side, centre, normal, area, reach)


def _area(corners: np.ndarray) -> np.ndarray:
    """Of (faces, corners, sdim) points, segments, triangles or quadrilaterals."""
    if corners.shape[1] == 1:
        return np.ones(len(corners))
    if corners.shape[1] == 2:
        return np.linalg.norm(corners[:, 1] - corners[:, 0], axis=1)
    diagonals = corners[:, 2] - corners[:, 0], corners[:, -1] - corners[:, 1]
    return np.linalg.norm(np.cross(*diagonals), axis=1) / 2


def _partners(
    coordinates: Function, faces: _Faces, asking: np.ndarray, shift: np.ndarray
) -> np.ndarray:
    """For each face that is `asking`, the face that its shifted centre lies on, or -1."""
    from scipy.spatial import KDTree  # slow to import, and most files never get here

    points, partner = faces.centre + shift, np.full(len(faces.ids), -1)
    if len(asking) == 0:
        return partner
    near = KDTree(points[asking]).query_ball_point(faces.centre, faces.reach)
    small = asking[np.concatenate(near).astype(int)]
    large = np.repeat(np.arange(len(near)), [len(found) for found in near])
    facing = (faces.normal[small] * faces.normal[large]).sum(axis=1) < 0.5
    fits = facing & (_SMALLER * faces.area[small] < faces.area[large])
    small, large = small[fits], large[fits]
    miss = _distance(coordinates, faces.element[large], faces.side[large], points[small])
    miss[faces.element[small] == faces.element[large]] = np.inf
    order = np.argsort(miss)[: np.count_nonzero(miss < _SLACK)]
    found, nearest = np.unique(small[order], return_index=True)
    partner[found] = large[order][nearest]
    return partner


def _distance(
    coordinates: Function, elements: np.ndarray, sides: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """Of each point from that side of that element, in the element's own coordinates."""
    result = np.empty(len(points))
    for block in coordinates.blocks:
        basis, planes = block.basis, block.basis.shape.planes
        inside = np.flatnonzero(np.isin(elements, block.elements))
        for at in np.array_split(inside, len(inside) // 2048 + 1):
            nodes, plane = _nodes(coordinates, block, elements[at]), planes[sides[at]]
            z = plane / (plane**2).sum(axis=1, keepdims=True)
            for _ in range(4):  # Newton's method, from the centre of the face
                gap = points[at] - np.einsum("pd,pds->ps", basis(z), nodes)
                inverse = np.linalg.pinv(np.einsum("apd,pds->pas", basis.gradients(z), nodes))
                z = np.clip(z + np.einsum("ps,psa->pa", gap, inverse), -1, 1)
            left = np.linalg.norm(gap, axis=1) / np.linalg.norm(np.ptp(nodes, axis=1), axis=1)
            beyond = (z @ planes.T).max(axis=1) - 1
            result[at] = np.maximum(np.abs((z * plane).sum(axis=1) - 1), beyond) + left
    return result
