"""MFEM's refinement tree as arrays: the depth of elements, and the families that could merge."""

from typing import Any

import numpy as np

from amr_policy._hosts.pymfem import bindings as bind
from amr_policy._hosts.pymfem.checks import splits_without_hanging_nodes
from amr_policy._mesh.snapshot import MeshSnapshot
from amr_policy._support.team import Team


def descendants(mesh: Any, transforms: Any) -> tuple[np.ndarray, np.ndarray]:
    """For each coarse element of the last operation, its fine ones: (starts, fine)."""
    table = bind.library(mesh).Table()
    transforms.MakeCoarseToFineTable(table)
    starts, fine = bind.table_view(table)
    return starts.copy(), fine.copy()


def parents(mesh: Any) -> np.ndarray:
    """The element that each one came from in the refinement just made."""
    result = np.empty(mesh.GetNE(), np.int64)
    if len(result):
        starts, fine = descendants(mesh, mesh.GetRefinementTransforms())
        result[fine] = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    return result


def _sibling_table(mesh: Any) -> tuple[np.ndarray, np.ndarray]:
    if mesh.Conforming():
        return np.zeros(1, np.int32), np.empty(0, np.int32)
    starts, members = bind.table_view(mesh.ncmesh.GetDerefinementTable())
    return starts.copy(), members.copy()


class Families:
    """Sets of siblings that are all leaves. On a ParMesh a family can span several ranks."""

    def __init__(self, mesh: Any, team: Team, nc_limit: int) -> None:
        self._team = team
        self._starts, self._members = _sibling_table(mesh)
        self._count = mesh.GetNE()
        self.size = np.diff(self._starts)
        self.first = self._members[self._starts[:-1]]
        # The rank with the first child speaks for the family.
        self.ours = self.first < self._count
        if nc_limit and mesh.Nonconforming():
            allowed = bind.library(mesh).intArray()
            tree = getattr(mesh, "pncmesh", None) or mesh.ncmesh
            tree.CheckDerefinementNCLevel(tree.GetDerefinementTable(), allowed, nc_limit)
            self.ours &= bind.int_view(allowed) != 0

        # Both ranks list the families that they share in the order of the tree.
        self._sent: dict[int, np.ndarray] = {}
        self._received: dict[int, np.ndarray] = {}
        ghosts = np.flatnonzero(self._members >= self._count)
        if len(ghosts):
            family = np.repeat(np.arange(len(self.size)), self.size)
            owner = np.array([mesh.pncmesh.ElementRank(k) for k in self._members[ghosts].tolist()])
            for rank in np.unique(owner).tolist():
                self._received[rank] = ghosts[owner == rank]
                shared = np.isin(family, family[self._received[rank]])
                self._sent[rank] = np.flatnonzero(shared & (self._members < self._count))

    def sums(self, columns: list[np.ndarray]) -> np.ndarray:
        """(columns, families): each column of element values, summed over the members."""
        if len(self.size) == 0:
            return np.empty((len(columns), 0))
        values = np.array([column.take(self._members, mode="clip") for column in columns], float)
        if self._sent:
            outgoing = {rank: values[:, places].T for rank, places in self._sent.items()}
            for rank, rows in self._team.swap(outgoing).items():
                values[:, self._received[rank]] = rows.T
        return np.add.reduceat(values, self._starts[:-1], axis=1)


class Depths:
    """How often each element has been refined.

    On a nonconforming mesh this is MFEM's depth, which costs a call per element, so it is asked
    for only when needed and then kept. A conforming simplex mesh has no tree: there depth is
    log2(root volume / volume) / dim, with the mesh first seen as the roots.
    """

    def __init__(self, mesh: Any) -> None:
        self._mesh = mesh
        self._sequence = -1
        self.known = np.empty(0)  # nonconforming: the depth, or NaN
        self._root_volume = np.empty(0)

    def follow(self) -> None:
        """Catch up with the mesh. What is known survives one refinement between two calls."""
        mesh = self._mesh
        steps = mesh.GetSequence() - self._sequence
        if steps == 0 and len(self.known) == mesh.GetNE():
            return
        known, roots = np.full(mesh.GetNE(), np.nan), np.empty(0)
        if steps == 1 and mesh.GetLastOperation() == mesh.REFINE:
            if mesh.Conforming() and len(self._root_volume):
                roots = self._root_volume[parents(mesh)]
            elif np.count_nonzero(self.known >= 0) > len(known) / 8:  # else asking again is cheaper
                parent = parents(mesh)
                known = np.where(np.bincount(parent)[parent] == 1, self.known[parent], known)
        self.known, self._root_volume, self._sequence = known, roots, mesh.GetSequence()

    def keep(self, known: np.ndarray) -> None:
        """After an operation through which the caller has carried `known`."""
        if self._mesh.Conforming():
            self.follow()
        self.known, self._sequence = known, self._mesh.GetSequence()

    def of(self, elements: np.ndarray, snapshot: MeshSnapshot) -> np.ndarray:
        self.follow()
        mesh = self._mesh
        if mesh.Conforming() and not splits_without_hanging_nodes(mesh):
            return np.zeros(len(elements))  # its tree starts with the first refinement
        if mesh.Conforming():
            if len(self._root_volume) == 0:
                self._root_volume = snapshot.volume.copy()
            halvings = np.log2(self._root_volume[elements] / snapshot.volume[elements])
            return np.round(halvings) / snapshot.dim
        missing = elements[np.isnan(self.known[elements])]
        if len(missing) > snapshot.count / 50:  # worth finding siblings, which share one answer
            starts, members = _sibling_table(mesh)
            first = np.repeat(members[starts[:-1]], np.diff(starts))
            local = (members < snapshot.count) & (first < snapshot.count)
            speaker = np.arange(snapshot.count)
            speaker[members[local]] = first[local]
            asked = np.zeros(snapshot.count, np.bool_)
            asked[speaker[missing]] = True
            self._ask(np.flatnonzero(asked))
            self.known[missing] = self.known[speaker[missing]]
        else:
            self._ask(missing)
        return self.known[elements]

    def _ask(self, elements: np.ndarray) -> None:
        depth_of = self._mesh.ncmesh.GetElementDepth
        self.known[elements] = np.fromiter(map(depth_of, elements.tolist()), float, len(elements))


def is_anisotropic(mesh: Any) -> bool:
    """Whether an element was ever split along only some axes. The deepest leaves tell."""
    starts, members = _sibling_table(mesh)
    if (np.diff(starts) != 2 ** mesh.Dimension()).any():
        return True
    tree, first = mesh.ncmesh, members[starts[:-1]]
    # The reduction is a 32-bit product of 8 per isotropic split, so it says nothing past depth 10.
    depths = ((e, tree.GetElementDepth(e)) for e in first[first < mesh.GetNE()].tolist())
    return any(1 < d <= 10 and tree.GetElementSizeReduction(e) != 8**d for e, d in depths)
