"""Finding the Python objects that own MFEM's C++ objects.

A PyMFEM GridFunction keeps no reference to its space, nor to a vector that it is a part of, and
`FESpace()` returns a proxy that owns nothing. Only the garbage collector knows the owners.
"""

import ctypes
import gc
from collections.abc import Callable
from typing import Any

from amr_policy import _bindings as bind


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


def hold_space(space: Any) -> Any:
    """A proxy for this space that keeps it alive if Python owns it, and with it its mesh."""
    if space.thisown:
        return space
    mfem, where = bind.library(space), bind.address(space)
    owner = find_owner(mfem.FiniteElementSpace, lambda other: bind.address(other) == where)
    if owner is not None:
        return owner
    # No owner in Python: either C++ owns it (a field read from a file) or it has been freed.
    # A live space starts with a pointer into MFEM's library, which the allocator overwrites.
    reference = mfem.FiniteElementSpace(mfem.Mesh.MakeCartesian1D(1), mfem.L2_FECollection(0, 1))
    first_words = [ctypes.c_uint64.from_address(bind.address(s)).value for s in (space, reference)]
    if bind.address(reference) == where or abs(first_words[0] - first_words[1]) > 2**24:
        raise ValueError(
            "the field's FiniteElementSpace has been freed, as a GridFunction does not keep it "
            "alive: hold a reference to the space for as long as the field is in use"
        )
    return space
