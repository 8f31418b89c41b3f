"""MFEM objects -> plain arrays, in bulk and without changing them."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from amr_policy._hosts.common import bindings as bind
from amr_policy._hosts.common.split_element import tabulate
from amr_policy._mesh.function import Block, Function
from amr_policy._mesh.reference import SHAPES, Basis, fit_basis, vertex_basis
from amr_policy._mesh.snapshot import Connectivity
from amr_policy._support.kernels import lean_kernel
from amr_policy._support.team import Halo, Team

_BASES: dict[tuple[str, int], Basis] = {}  # by collection name and geometry
_SHAPES_IN = [[shape for shape in SHAPES.values() if shape.dim == dim] for dim in range(4)]


def elements_by_shape(mesh: Any) -> dict[int, np.ndarray]:
    count = mesh.GetNE()
    shapes = [s for s in _SHAPES_IN[mesh.Dimension()] if count and mesh.HasGeometry(s.code)]
    if len(shapes) < 2:
        return {shape.code: np.arange(count) for shape in shapes}
    faces = np.diff(element_faces(mesh)[0])  # within a dimension, their number tells the shape
    members = {shape.code: np.flatnonzero(faces == len(shape.faces)) for shape in shapes}
    return {code: elements for code, elements in members.items() if len(elements)}


def read_field(field: Any, write: bool = False) -> Function:
    """A GridFunction in an H1 or L2 space."""
    space = field.FESpace()
    collection, shapes = space.FEColl(), elements_by_shape(space.GetMesh())
    starts, dofs = bind.table_view(space.GetElementToDofTable())
    name, blocks = collection.Name(), []
    for code, elements in shapes.items():
        basis = _BASES.get((name, code)) or basis_of(collection, code)
        width = basis.modes.shape[1]
        if len(shapes) == 1:
            table = dofs.reshape(len(elements), width)
        else:
            table = dofs[starts[elements, None] + np.arange(width, dtype=np.int32)]
        blocks.append(Block(basis, elements, table))
    return Function(
        bind.component_view(field, write),
        tuple(blocks),
        collection.GetOrder(),
        continuous=collection.GetContType() == collection.CONTINUOUS,
        density=name.startswith("L2Int"),
        positive=name.startswith("L2_T2_"),
    )


def basis_of(collection: Any, code: int) -> Basis:
    key = collection.Name(), code
    if key not in _BASES:
        element = collection.FiniteElementForGeometry(code)
        _BASES[key] = fit_basis(SHAPES[code], element.GetOrder(), partial(shape_functions, element))
    return _BASES[key]


def shape_functions(element: Any, points: np.ndarray) -> np.ndarray:
    """(points, dofs), of a scalar element at MFEM's reference points."""
    table = tabulate(bind.library(element), element.CalcShape, points, element.GetDof(), 0)
    return table[:, :, 0]


def read_vertices(mesh: Any) -> np.ndarray:
    """(sdim, vertices), a copy."""
    vector = bind.library(mesh).Vector()
    mesh.GetVertices(vector)
    return bind.values(vector).reshape(mesh.SpaceDimension(), -1)


def element_data(mesh: Any, code: int) -> tuple[np.ndarray, np.ndarray]:
    """The vertices (m, corners) and attributes (m,) of the elements of one shape."""
    mfem = bind.library(mesh)
    vertices, attributes = mfem.intArray(), mfem.intArray()
    mesh.GetElementData(code, vertices, attributes)
    corners = len(SHAPES[code].vertices)
    return bind.int_view(vertices).reshape(-1, corners).copy(), bind.int_view(attributes).copy()


def read_coordinates(mesh: Any) -> Function:
    """The values are a copy. A view would hold a proxy of the nodes, which sets off a search."""
    if (nodes := mesh.GetNodes()) is not None:
        function = read_field(nodes)
        return replace(function, values=function.values.copy(order="K"))
    blocks = (
        Block(vertex_basis(code), elements, element_data(mesh, code)[0])
        for code, elements in elements_by_shape(mesh).items()
    )
    return Function(read_vertices(mesh).T.copy(), tuple(blocks))


