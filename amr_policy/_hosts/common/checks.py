"""What the controller accepts. MFEM crashes or corrupts on much of the rest, so ask first."""

import re
from typing import Any

from amr_policy._hosts.common import bindings as bind
from amr_policy._mesh.reference import PYRAMID

_TRANSFERABLE = re.compile(
    r"(H1|L2|ND|RT)(?!.*Trace).*|(Linear|Quadratic|Cubic)(Discont[23]D|Pos)?|Const[23]D"
)


def stale(what: str) -> ValueError:
    return ValueError(
        f"{what} was not updated after the mesh changed: call Update() on the space and then on "
        "its fields after every refinement, or track() them and let adapt() do it"
    )


def check_mesh(mesh: Any) -> None:
    if mesh.HasGeometry(PYRAMID):
        raise ValueError(
            "the mesh has pyramids, whose fields MFEM cannot update after local refinement: "
            "split the pyramids into tetrahedra"
        )
    if mesh.NURBSext:
        raise ValueError(
            "MFEM cannot refine a NURBS mesh locally: call mesh.SetCurvature(order) before "
            "making the space"
        )


def check_parallel(thing: Any, mesh: Any) -> None:
    """A serial space or field knows nothing of other ranks, and hangs or crashes on a ParMesh."""
    parallel = hasattr(thing, "ParFESpace") or hasattr(thing, "GetParMesh")
    if bind.is_a(mesh, "ParMesh") and not parallel:
        name = type(thing).__name__
        raise ValueError(
            f"a serial {name} cannot follow a ParMesh: make it a Par{name}, with a "
            "ParFiniteElementSpace"
        )


def check_space(space: Any, mesh: Any) -> None:
    if bind.address(space.GetMesh()) != bind.address(mesh):
        raise ValueError(
            "a space or field is on another mesh than the controller's field: "
            "make one controller for each mesh"
        )
    name = space.FEColl().Name()
    if not _TRANSFERABLE.fullmatch(name):
        raise ValueError(
            f"MFEM cannot carry a field in {name} through a refinement: use an H1, L2, ND or RT "
            "space, and rebuild trace spaces after adapt()"
        )
    if space.IsVariableOrder():
        raise ValueError("variable-order spaces are not supported: use one order on all elements")
    if max(space.GetElementToDofTable().Size(), 0) != mesh.GetNE():
        raise stale("a space")


def check_observable(space: Any) -> None:
    """For the field that the policy looks at; tracked fields can be in any space."""
    collection = space.FEColl()
    name = collection.Name()
    scalar = collection.GetContType() in (collection.CONTINUOUS, collection.DISCONTINUOUS)
    if not scalar and (space.GetMesh().Dimension() == 1 or re.match("(ND|RT)_R[12]D", name)):
        raise ValueError(
            f"the controller cannot observe a field in {name}: project it into a vector L2 space, "
            "give that to the controller and track() this one"
        )


def is_current(field: Any) -> bool:
    space = field.FESpace()
    # A field that was cut from a serial one, as a ParMesh's nodes are, has sequence 0.
    behind = hasattr(field, "GetSequence") and field.GetSequence() not in (0, space.GetSequence())
    return not behind and field.Size() == space.GetVSize()


def check_current(field: Any, what: str) -> None:
    if not is_current(field):
        raise stale(what)


def check_nodes(mesh: Any) -> None:
    """MFEM updates them in the middle of every operation."""
    if (nodes := mesh.GetNodes()) is not None:
        check_space(nodes.FESpace(), mesh)
        check_current(nodes, "the mesh's nodal field")


def check_rebalance(mesh: Any, rebalance: bool) -> None:
    if rebalance and not (bind.is_a(mesh, "ParMesh") and mesh.Nonconforming()):
        raise ValueError(
            "MFEM rebalances only a nonconforming ParMesh: call EnsureNCMesh(True) on the serial "
            "mesh before partitioning it, or leave out rebalance"
        )
