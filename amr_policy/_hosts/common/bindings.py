"""MFEM's objects seen from numpy. Every view dangles after the next change to its object."""

import ctypes
import importlib
import sys
from contextlib import AbstractContextManager
from functools import lru_cache
from types import ModuleType
from typing import Any

import numpy as np

from amr_policy._hosts.common import device


def mfem_of(thing: object) -> ModuleType | None:
    """The bindings that `thing` is from: `mfem.ser`, `mfem.par`, or those of a C++ program."""
    cls: type = type(thing)
    return _library_of(cls)


@lru_cache(256)
def _library_of(cls: type) -> ModuleType | None:
    if isinstance(own := getattr(cls, "amr_policy_library", None), ModuleType):
        return own
    for base in cls.__mro__:
        for flavour in ("ser", "par"):
            if base.__module__.startswith(f"mfem._{flavour}."):
                name = f"mfem.{flavour}"
                return sys.modules.get(name) or importlib.import_module(name)
    return None


def library(thing: object) -> Any:
    """`mfem_of` for what is known to be an MFEM object."""
    return mfem_of(thing)


def is_a(thing: object, name: str) -> bool:
    """Whether `thing` is an instance of MFEM's class of that name."""
    cls: type = type(thing)
    return _derives(cls, name)


@lru_cache(1024)
def _derives(cls: type, name: str) -> bool:
    return issubclass(cls, getattr(_library_of(cls), name, ()))


def is_complex(thing: object) -> bool:
    """The parallel class does not derive from the serial one."""
    return is_a(thing, "ComplexGridFunction") or is_a(thing, "ParComplexGridFunction")


def is_field(thing: object) -> bool:
    return is_a(thing, "GridFunction") or is_complex(thing)


def real_parts(field: Any) -> list[Any]:
    """The GridFunctions of a real or complex field. Each keeps a complex one alive."""
    if not is_complex(field):
        return [field]
    parts = [field.real(), field.imag()]
    for part in parts:
        part.whole = field
    return parts


def address(thing: Any) -> int:
    """Of the C++ object; Python can hold several proxies for one."""
    return int(thing.this)


def space_of(thing: Any) -> Any:
    """The space of a field or form, as its parallel class if it has one."""
    return thing.ParFESpace() if hasattr(thing, "ParFESpace") else thing.FESpace()


def mesh_of(space: Any) -> Any:
    return space.GetParMesh() if hasattr(space, "GetParMesh") else space.GetMesh()


def new_field(mesh: Any, collection: Any, components: int) -> Any:
    """An unset field, ordered by nodes, that is parallel if the mesh is and holds its space."""
    mfem, prefix = library(mesh), "Par" * is_a(mesh, "ParMesh")
    space = getattr(mfem, prefix + "FiniteElementSpace")(mesh, collection, components, 0)
    field = getattr(mfem, prefix + "GridFunction")(space)
    field.space, field.collection = space, collection
    return field


_ANY_INTS: Any = ctypes.c_int * 2**40  # one for all: ctypes would keep a type for every length


def ints(pointer: Any, count: int) -> np.ndarray:
    if count == 0:
        return np.empty(0, np.int32)
    return np.frombuffer(_ANY_INTS.from_address(int(pointer)), np.int32, count)


def int_view(array: Any) -> np.ndarray:
    array.HostRead()
    return ints(array.GetData(), array.Size())


def int_array(mfem: Any, values: np.ndarray) -> Any:
    array = mfem.intArray(len(values))
    fill_ints(array, values)
    return array


def fill_ints(array: Any, values: Any) -> None:
    array.HostReadWrite()
    array.SetSize(len(values))
    int_view(array)[:] = values


def has_device(thing: Any) -> bool:
    return library(thing).Device.IsEnabled()


def real_view(vector: Any, write: bool = False) -> np.ndarray:
    """With `write`, MFEM is told that a copy on a device is out of date.

    Without, and with a device, it is a copy: any call to MFEM may move the vector off the host.
    """
    if vector.Size() == 0:
        return np.empty(0)
    if write:
        vector.HostReadWrite()
    elif has_device(vector):
        if vector.OwnsData():
            vector.HostRead()
        return values(vector)
    return vector.GetDataArray()


def values(vector: Any) -> np.ndarray:
    """A copy. The vector stays where it is."""
    if vector.Size() == 0:
        return np.empty(0)
    if has_device(vector):
        return device.copy_out(library(vector), vector)
    return vector.GetDataArray().copy()


def left_in_place(vector: Any, written: bool = False) -> AbstractContextManager[None]:
    """For a call to MFEM on a vector that may share its memory with others."""
    return device.left_in_place(library(vector), vector, written)


def overwrite(target: Any, values: np.ndarray) -> None:
    """Fill a vector that may share its memory with others."""
    with left_in_place(target, written=True):
        real_view(target, write=True)[:] = values


def vector(mfem: Any, values: np.ndarray) -> Any:
    """A Vector with a copy of the values."""
    result = mfem.Vector(values.size)
    real_view(result, write=True)[:] = values.ravel()
    return result


def assign(target: Any, values: np.ndarray) -> None:
    """Resize a Vector that owns its memory, and fill it."""
    target.HostWrite()  # while it has its old size, all of which the debug device may have locked
    target.SetSize(values.size)
    real_view(target, write=True)[:] = values.ravel()


def table_view(table: Any) -> tuple[np.ndarray, np.ndarray]:
    """Row r of an `mfem.Table` is entries[starts[r]:starts[r + 1]]."""
    if (rows := table.Size()) <= 0:
        return np.zeros(1, np.int32), np.empty(0, np.int32)
    starts = ints(table.HostReadI(), rows + 1)
    return starts, ints(table.HostReadJ(), int(starts[-1]))


def component_view(field: Any, write: bool = False) -> np.ndarray:
    """(dofs, components) values of a GridFunction, whatever its ordering."""
    space, data = field.FESpace(), real_view(field, write)
    if (width := space.GetVDim()) > 1 and space.GetOrdering() == library(field).Ordering.byNODES:
        return data.reshape(width, space.GetNDofs()).T
    return data.reshape(space.GetNDofs(), width)
