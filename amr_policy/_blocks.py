"""Fields that live in one BlockVector (or Vector), which MFEM does not resize with the mesh."""

from typing import Any

import numpy as np

from amr_policy import _bindings as bind


def _span(vector: Any) -> tuple[int, int]:
    """In doubles, from address zero."""
    start = bind.real_view(vector).ctypes.data // 8 if vector.Size() else 0
    return start, start + vector.Size()


def contains(storage: Any, field: Any) -> bool:
    (low, high), (start, stop) = _span(storage), _span(field)
    return low <= start < stop <= high


class Layout:
    """Where fields lie in their storage, recorded before a remesh and restored after it.

    Updating a field gives it memory of its own. Afterwards the storage is resized, takes the new
    values, and the fields point into it again. Fields may overlap, as a vector field and its
    components do; positions are kept as (outermost field, component).
    """

    def __init__(self, storage: Any, fields: list[Any], offsets: list[Any]) -> None:
        self._storage, self._offsets = storage, offsets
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
            sizes = [storage.BlockSize(k) for k in range(storage.NumBlocks())]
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
        self._offsets = [array for array in offsets if array.ToList() == edges]

    def restore(self) -> None:
        storage, mfem = self._storage, bind.library(self._storage)
        values = [bind.real_view(field).copy() for field in self._outer]
        starts = np.cumsum([0, *map(len, values)])
        strides = [*(field.FESpace().GetNDofs() for field in self._outer), 0]

        def position(anchor: tuple[int, int]) -> int:
            return int(starts[anchor[0]] + anchor[1] * strides[anchor[0]])

        if self._edges:
            # A BlockVector points into its offsets, so it must also keep them alive.
            arrays = self._offsets or [mfem.intArray(len(self._edges))]
            for array in arrays:
                bind.int_view(array)[:] = [position(edge) for edge in self._edges]
            storage.Update(arrays[0])
            storage._offsets = arrays[0]
        else:
            storage.SetSize(int(starts[-1]))
        bind.real_view(storage)[:] = np.concatenate(values)
        for field, anchor in self._places:
            field.MakeRef(bind.space_of(field), storage, position(anchor))
