"""Members of live MFEM objects that PyMFEM has no harmless way to reach.

Each is taken from the object's memory, after a check that it is laid out as in MFEM 4.8 to 4.10.
"""

from functools import cache
from typing import Any

import numpy as np

from amr_policy._hosts.common import bindings as bind


def _words(thing: Any, count: int) -> list[int]:
    return bind.ints(bind.address(thing), 2 * count).view(np.uint64).tolist()


def first_is_marked(mesh: Any) -> bool:
    """Whether a tetrahedron has the flag for conforming refinement, which follows its vertices."""
    numbers = bind.ints(bind.address(mesh.GetElement(0)), 9).tolist()
    return numbers[8] != 0 or numbers[4:8] != list(mesh.GetElementVertices(0))


def tree_elements(tree: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each element of an NCMesh: its type of refinement, its number if a leaf, its parent.

    They lie in the third BlockArray of the object, after those of the nodes and the faces.
    """
    count, per_block, width = tree.GetNumElements(), 1 << 14, 15
    header = bind.ints(bind.address(tree), 160)
    found = np.flatnonzero((header[:-1] == 14) & (header[1:] == per_block - 1))[2:3]
    if len(found) and header[(at := int(found[0])) - 1] == count:
        table, blocks = int(header[at - 9 : at - 7].view(np.uint64)[0]), -(-count // per_block)
        if header[at - 3] == blocks:
            starts = bind.ints(table, 2 * blocks).view(np.uint64).tolist()
            parts = [bind.ints(start, per_block * width) for start in starts]
            rows = np.concatenate([part.reshape(-1, width)[:, [0, 1, -1]] for part in parts])[
                :count
            ]
            if np.count_nonzero(rows[:, 2] == -1) == tree.GetNumRootElements():
                return rows[:, 0] >> 8 & 7, rows[:, 1], rows[:, 2]
    raise ValueError(
        "this version of MFEM lays out its refinement tree in an unknown way, so the depth along "
        "each axis cannot be read: leave out anisotropic"
    )


def borrowed_true_vector(field: Any) -> Any:
    """The true dofs that `MakeTRef` has pointed into another vector, or None.

    `GetTrueVector` would give a field that has none a copy, which then goes stale.
    """
    words = _words(field, 13)  # a Vector of five words, its space, two more, then the true Vector
    if words[5] == bind.address(field.FESpace()) and words[12] & 0xFFFFFFFF == 0:
        return None
    true = field.GetTrueVector()
    return None if true.OwnsData() or true.Size() == 0 else true


def uses_offsets(blocks: Any, offsets: Any) -> bool:
    """Whether a BlockVector points into this array. `BlockSize` would read it even if freed."""
    return offsets.Size() == blocks.NumBlocks() + 1 and int(offsets.GetData()) in _words(blocks, 7)


def is_true_vector(vector: Any, field: Any) -> bool:
    """Whether this is the field's own `GetTrueVector()`. It reads neither."""
    return bind.address(vector) - bind.address(field) == 8 * 8


@cache
def quadrature_space_ints(mfem: Any) -> int:
    """The size of a QuadratureSpace, which ends with a pointer to a rule for each geometry."""
    mesh = mfem.Mesh.MakeCartesian1D(2)
    space = mfem.QuadratureSpace(mesh, 1)
    rule = bind.address(space.GetIntRule(0))
    if _words(space, 2)[1] == bind.address(mesh):
        for count in range(3, 40):
            if _words(space, count)[-1] == rule:
                return 2 * (count - 1 - mfem.Geometry.SEGMENT + mfem.Geometry.NumGeom)
    raise ValueError(
        "this version of MFEM lays out a QuadratureSpace in an unknown way: keep the data in an L2 "
        "GridFunction and track() that"
    )


def swap_quadrature_spaces(one: Any, other: Any) -> None:
    """MFEM cannot update one, and PyMFEM cannot give a QuadratureFunction another.

    No member points into the object itself, so each may take the other's bytes, and all that
    points to either stays valid.
    """
    count = quadrature_space_ints(bind.library(one))
    first, second = (bind.ints(bind.address(space), count) for space in (one, other))
    first[:], second[:] = second.copy(), first.copy()
