"""Vertices that the user has moved, through a remesh.

A nonconforming mesh without nodes gets its vertices from the tree after every operation, and the
tree has only the roots' first positions. Giving the mesh nodes would cure that, but would make the
user's next `MoveVertices` do nothing. So the vertices go through the operation as a field.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from amr_policy._hosts.common import bindings as bind
from amr_policy._hosts.common.reading import read_vertices
from amr_policy._support.team import Team


class Vertices:
    def __init__(self, mesh: Any, team: Team) -> None:
        self._mesh, self._team = mesh, team
        self._of_tree = np.empty(0)  # as MFEM made them last

    @contextmanager
    def kept(self) -> Iterator[None]:
        """Around one operation on a nonconforming mesh. Collective on a ParMesh."""
        mesh, mfem = self._mesh, bind.library(self._mesh)
        if mesh.GetNodes() is not None:
            yield
            return
        before, carrier = read_vertices(mesh), None
        if self._team.max(not np.array_equal(before, self._of_tree)):
            linear = mfem.H1_FECollection(1, mesh.Dimension())
            carrier = bind.new_field(mesh, linear, mesh.SpaceDimension())
            bind.real_view(carrier, write=True)[:] = before.ravel()
        yield
        self._of_tree = read_vertices(mesh)
        if carrier is not None:
            carrier.space.Update()
            carrier.Update()
            moved = bind.real_view(carrier).reshape(self._of_tree.shape)
            rounding = 1e-14 * np.abs(moved).max(axis=1, keepdims=True, initial=0)
            if not (np.abs(moved - self._of_tree) <= rounding).all():
                mesh.SetVertices(carrier)
                mesh.NodesUpdated()
