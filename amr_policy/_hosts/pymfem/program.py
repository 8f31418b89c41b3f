"""The `Program` for PyMFEM, whose objects are found by following Python's references."""

from collections.abc import Callable
from typing import Any

from amr_policy._hosts.common import bindings as bind
from amr_policy._hosts.pymfem import census, members, ownership
from amr_policy._hosts.pymfem.liveness import is_alive
from amr_policy._support.team import Link
from amr_policy._support.warning import warn_caller


class PyMFEMProgram:
    """`Program` says what the methods do."""

    warn = staticmethod(warn_caller)
    hold_space = staticmethod(ownership.hold_space)
    held_mesh = staticmethod(ownership.held_mesh)
    hold_quadrature_space = staticmethod(ownership.hold_quadrature_space)
    hold_rule = staticmethod(ownership.hold_rule)
    offsets_of = staticmethod(ownership.hold_offsets)
    block_vector_of = staticmethod(ownership.hold_block_vector)
    has_true_vector = staticmethod(members.has_true_vector)
    borrowed_true_vector = staticmethod(members.borrowed_true_vector)
    uses_offsets = staticmethod(members.uses_offsets)
    first_is_marked = staticmethod(members.first_is_marked)
    refinement_flags = staticmethod(members.refinement_flags)
    set_refinement_flags = staticmethod(members.set_refinement_flags)
    tree_elements = staticmethod(members.tree_elements)
    uneven_splits = staticmethod(members.uneven_splits)

    def link(self, comm: Any) -> Link:
        if not type(comm).__module__.startswith("mpi4py"):
            raise TypeError(f"comm must be an mpi4py communicator, not a {type(comm).__name__}")
        from amr_policy._hosts.pymfem.link import Mpi4pyLink

        return Mpi4pyLink(comm)

    def instances(self, cls: type) -> list[Any]:
        found: dict[int, Any] = {}  # one proxy for each object, and its owner if there is one
        for each in filter(is_alive, census.instances(cls)):
            if each.thisown or bind.address(each) not in found:
                found[bind.address(each)] = each
        return list(found.values())

    def find(self, cls: type, matches: Callable[[Any], object], everywhere: bool = False) -> Any:
        return census.find(cls, lambda each: is_alive(each) and matches(each), everywhere)

    def owns(self, thing: Any) -> bool:
        return thing.thisown

    def is_storage(self, thing: Any) -> bool:
        """A plain Vector is found without being tracked."""
        return bind.is_a(thing, "BlockVector")

    def remake_quadrature_space(self, space: Any, mesh: Any, own_rule: Any) -> None:
        fresh = bind.library(mesh).QuadratureSpace(mesh, own_rule or space.GetOrder())
        members.swap_quadrature_spaces(space, fresh)
