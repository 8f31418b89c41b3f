"""Fields that live in one BlockVector (or Vector), which MFEM does not resize with the mesh."""

from typing import Any

import numpy as np

from amr_policy._hosts.pymfem import bindings as bind
from amr_policy._hosts.pymfem.ownership import find_owner


def _span(vector: Any) -> tuple[int, int]:
    """In doubles, from address zero."""
    start = bind.real_view(vector).ctypes.data // 8 if vector.Size() else 0
    return start, start + vector.Size()


def contains(storage: Any, field: Any) -> bool:
    (low, high), (start, stop) = _span(storage), _span(field)
    return low <= start < stop <= high


def _hold_offsets(blocks: Any, edges: list[int]) -> None:
    """A BlockVector only points into its offsets. Attach the user's array to it, or a new one."""

    def in_use(array: Any) -> bool:
        if array.Size() != len(edges) or array[0] != 0:
            return False
        size = blocks.BlockSize(0)
        array[1] += 1
        answers = blocks.BlockSize(0) != size
        array[1] -= 1
        return answers

    mfem = bind.library(blocks)
    if not (hasattr(blocks, "_offsets") and in_use(blocks._offsets)):
        found = find_owner(mfem.intArray, in_use)
        blocks._offsets = mfem.intArray(edges) if found is None else found


class Layout:
    """Where fields lie in their storage, recorded before a remesh and restored after it.

    Updating a field gives it memory of its own. Afterwards the storage is resized, takes the new
    values, and the fields point into it again. Fields may overlap, as a vector field and its
    components do; positions are kept as (outermost field, component).
    """

    def __init__(self, storage: Any, fields: list[Any]) -> None:
        self._storage = storage
        origin = _span(storage)[0]
        placed = sorted(
            ((_span(f)[0] - origin, f) for f in fields), key=lambda p: (p[0], -p[1].Size())
        )
        self._outer: list[Any] = []
        anchors: dict[int, tuple[int, int]] = {}
        end = 0
        for start, field in placed:
            if start == end:
                space = field.FESpace()
                by_nodes = space.GetOrdering() == bind.library(field).Ordering.byNODES
                for component in range(space.GetVDim() if by_nodes else 1):
                    anchors[start + component * space.GetNDofs()] = len(self._outer), component
                self._outer.append(field)
                end += field.Size()
        anchors[end] = len(self._outer), 0

        sizes = []
        if bind.is_a(storage, "BlockVector"):
            sizes = [storage.GetBlock(k).Size() for k in range(storage.NumBlocks())]
        edges = np.cumsum([0, *sizes]).tolist()
        if end != storage.Size():
            raise ValueError(
                f"entries from {end} on of the {type(storage).__name__} that holds a tracked field "
                "belong to no tracked field, so they could not follow the mesh: "
                "track() a GridFunction for every block"
            )
        if any(position not in anchors for position in [*edges, *(start for start, _ in placed)]):
            raise ValueError(
                "a block or field starts in the middle of another field's component: "
                "lay the fields out end to end, vector fields ordered byNODES"
            )
        self._edges = [anchors[edge] for edge in edges] if sizes else []
        self._places = [(field, anchors[start]) for start, field in placed]
        if sizes:
            _hold_offsets(storage, edges)

    def restore(self) -> None:
        storage = self._storage
        values = [bind.real_view(field).copy() for field in self._outer]
        starts = np.cumsum([0, *map(len, values)])
        strides = [*(field.FESpace().GetNDofs() for field in self._outer), 0]

        def position(anchor: tuple[int, int]) -> int:
            return int(starts[anchor[0]] + anchor[1] * strides[anchor[0]])

        if self._edges:
            bind.int_view(storage._offsets)[:] = [position(edge) for edge in self._edges]
            storage.Update(storage._offsets)
        else:
            storage.SetSize(int(starts[-1]))
        bind.real_view(storage)[:] = np.concatenate(values)
        for field, anchor in self._places:
            if bind.address(field) != bind.address(storage):
                field.MakeRef(bind.space_of(field), storage, position(anchor))
