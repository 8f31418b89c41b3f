"""Three members of live MFEM objects that PyMFEM has no harmless way to read.

Each is read from the object's own memory, after a check that it is laid out as in MFEM 4.8 to 4.10.
"""

from typing import Any

import numpy as np

from amr_policy._hosts.pymfem import bindings as bind


def _words(thing: Any, count: int) -> list[int]:
    return bind.ints(bind.address(thing), 2 * count).view(np.uint64).tolist()


def first_is_marked(mesh: Any) -> bool:
    """Whether a tetrahedron has the flag for conforming refinement, which follows its vertices."""
    numbers = bind.ints(bind.address(mesh.GetElement(0)), 9).tolist()
    return numbers[8] != 0 or numbers[4:8] != list(mesh.GetElementVertices(0))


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
