"""What the controller accepts. MFEM crashes or corrupts on much of the rest, so ask first."""

import re
from typing import Any

import numpy as np

from amr_policy._hosts.pymfem import bindings as bind
from amr_policy._mesh.reference import PYRAMID, TETRAHEDRON
from amr_policy._mesh.snapshot import MeshSnapshot

_TRANSFERABLE = re.compile(
    r"(H1|L2|ND|RT)(?!.*Trace).*|(Linear|Quadratic|Cubic)(Discont[23]D|Pos)?|Const[23]D"
)
_LARGEST = 1e120  # squared errors of larger values overflow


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
    if not scalar:
        raise ValueError(
            f"the controller observes H1 and L2 fields, and this one is in {name}: "
            "project it into a vector L2 space, give that to the controller and track() this one"
        )


def check_current(field: Any, what: str) -> None:
    space = field.FESpace()
    behind = hasattr(field, "GetSequence") and field.GetSequence() != space.GetSequence()
    if behind or field.Size() != space.GetVSize():
        raise stale(what)


def check_finite(field: Any, values: np.ndarray) -> None:
    """`values` is (dofs, components)."""
    if (
        values.size == 0
        or max(-values.min(), values.max()) <= _LARGEST
        and not np.isnan(values.max())
    ):
        return
    bad = ~(np.abs(values) <= _LARGEST).all(axis=1)
    starts, dofs = bind.table_view(field.FESpace().GetElementToDofTable())
    entry = int(np.argmax(bad[dofs]))
    element = int(np.searchsorted(starts, entry, side="right")) - 1
    found = values[dofs[entry]]
    what = (
        "NaN" if np.isnan(found).any() else "Inf" if np.isinf(found).any() else "a value over 1e120"
    )
    raise ValueError(
        f"the field has {what} in element {element} ({np.count_nonzero(bad)} such dofs): "
        "the solution has broken down, so check the solver and its time step"
    )


def check_geometry(mesh: MeshSnapshot) -> None:
    good = (mesh.volume > 0) & (mesh.volume < np.inf)
    if not good.all():
        raise ValueError(
            f"element {int(np.argmin(good))} has no volume, or NaN or Inf coordinates: "
            "repair the mesh"
        )


def splits_without_hanging_nodes(mesh: Any) -> bool:
    """A conforming mesh of simplices stays conforming; all others become nonconforming."""
    return mesh.Conforming() and (mesh.Dimension() == 1 or mesh.MeshGenerator() == 1)


def check_refinable(mesh: Any) -> None:
    if not mesh.Conforming():
        return
    if not splits_without_hanging_nodes(mesh):
        if bind.is_a(mesh, "ParMesh"):
            raise ValueError(
                "a conforming ParMesh with quadrilaterals, hexahedra or wedges cannot be refined "
                "locally: call EnsureNCMesh(True) on the serial mesh before partitioning it"
            )
    elif mesh.HasGeometry(TETRAHEDRON) and mesh.GetNE() and not _marked(mesh):
        raise ValueError(
            "the tetrahedra are not marked for conforming refinement, as after UniformRefinement: "
            "call mesh.Finalize(True) or mesh.EnsureNCMesh(True) before making the space"
        )


def _marked(mesh: Any) -> bool:
    """PyMFEM cannot cast to Tetrahedron, whose flag follows its four vertices in memory."""
    words = bind.ints(bind.address(mesh.GetElement(0)), 9).tolist()
    as_expected = words[4:8] == list(mesh.GetElementVertices(0))
    return words[8] != 0 or not as_expected


def check_rebalance(mesh: Any, rebalance: bool) -> None:
    if rebalance and not (bind.is_a(mesh, "ParMesh") and mesh.Nonconforming()):
        raise ValueError(
            "MFEM rebalances only a nonconforming ParMesh: call EnsureNCMesh(True) on the serial "
            "mesh before partitioning it, or leave out rebalance"
        )
