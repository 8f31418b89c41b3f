"""MFEM objects -> plain arrays, in bulk and without changing them.

A snapshot views MFEM's memory, so it is valid only until the mesh or the field changes.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from amr_policy._hosts.pymfem import bindings as bind
from amr_policy._mesh.adjacency import Adjacency, connect, find_seams
from amr_policy._mesh.frames import Frames, element_frames
from amr_policy._mesh.function import Block, Function
from amr_policy._mesh.reference import SHAPES, Basis, fit_basis, vertex_basis
from amr_policy._support.kernels import kernel
from amr_policy._support.team import ALONE, Halo, Team

_BASES: dict[tuple[str, int], Basis] = {}  # by collection name and geometry


class MeshSnapshot:
    """The geometry and connectivity of a mesh. Each part is read when first asked for.

    On a ParMesh, making it and asking for `frames` are collective, and `frames` and `codes` then
    have rows for the ghosts in `halo`.
    """

    def __init__(self, mesh: Any, threads: int = 1, team: Team = ALONE) -> None:
        self._mesh, self._mfem = mesh, bind.library(mesh)
        self.count: int = mesh.GetNE()
        self.dim: int = mesh.Dimension()
        self.sdim: int = mesh.SpaceDimension()
        self.halo = _read_halo(mesh, team)
        self.codes, self._members = self._read_shapes()
        self._threads = threads

    def read_coordinates(self) -> Function:
        """Not kept: on a mesh without nodes it is a copy, and a large one."""
        nodes = self._mesh.GetNodes()
        return self._read_vertices() if nodes is None else self.read(nodes)

    @cached_property
    def frames(self) -> Frames:
        frames = element_frames(self.read_coordinates(), self.dim, self.halo.rows, self._threads)
        self.halo.fill(frames.centre, frames.inverse, frames.volume, self.codes)
        return frames

    @property
    def volume(self) -> np.ndarray:
        return self.frames.volume[: self.count]

    def read(self, field: Any) -> Function:
        """A GridFunction in an H1 or L2 space on this mesh."""
        space = field.FESpace()
        collection = space.FEColl()
        starts, dofs = bind.table_view(space.GetElementToDofTable())
        blocks = []
        for code, elements in self._members.items():
            basis = self._basis(collection, code)
            width = basis.modes.shape[1]
            if len(elements) == self.count:
                table = dofs.reshape(self.count, width)
            else:
                table = dofs[starts[elements, None] + np.arange(width, dtype=np.int32)]
            blocks.append(Block(basis, elements, table))
        continuous = collection.GetContType() == collection.CONTINUOUS
        density = collection.Name().startswith("L2Int")
        return Function(bind.component_view(field), tuple(blocks), continuous, density)

    def _basis(self, collection: Any, code: int) -> Basis:
        key = collection.Name(), code
        if key not in _BASES:
            element = collection.FiniteElementForGeometry(code)
            point, values = self._mfem.IntegrationPoint(), self._mfem.Vector(element.GetDof())

            def shape_functions(coordinates: np.ndarray) -> np.ndarray:
                point.Set3(*np.pad(coordinates, (0, 3 - self.dim)).tolist())
                element.CalcShape(point, values)
                return values.GetDataArray().copy()

            _BASES[key] = fit_basis(
                SHAPES[code],
                element.GetOrder(),
                lambda points: np.array([shape_functions(row) for row in points]),
            )
        return _BASES[key]

    def _read_shapes(self) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """The geometry code of every row, and the elements of each code."""
        codes = np.zeros(self.halo.rows, np.uint8)
        shapes = [s for s in SHAPES.values() if s.dim == self.dim]
        shapes = [s for s in shapes if self.count and self._mesh.HasGeometry(s.code)]
        if len(shapes) == 1:
            members = {shapes[0].code: np.arange(self.count)}
        else:  # within a dimension, the number of faces tells the shape
            faces = np.diff(self._element_faces[0])
            members = {s.code: np.flatnonzero(faces == len(s.faces)) for s in shapes}
        for code, elements in members.items():
            codes[elements if len(members) > 1 else slice(self.count)] = code
        return codes, {code: elements for code, elements in members.items() if len(elements)}

    def _element_vertices(self, code: int) -> np.ndarray:
        vertices = self._mfem.intArray()
        self._mesh.GetElementData(code, vertices, self._mfem.intArray())
        return bind.int_view(vertices).reshape(-1, len(SHAPES[code].vertices)).copy()

    def _read_vertices(self) -> Function:
        vector = self._mfem.Vector()
        self._mesh.GetVertices(vector)
        values = bind.real_view(vector).reshape(self.sdim, self._mesh.GetNV()).T.copy()
        blocks = (
            Block(vertex_basis(code), elements, self._element_vertices(code))
            for code, elements in self._members.items()
        )
        return Function(values, tuple(blocks))

    @cached_property
    def attributes(self) -> np.ndarray:
        result = np.empty(self.count, np.int32)
        for code, elements in self._members.items():
            found = self._mfem.intArray()
            self._mesh.GetElementData(code, self._mfem.intArray(), found)
            result[elements] = bind.int_view(found)
        return result

    @cached_property
    def _element_faces(self) -> tuple[np.ndarray, np.ndarray]:
        if self.dim == 1 or self.count == 0:
            starts = np.arange(0, 2 * self.count + 1, 2, dtype=np.int32)
            return starts, self._element_vertices(1).ravel()
        mesh = self._mesh
        table = mesh.ElementToEdgeTable() if self.dim == 2 else mesh.ElementToFaceTable()
        return bind.table_view(table)

    def _read_faces(self) -> np.ndarray:
        """(faces, 2). A hanging face is listed by its small parts; the large face has no second."""
        table = self._mesh.GetFaceToElementTable()
        starts, elements = bind.table_view(table)
        pairs = np.empty((len(starts) - 1, 2), np.int32)
        _pair_up(starts, elements, pairs)
        for shared in range(self._mesh.GetNSharedFaces() if self.halo.sent else 0):
            face = self._mesh.GetSharedFace(shared)
            if 0 <= face < len(pairs) and pairs[face, 0] >= 0 > pairs[face, 1]:
                ghost = -1 - self._mesh.GetFaceElements(face)[1]
                if ghost > 0 or self._mesh.GetFaceInfos(face)[1] >= 0:
                    pairs[face, 1] = self.count + ghost
        return pairs

    @cached_property
    def adjacency(self) -> Adjacency:
        pairs, nodes = self._read_faces(), self._mesh.GetNodes()
        adjacency = connect(self.count, pairs, self.sdim)
        if nodes is None or not nodes.FESpace().IsDGSpace():
            return adjacency
        return find_seams(adjacency, self.frames, partial(self._face_points, pairs))

    @cached_property
    def across(self) -> np.ndarray:
        """(n, faces) the element beyond each face; -1 at the boundary or if there are several."""
        result = np.full((self.count, 2 * self.dim), -1, np.int32)
        _look_across(*self._element_faces, self._read_faces(), result)
        return result

    def _face_points(
        self, pairs: np.ndarray, own: int, other: int
    ) -> tuple[np.ndarray, np.ndarray]:
        first, second = pairs.T
        low, high = (own, other) if ((first == own) & (second == other)).any() else (other, own)
        face = int(np.flatnonzero((first == low) & (second == high))[0])
        if high >= self.count:
            transform = self._mesh.GetSharedFaceTransformationsByLocalIndex(face)
        else:
            transform = self._mesh.GetFaceElementTransformations(face)
        point, seen = self._mfem.IntegrationPoint(), []
        for x, y in ((0.0, 0.0), (1.0, 0.0), (0.0, 1.0))[: self.dim]:
            point.Set3(x, y, 0.0)
            transform.SetAllIntPoints(point)
            seen.append(np.array(transform.Elem1.Transform(transform.GetElement1IntPoint())))
            seen.append(np.array(transform.Elem2.Transform(transform.GetElement2IntPoint())))
        sides = np.array(seen[::2]), np.array(seen[1::2])
        return sides if low == own else sides[::-1]


@dataclass(frozen=True)
class Snapshot:
    mesh: MeshSnapshot
    field: Function


def take_snapshot(field: Any, threads: int = 1) -> Snapshot:
    """Of a serial field that is known to be supported and up to date (see `_checks`)."""
    mesh = MeshSnapshot(bind.mesh_of(bind.space_of(field)), threads)
    return Snapshot(mesh, mesh.read(field))


def _read_halo(mesh: Any, team: Team) -> Halo:
    count = mesh.GetNE()
    if team.size == 1 or not bind.is_a(mesh, "ParMesh"):
        return Halo(team, {}, {}, count)
    mesh.ExchangeFaceNbrData()
    ranks = [mesh.GetFaceNbrRank(k) for k in range(mesh.GetNFaceNeighbors())]
    starts, elements = bind.table_view(mesh.send_face_nbr_elements)
    offsets = count + bind.int_view(mesh.face_nbr_elements_offset) if ranks else [count]
    sent = {rank: elements[starts[k] : starts[k + 1]].copy() for k, rank in enumerate(ranks)}
    received = {rank: slice(offsets[k], offsets[k + 1]) for k, rank in enumerate(ranks)}
    return Halo(team, sent, received, int(offsets[-1]))


@kernel
def _pair_up(starts: np.ndarray, elements: np.ndarray, pairs: np.ndarray) -> None:
    for face in range(len(pairs)):
        at = starts[face]
        pairs[face, 0] = elements[at]
        pairs[face, 1] = elements[at + 1] if starts[face + 1] - at == 2 else -1


@kernel
def _look_across(
    starts: np.ndarray, faces: np.ndarray, pairs: np.ndarray, result: np.ndarray
) -> None:
    for e in range(len(result)):
        for k in range(starts[e], starts[e + 1]):
            first, second = pairs[faces[k], 0], pairs[faces[k], 1]
            result[e, k - starts[e]] = second if first == e else first
