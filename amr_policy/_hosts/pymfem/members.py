"""Members of live MFEM objects that PyMFEM has no harmless way to reach.

Each is taken from the object's memory, after a check that it is laid out as in MFEM 4.8 to 4.10.
"""

import ctypes
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from amr_policy._hosts.common import bindings as bind

_WORDS = ctypes.POINTER(ctypes.c_uint64)


def _words(thing: Any, count: int) -> list[int]:
    return ctypes.cast(bind.address(thing), _WORDS)[:count]


def first_is_marked(mesh: Any) -> bool:
    """Whether a tetrahedron has the flag for conforming refinement, which follows its vertices."""
    numbers = bind.ints(bind.address(mesh.GetElement(0)), 9).tolist()
    return numbers[8] != 0 or numbers[4:8] != list(mesh.GetElementVertices(0))


def _flag_pointers(mesh: Any) -> Iterator[ctypes.c_int]:
    for e in range(mesh.GetNE()):
        start = bind.address(mesh.GetElement(e))
        if e == 0 and bind.ints(start, 8)[4:].tolist() != list(mesh.GetElementVertices(0)):
            raise ValueError(
                "this version of MFEM lays out a tetrahedron in an unknown way, so its refinement "
                "flag cannot be saved: call EnsureNCMesh(True) on the mesh"
            )
        yield ctypes.c_int.from_address(start + 8 * 4)


def refinement_flags(mesh: Any) -> np.ndarray:
    return np.fromiter((flag.value for flag in _flag_pointers(mesh)), np.int32)


def set_refinement_flags(mesh: Any, flags: np.ndarray) -> None:
    for flag, value in zip(_flag_pointers(mesh), flags.tolist(), strict=True):
        flag.value = value


def _block_array(tree: Any, which: int, width: int, columns: list[int]) -> np.ndarray | None:
    """Columns of an NCMesh's nodes (0), faces (1) or elements (2), each of `width` ints."""
    per_block, header = 1 << 14, bind.ints(bind.address(tree), 160)
    found = np.flatnonzero((header[:-1] == 14) & (header[1:] == per_block - 1))
    if len(found) <= which:
        return None
    at = int(found[which])
    count, table = int(header[at - 1]), int(header[at - 9 : at - 7].view(np.uint64)[0])
    if header[at - 3] != (blocks := -(-count // per_block)):
        return None
    parts = [np.empty((0, len(columns)), np.int32)]
    for number, start in enumerate(bind.ints(table, 2 * blocks).view(np.uint64).tolist()):
        rows = min(per_block, count - number * per_block)
        parts.append(bind.ints(start, rows * width).reshape(rows, width)[:, columns])
    return np.concatenate(parts)


def tree_elements(tree: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each element of an NCMesh: its type of refinement, its number if a leaf, its parent."""
    rows = _block_array(tree, 2, 15, [0, 1, -1])
    whole = rows is not None and len(rows) == tree.GetNumElements()
    if rows is not None and whole and (rows[:, 2] == -1).sum() == tree.GetNumRootElements():
        return rows[:, 0] >> 8 & 7, rows[:, 1], rows[:, 2]
    raise ValueError(
        "this version of MFEM lays out its refinement tree in an unknown way, so the depth along "
        "each axis cannot be read: leave out anisotropic"
    )


def uneven_splits(tree: Any) -> tuple[bool, bool]:
    """Whether a node of an NCMesh is off centre, and whether one on an element's edge is.

    A node has two parents, a link that is -2 once it is freed, counts of its uses as a vertex and
    as an edge, two numbers, and its scale. A tree that is laid out otherwise is taken on trust.
    """
    rows = _block_array(tree, 0, 10, [2, 3, 6, 7])
    if rows is None:
        return False, False
    rows = rows[rows[:, 0] != -2]
    scale = np.ascontiguousarray(rows[:, 2:]).view(np.float64)[:, 0]
    uneven = (scale != 0.5) & ((scale > 0) & (scale < 1)).all()
    return bool(uneven.any()), bool((rows[uneven, 1] >> 8 & 0xFF).any())


def has_true_vector(field: Any) -> bool:
    """`GetTrueVector` would give a field that has none a copy, which then goes stale."""
    words = _words(field, 13)  # a Vector of five words, its space, two more, then the true Vector
    return words[5] != bind.address(field.FESpace()) or words[12] & 0xFFFFFFFF != 0


def borrowed_true_vector(field: Any) -> Any:
    """The true dofs that `MakeTRef` has pointed into another vector, or None."""
    if not has_true_vector(field):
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
