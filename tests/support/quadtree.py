"""A `Host` on arrays alone: a quadtree on the unit square, with a bilinear DG field."""

from contextlib import nullcontext

import numpy as np

from amr_policy._mesh.families import Families
from amr_policy._mesh.function import Block, Function, Observed
from amr_policy._mesh.reference import SQUARE, vertex_basis
from amr_policy._mesh.snapshot import Connectivity
from amr_policy._support.team import ALONE, Halo

CORNERS = (0, 0), (1, 0), (1, 1), (0, 1)
ACROSS = (0, -1), (1, 0), (0, 1), (-1, 0)


class Quadtree:
    """A cell is (depth, i, j). The field is `function` at the corners of every cell."""

    team, partitioned, relative, dim, sdim = ALONE, False, False, 2, 2

    def __init__(self, roots, function):
        self.roots, self.function, self.changes = roots, function, 0
        self.cells = [(0, i, j) for j in range(roots) for i in range(roots)]

    def count(self):
        return len(self.cells)

    def dofs(self):
        return 4 * self.count()

    def varies(self):
        return False

    def version(self):
        return self.changes

    def refresh(self):
        pass

    def points(self):
        cells = np.array(self.cells)
        sides = self.roots * 2.0 ** cells[:, :1, None]
        return ((cells[:, None, 1:] + CORNERS) / sides).reshape(-1, 2)

    def _on_corners(self, values):
        dofs = np.arange(len(values), dtype=np.int32).reshape(-1, 4)
        block = Block(vertex_basis(SQUARE), np.arange(len(dofs)), dofs)
        return Function(values, (block,), continuous=False)

    def adjoints(self):
        return []

    def projecting(self):
        return nullcontext()

    def coordinates(self):
        return self._on_corners(self.points())

    def fields(self):
        return [Observed(self._on_corners(self.function(self.points())[:, None]))]

    def connectivity(self):
        index = {cell: e for e, cell in enumerate(self.cells)}
        faces, numbers = [], {}
        for e, (depth, i, j) in enumerate(self.cells):
            for side, (di, dj) in enumerate(ACROSS):
                larger = ((depth - up, (i + di) >> up, (j + dj) >> up) for up in range(depth + 1))
                other = next((index[cell] for cell in larger if index.get(cell, e) != e), -1)
                if 0 <= other < e and self.cells[other][0] == depth:
                    numbers[e, side] = numbers[other, (side + 2) % 4]
                else:
                    numbers[e, side] = len(faces)
                    faces.append((e, other))
        count = self.count()
        return Connectivity(
            Halo(ALONE, {}, {}, count),
            np.ones(count, np.int32),
            np.array(faces, np.int32),
            np.arange(0, 4 * count + 1, 4, dtype=np.int32),
            np.array(list(numbers.values()), np.int32),
        )

    def depths(self, elements):
        return np.array(self.cells, float)[elements, 0]

    def velocity(self, given):
        return given

    def changing(self, tracked, several, warn):
        return nullcontext()

    def obstacle_to_coarsening(self):
        return None

    def forces_refinements(self):
        return False

    def families(self):
        children = {}
        for e, (depth, i, j) in enumerate(self.cells):
            children.setdefault((depth, i // 2, j // 2), []).append(e)
        whole = [members for key, members in children.items() if key[0] and len(members) == 4]
        members = np.array(whole, np.int64).ravel()
        return Families(np.arange(0, len(members) + 1, 4), members, self.count())

    def refine(self, marks, axes):
        marked, new = set(marks.tolist()), []
        for e, (depth, i, j) in enumerate(self.cells):
            split = [((depth + 1, 2 * i + a, 2 * j + b), e) for a, b in CORNERS]
            new += split if e in marked else [((depth, i, j), e)]
        return self._become(new)

    def coarsen(self, families, merged):
        new = []
        for e, (depth, i, j) in enumerate(self.cells):
            family = families.family_of[e]
            if family < 0 or not merged[family]:
                new.append(((depth, i, j), e))
            elif families.first[family] == e:
                new.append(((depth - 1, i // 2, j // 2), e))
        return self._become(new)

    def _become(self, new):
        self.cells, self.changes = [cell for cell, _ in new], self.changes + 1
        return np.array([origin for _, origin in new])
