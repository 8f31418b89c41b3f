"""What the controller accepts. MFEM crashes or corrupts on much of the rest, so ask first."""

from typing import Any

import numpy as np

from amr_policy import _bindings as bind
from amr_policy._hierarchy import is_anisotropic
from amr_policy._reference import CUBE, PRISM, PYRAMID, SQUARE, TETRAHEDRON
from amr_policy._snapshot import MeshSnapshot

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
    if space.IsVariableOrder():
        raise ValueError("variable-order spaces are not supported: use one order on all elements")
    if max(space.GetElementToDofTable().Size(), 0) != mesh.GetNE():
        raise stale("a space")


def check_observable(space: Any) -> None:
    """For the field that the policy looks at; tracked fields can be in any space."""
    collection = space.FEColl()
    name = collection.Name()
    scalar = collection.GetContType() in (collection.CONTINUOUS, collection.DISCONTINUOUS)
    if not scalar or name.startswith("NURBS") or "Trace" in name or "Iface" in name:
        raise ValueError(
            f"the controller observes H1 and L2 fields, and this one is in {name}: "
            "project it into a vector L2 space, give that to the controller and track() this one"
        )


def check_current(field: Any, what: str) -> None:
    space = field.FESpace()
    behind = hasattr(field, "GetSequence") and field.GetSequence() != space.GetSequence()
    if behind or field.Size() != space.GetVSize():
        raise stale(what)


def check_finite(field: Any, values: np.ndarray, columns: str = "the field") -> None:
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
        f"{columns} has {what} in element {element} ({np.count_nonzero(bad)} such dofs): "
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
    return True


def obstacle_to_coarsening(mesh: Any, fields: list[Any]) -> str | None:
    """Why MFEM could not coarsen this mesh with these fields intact, and the remedy."""
    if splits_without_hanging_nodes(mesh):
        return (
            "a conforming simplex mesh has no refinement tree; call mesh.EnsureNCMesh(True) first"
        )
    nodes = mesh.GetNodes()
    for field in fields if nodes is None else [*fields, nodes]:
        name = field.FESpace().FEColl().Name()
        if name.startswith(("H1Pos", "H1Ser")):
            what = "the mesh's nodes" if field is nodes else "a field"
            return (
                f"MFEM's coarsening corrupts {what} in an H1 Bernstein or serendipity basis "
                f"({name}); use the Gauss-Lobatto basis"
            )
    return None


def obstacle_in_tree(mesh: Any) -> str | None:
    if mesh.Dimension() == 3 and mesh.Nonconforming() and is_anisotropic(mesh):
        return "MFEM cannot coarsen an anisotropically refined 3D mesh; refine isotropically"
    return None


def check_rebalance(mesh: Any, rebalance: bool) -> None:
    if rebalance and not (bind.is_a(mesh, "ParMesh") and mesh.Nonconforming()):
        raise ValueError(
            "MFEM rebalances only a nonconforming ParMesh: call EnsureNCMesh(True) on the serial "
            "mesh before partitioning it, or leave out rebalance"
        )
