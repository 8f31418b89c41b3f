"""MFEM's refinement tree as arrays: parents, families, and the depth of elements."""

from typing import Any

import numpy as np

from amr_policy._hosts.common import bindings as bind
from amr_policy._hosts.common.program import Program
from amr_policy._hosts.common.reading import read_coordinates
from amr_policy._mesh.families import Families
from amr_policy._mesh.frames import element_frames
from amr_policy._mesh.reference import CUBE, PRISM, SHAPES, SQUARE, TETRAHEDRON, TRIANGLE, Shape
from amr_policy._support.team import Team

_KIND = {TRIANGLE: 1, TETRAHEDRON: 1, SQUARE: 2, CUBE: 2, PRISM: 4}  # bits of MeshGenerator()


def splits_without_hanging_nodes(mesh: Any) -> bool:
    """A conforming mesh of simplices stays conforming; all others become nonconforming."""
    return mesh.Conforming() and (mesh.Dimension() == 1 or mesh.MeshGenerator() == 1)


def shapes_of(mesh: Any) -> list[Shape]:
    """Those of all ranks. `HasGeometry` knows only this rank's."""
    dim, kinds = mesh.Dimension(), mesh.MeshGenerator()
    return [s for s in SHAPES.values() if s.dim == dim and (dim == 1 or kinds & _KIND[s.code])]


