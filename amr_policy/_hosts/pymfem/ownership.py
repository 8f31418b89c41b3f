"""Finding the Python objects that own MFEM's C++ objects.

A PyMFEM GridFunction keeps no reference to its space or to a vector that it is part of, a parallel
space none to its mesh, and `FESpace()` returns a proxy that owns nothing.
Only the garbage collector knows the owners.
"""

import ctypes
import gc
from collections.abc import Callable
from typing import Any

from amr_policy._hosts.pymfem import bindings as bind


def find_owner(cls: type, matches: Callable[[Any], bool]) -> Any:
    """The instance of `cls` that owns its C++ object and matches, or None."""
    classes = [cls]
    for known in classes:
        classes.extend(known.__subclasses__())
    # Recent objects are few, and most often hold the answer; the full search visits every object.
    searches = (
        lambda: gc.get_objects(0),
        lambda: gc.get_objects(1),
        lambda: gc.get_referrers(*classes),
    )
    kinds = set(classes)
    for search in searches:
        for thing in search():
            if type(thing) in kinds and hasattr(thing, "this") and thing.thisown and matches(thing):
                return thing
    return None


def _owner_of(proxy: Any, name: str) -> Any:
    where = bind.address(proxy)
    return find_owner(
        getattr(bind.library(proxy), name), lambda other: bind.address(other) == where
    )


def hold_space(space: Any) -> Any:
    """A proxy for this space that keeps it, its mesh and its collection alive."""
    owner = space if space.thisown else _owner_of(space, "FiniteElementSpace")
    if owner is None:
        _check_alive(space)
        owner = space
    if not hasattr(owner, "fec"):  # a serial space made in Python holds both already
        owner.mesh = _owner_of(owner.GetMesh(), "Mesh")
        owner.fec = _owner_of(owner.FEColl(), "FiniteElementCollection")
    return owner


def _check_alive(space: Any) -> None:
    """With no owner in Python, either C++ owns the space (a field read from a file) or nobody.

    A live space starts with a pointer into MFEM's library, which the allocator overwrites.
    """
    mfem = bind.library(space)
    mesh, collection = mfem.Mesh.MakeCartesian1D(1), mfem.L2_FECollection(0, 1)
    live = mfem.FiniteElementSpace(mesh, collection)
    ours, theirs = (ctypes.c_uint64.from_address(bind.address(s)).value for s in (live, space))
    if bind.address(live) == bind.address(space) or abs(ours - theirs) > 2**24:
        raise ValueError(
            "the field's FiniteElementSpace has been freed, as a GridFunction does not keep it "
            "alive: hold a reference to the space for as long as the field is in use"
        )
