"""Marks -> MFEM's operations on the mesh, with values per element carried through them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from amr_policy._hosts.pymfem import bindings as bind
from amr_policy._hosts.pymfem.checks import splits_without_hanging_nodes
from amr_policy._hosts.pymfem.tree import descendants, parents
from amr_policy._plan.marking import top_k
from amr_policy._support.clock import Clock
from amr_policy._support.team import Team

Columns = list[np.ndarray]  # each has a value per element


class Remesher:
    """Collective over the team. `update` runs after each operation that changed the mesh."""

    def __init__(
        self, mesh: Any, nc_limit: int, team: Team, clock: Clock, update: Callable[[], None]
    ) -> None:
        self.mesh, self.team = mesh, team
        self.nc_limit = nc_limit if mesh.Dimension() > 1 else 0  # a point cannot hang
        self._mfem, self._clock, self._update = bind.library(mesh), clock, update
        self._parallel = bind.is_a(mesh, "ParMesh")

    def count(self) -> int:
        return int(self.team.sum(self.mesh.GetNE()))

    def affordable(self, scores: np.ndarray, k: int, budget: int | None) -> tuple[np.ndarray, int]:
        """As many of the top k as fit the budget, with all that they force; and how many in all."""
        mesh, added_each = self.mesh, 2 ** self.mesh.Dimension() - 1
        spare = 0 if budget is None else budget - self.count()
        if budget is not None:
            k = min(k, max(spare // added_each, 0))
        closes = mesh.Dimension() > 1 and splits_without_hanging_nodes(mesh)
        forces = budget is not None and (self.nc_limit or self.team.max(closes))
        while True:
            marks = top_k(scores, k, self.team)
            k = int(self.team.sum(len(marks)))
            if k == 0 or not forces:
                return marks, k
            added = int(self.team.sum(self._trial(marks) - mesh.GetNE()))
            if added <= spare:
                return marks, k
            k = min(k * spare // added, k - 1) or int(k > 1)

    def _trial(self, marks: np.ndarray) -> int:
        """The elements after this refinement, which is tried on a copy."""
        mesh, mfem = self.mesh, self._mfem
        if mesh.Conforming():
            copy = (mfem.ParMesh if self._parallel else mfem.Mesh)(mesh, True)
            self._split(copy, marks)
            return copy.GetNE()
        original = mesh.pncmesh if self._parallel else mesh.ncmesh
        tree = type(original)(original)
        refinements = mfem.RefinementArray()
        for element in marks.tolist():
            refinements.Append(mfem.Refinement(element))
        tree.MarkCoarseLevel()
        tree.Refine(refinements)
        tree.LimitNCLevel(self.nc_limit)
        if self._parallel:
            return tree.GetNElements()
        return len(descendants(mesh, tree.GetRefinementTransforms())[1])

    def _split(self, mesh: Any, marks: np.ndarray) -> None:
        if mesh.Conforming() and not splits_without_hanging_nodes(mesh):
            mesh.EnsureNCMesh(True)
        mesh.GeneralRefinement(bind.int_array(self._mfem, np.sort(marks)), -1, self.nc_limit)

    def refine(self, marks: np.ndarray, columns: Columns) -> Columns:
        """Split the marked elements; children get their parent's values."""
        if not self._parallel and len(marks) == 0:  # one of several meshes that share a budget
            return columns
        with self._clock.stage("mfem"):
            self._split(self.mesh, marks)
            self._update()
        origin = parents(self.mesh) if columns else None
        return [column[origin] for column in columns]

    def coarsen(self, marks: np.ndarray, columns: Columns) -> Columns:
        """Merge the families of the marked elements; parents get their children's mean."""
        mesh, mfem = self.mesh, self._mfem
        if self._parallel:
            carrier = self._carrier(columns)
        elif len(marks) == 0:
            return columns
        keep = mfem.Vector(mesh.GetNE())
        bind.real_view(keep)[:] = 1.0
        bind.real_view(keep)[marks] = 0.0
        with self._clock.stage("mfem"):
            minimum = 0  # of the children's values, so that one rank can speak for a family
            changed = mesh.DerefineByError(keep, 0.5, self.nc_limit, minimum)
            self._update()
        if not changed:
            return columns
        if self._parallel:
            return carrier()
        starts, fine = descendants(mesh, mesh.ncmesh.GetDerefinementTransforms())
        size = np.diff(starts)
        merged, first = np.flatnonzero(size > 1), fine[starts[:-1]]
        children = fine[np.repeat(size > 1, size)]
        edges = np.cumsum(size[merged]) - size[merged]
        moved = [column[first] for column in columns]
        for old, new in zip(columns, moved, strict=True):
            new[merged] = np.add.reduceat(old[children], edges) / size[merged]
        return moved

    def _carrier(self, columns: Columns) -> Callable[[], Columns]:
        """Siblings on several ranks merge on one: a piecewise constant field takes values there."""
        mfem = self._mfem
        collection = mfem.L2_FECollection(0, self.mesh.Dimension())
        space = mfem.ParFiniteElementSpace(self.mesh, collection, len(columns))
        field = mfem.ParGridFunction(space)
        bind.real_view(field)[:] = np.concatenate(columns)

        def collect(held: Any = collection) -> Columns:
            space.Update()
            field.Update()
            return list(bind.component_view(field).T.copy())

        return collect

    def restore_attributes(self, current: np.ndarray, wanted: np.ndarray) -> None:
        """A merged element gets the attribute it had before it was split, not its children's."""
        wrong = np.flatnonzero(current != wanted)
        current[wrong] = wanted[wrong]
        for element in wrong.tolist():
            self.mesh.SetAttribute(element, int(wanted[element]))
        if self.team.sum(len(wrong)):
            self.mesh.SetAttributes()

    def rebalance(self) -> None:
        with self._clock.stage("mfem"):
            self.mesh.Rebalance()
            self._update()