def read_attributes(mesh: Any) -> np.ndarray:
    return np.asarray(mesh.GetAttributeArray(), np.int32) if mesh.GetNE() else np.empty(0, np.int32)


def element_faces(mesh: Any) -> tuple[np.ndarray, np.ndarray]:
    """Element e has faces[starts[e]:starts[e + 1]]. In 1D a face is a vertex."""
    count, dim = mesh.GetNE(), mesh.Dimension()
    if dim == 1 or count == 0:
        return np.arange(0, 2 * count + 1, 2, dtype=np.int32), element_data(mesh, 1)[0].ravel()
    return bind.table_view(mesh.ElementToEdgeTable() if dim == 2 else mesh.ElementToFaceTable())


def read_connectivity(mesh: Any, team: Team) -> Connectivity:
    """Collective on a ParMesh."""
    halo, nodes = _read_halo(mesh, team), mesh.GetNodes()
    pairs = _face_elements(mesh, halo)
    may_be_periodic = nodes is not None and nodes.FESpace().IsDGSpace()
    points = partial(_face_points, mesh, pairs) if may_be_periodic else None
    return Connectivity(halo, read_attributes(mesh), pairs, *element_faces(mesh), points)


def _read_halo(mesh: Any, team: Team) -> Halo:
    count = mesh.GetNE()
    if team.size == 1 or not bind.is_a(mesh, "ParMesh"):
        return Halo(team, {}, {}, count)
    nodes = mesh.GetNodes()  # the exchange would move them to a device
    with nullcontext() if nodes is None else bind.left_in_place(nodes):
        mesh.ExchangeFaceNbrData()
    ranks = [mesh.GetFaceNbrRank(k) for k in range(mesh.GetNFaceNeighbors())]
    starts, elements = bind.table_view(mesh.send_face_nbr_elements)
    offsets = count + bind.int_view(mesh.face_nbr_elements_offset) if ranks else [count]
    sent = {rank: elements[starts[k] : starts[k + 1]].copy() for k, rank in enumerate(ranks)}
    received = {rank: slice(offsets[k], offsets[k + 1]) for k, rank in enumerate(ranks)}
    return Halo(team, sent, received, int(offsets[-1]))


def _face_elements(mesh: Any, halo: Halo) -> np.ndarray:
    table = mesh.GetFaceToElementTable()
    starts, elements = bind.table_view(table)
    pairs = np.empty((len(starts) - 1, 2), np.int32)
    _pair_up(starts, elements, pairs)
    for shared in range(mesh.GetNSharedFaces() if halo.sent else 0):
        face = mesh.GetSharedFace(shared)
        if 0 <= face < len(pairs) and pairs[face, 0] >= 0 > pairs[face, 1]:
            ghost = -1 - mesh.GetFaceElements(face)[1]
            if ghost > 0 or mesh.GetFaceInfos(face)[1] >= 0:
                pairs[face, 1] = mesh.GetNE() + ghost
    return pairs


def _face_points(mesh: Any, pairs: np.ndarray, face: int) -> tuple[np.ndarray, np.ndarray]:
    if pairs[face, 1] >= mesh.GetNE():
        transform = mesh.GetSharedFaceTransformationsByLocalIndex(face)
    else:
        transform = mesh.GetFaceElementTransformations(face)
    point, seen = bind.library(mesh).IntegrationPoint(), []
    for x, y in ((0.0, 0.0), (1.0, 0.0), (0.0, 1.0))[: mesh.Dimension()]:
        point.Set3(x, y, 0.0)
        transform.SetAllIntPoints(point)
        seen.append(np.array(transform.Elem1.Transform(transform.GetElement1IntPoint())))
        seen.append(np.array(transform.Elem2.Transform(transform.GetElement2IntPoint())))
    return np.array(seen[::2]), np.array(seen[1::2])


@lean_kernel
def _pair_up(starts: np.ndarray, elements: np.ndarray, pairs: np.ndarray) -> None:
    for face in range(len(pairs)):
        at = starts[face]
        pairs[face, 0] = elements[at] if starts[face + 1] > at else -1
        pairs[face, 1] = elements[at + 1] if starts[face + 1] - at == 2 else -1