def descendants(mesh: Any, transforms: Any, ghosts: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """For each coarse element of the last operation, its fine ones: (starts, fine)."""
    table = bind.library(mesh).Table()
    transforms.MakeCoarseToFineTable(table, ghosts)
    starts, fine = bind.table_view(table)
    return starts.copy(), fine.copy()


def parents(mesh: Any) -> np.ndarray:
    """The element that each one came from in the refinement just made."""
    result = np.empty(mesh.GetNE(), np.int64)
    if len(result):
        starts, fine = descendants(mesh, mesh.GetRefinementTransforms())
        result[fine] = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    return result


def origins(mesh: Any) -> np.ndarray:
    """What each element was before the coarsening just made, or its first child on this rank."""
    if mesh.GetNE() == 0:
        return np.empty(0, np.int64)
    starts, fine = descendants(mesh, mesh.ncmesh.GetDerefinementTransforms(), ghosts=True)
    return fine[starts[: mesh.GetNE()]].astype(np.int64)


def volumes(mesh: Any) -> np.ndarray:
    return element_frames(read_coordinates(mesh), mesh.Dimension(), mesh.GetNE(), 1).volume


def _sibling_table(mesh: Any) -> tuple[np.ndarray, np.ndarray]:
    if mesh.Conforming():
        return np.zeros(1, np.int32), np.empty(0, np.int32)
    starts, members = bind.table_view(mesh.ncmesh.GetDerefinementTable())
    return starts.copy(), members.copy()


def read_families(mesh: Any, team: Team, nc_limit: int) -> Families:
    """Collective on a ParMesh."""
    starts, members = _sibling_table(mesh)
    ghosts = members[members >= mesh.GetNE()].tolist()
    owners = np.array([mesh.pncmesh.ElementRank(ghost) for ghost in ghosts], np.int64)
    families = Families(starts, members, mesh.GetNE(), owners, team)
    if nc_limit and mesh.Nonconforming():
        allowed = bind.library(mesh).intArray()
        tree = getattr(mesh, "pncmesh", None) or mesh.ncmesh
        tree.CheckDerefinementNCLevel(tree.GetDerefinementTable(), allowed, nc_limit)
        families.allowed &= bind.int_view(allowed) != 0
    return families


class Depths:
    """How often each element has been refined.

    On a nonconforming mesh this is MFEM's depth, which costs a call per element, so it is asked
    for only when needed and then kept. A conforming simplex mesh has no tree: there each
    refinement adds log2(parent's volume / volume) / dim, from the mesh that was first asked about.
    Both volumes are of the same moment, so the mesh may move in between.
    """

    def __init__(self, program: Program, mesh: Any) -> None:
        self._program, self._mesh = program, mesh
        self._sequence = -1  # of the mesh that `_known` is for; -1 until someone asks
        self._known = np.empty(0)  # NaN where MFEM has to be asked
        self._halvings = -1, np.empty(0)  # with the sequence of their mesh

    def by_axis(self) -> np.ndarray:
        """(n, dim): how often each axis has been halved. A child has its parent's axes."""
        mesh = self._mesh
        if self._halvings[0] != mesh.GetSequence() or len(self._halvings[1]) != mesh.GetNE():
            counts = np.zeros((mesh.GetNE(), mesh.Dimension()))
            if mesh.Nonconforming():
                split, index, parent = self._program.tree_elements(mesh.ncmesh)
                leaves = np.flatnonzero((split == 0) & (parent >= -1) & (index >= 0))
                leaves = leaves[index[leaves] < mesh.GetNE()]
                rows, above = index[leaves], parent[leaves]
                while len(rows := rows[above >= 0]):
                    above = above[above >= 0]
                    counts[rows] += split[above, None] >> np.arange(mesh.Dimension()) & 1
                    above = parent[above]
            self._halvings = mesh.GetSequence(), counts
        return self._halvings[1]

    def follow(self) -> None:
        """Catch up with the user's changes. What is known survives one refinement."""
        mesh = self._mesh
        steps = mesh.GetSequence() - self._sequence
        if self._sequence < 0 or steps == 0 and len(self._known) == mesh.GetNE():
            return
        worth_keeping = np.count_nonzero(self._known >= 0) > mesh.GetNE() / 8 or mesh.Conforming()
        if steps == 1 and mesh.GetLastOperation() == mesh.REFINE and worth_keeping:
            self.refined(parents(mesh), np.empty(0, np.int64))
        else:
            self._forget()

    def refined(self, parent: np.ndarray, marks: np.ndarray) -> None:
        mesh = self._mesh
        if self._sequence < 0:
            return
        if mesh.Conforming():
            volume = volumes(mesh)
            halvings = np.log2(np.bincount(parent, volume)[parent] / volume)
            levels = np.round(halvings) / mesh.Dimension()
        else:  # only a marked element is sure to have been split evenly, and once
            children = np.bincount(parent, minlength=len(self._known))
            levels = np.where(children == 1, 0.0, np.nan)
            levels[marks[children[marks] == 2 ** mesh.Dimension()]] = 1
            levels = levels[parent]
        self._known, self._sequence = self._known[parent] + levels, mesh.GetSequence()

    def coarsened(self, origin: np.ndarray, merged: np.ndarray) -> None:
        if self._sequence >= 0:
            self._known, self._sequence = self._known[origin] - merged, self._mesh.GetSequence()

    def assign(self, depths: np.ndarray) -> None:
        self._known, self._sequence = depths.copy(), self._mesh.GetSequence()

    def _forget(self) -> None:
        mesh = self._mesh
        self._known = np.full(mesh.GetNE(), 0.0 if mesh.Conforming() else np.nan)
        self._sequence = mesh.GetSequence()

    def of(self, elements: np.ndarray) -> np.ndarray:
        mesh, count = self._mesh, self._mesh.GetNE()
        if self._sequence < 0:
            self._forget()
        self.follow()
        missing = elements[np.isnan(self._known[elements])]
        if len(missing) > count / 50:  # worth finding siblings, which share one answer
            starts, members = _sibling_table(mesh)
            first = np.repeat(members[starts[:-1]], np.diff(starts))
            local = (members < count) & (first < count)
            speaker = np.arange(count)
            speaker[members[local]] = first[local]
            asked = np.zeros(count, np.bool_)
            asked[speaker[missing]] = True
            self._ask(np.flatnonzero(asked))
            self._known[missing] = self._known[speaker[missing]]
        elif len(missing):
            self._ask(missing)
        return self._known[elements]

    def _ask(self, elements: np.ndarray) -> None:
        depth_of = self._mesh.ncmesh.GetElementDepth
        self._known[elements] = np.fromiter(map(depth_of, elements.tolist()), float, len(elements))


def is_anisotropic(mesh: Any) -> bool:
    """Whether an element was ever split along only some axes. The deepest leaves tell."""
    starts, members = _sibling_table(mesh)
    if (np.diff(starts) != 2 ** mesh.Dimension()).any():
        return True
    tree, first = mesh.ncmesh, members[starts[:-1]]
    # The reduction is a 32-bit product of 8 per isotropic split, so it says nothing past depth 10.
    depths = ((e, tree.GetElementDepth(e)) for e in first[first < mesh.GetNE()].tolist())
    return any(1 < d <= 10 and tree.GetElementSizeReduction(e) != 8**d for e, d in depths)
