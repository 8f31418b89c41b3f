"""Whether MFEM can coarsen a mesh and keep its fields. Where it cannot, it corrupts or aborts."""

from typing import Any

import numpy as np

from amr_policy._hosts.pymfem import bindings as bind
from amr_policy._hosts.pymfem.checks import splits_without_hanging_nodes
from amr_policy._hosts.pymfem.tree import is_anisotropic
from amr_policy._mesh.reference import PRISM, SHAPES, TETRAHEDRON, Shape

_PROBED: dict[tuple[str, int], bool] = {}  # by collection name and geometry


def obstacle_in_spaces(mesh: Any, spaces: list[Any]) -> str | None:
    """The cause and the remedy, or None."""
    if splits_without_hanging_nodes(mesh):
        return (
            "a conforming simplex mesh has no refinement tree; call mesh.EnsureNCMesh(True) first"
        )
    named = [("a field", space) for space in spaces]
    if mesh.GetNodes() is not None:
        named.append(("the mesh's nodes", mesh.GetNodes().FESpace()))
    for what, space in named:
        collection = space.FEColl()
        for shape in SHAPES.values():
            if shape.dim == mesh.Dimension() and mesh.HasGeometry(shape.code):
                key = collection.Name(), shape.code
                if key not in _PROBED:
                    _PROBED[key] = _restricts(collection, shape)
                if not _PROBED[key]:
                    basis = " (H1 Bernstein)" if "Pos" in key[0] else ""
                    return (
                        f"MFEM's coarsening would corrupt {what} in {key[0]}{basis} on these "
                        "elements; use MFEM's default basis, or another order"
                    )
    return None


def obstacle_in_tree(mesh: Any) -> str | None:
    if mesh.Dimension() == 3 and mesh.Nonconforming() and is_anisotropic(mesh):
        return "MFEM cannot coarsen an anisotropically refined 3D mesh; refine isotropically"
    return None


def _restricts(collection: Any, shape: Shape) -> bool:
    """Whether MFEM's local restriction undoes its interpolation on one split reference element."""
    mfem, name = bind.library(collection), collection.Name()
    element = collection.FiniteElementForGeometry(shape.code)
    # These need a transformation of their face dofs, which MFEM's coarsening does not apply.
    if name.startswith("ND") and shape.code in (TETRAHEDRON, PRISM) and element.GetOrder() > 1:
        return False
    if name.startswith("H1Ser"):  # it has no restriction, and MFEM aborts when asked for one
        return False

    mesh = mfem.Mesh(shape.dim, len(shape.corners), 1)
    for corner in shape.corners.tolist():
        mesh.AddVertex(corner)
    parent = mesh.NewElement(shape.code)
    parent.SetVertices(mfem.intArray(list(range(len(shape.corners)))))
    mesh.AddElement(parent)
    parent.thisown = False
    mesh.FinalizeTopology()
    mesh.EnsureNCMesh(True)
    mesh.GeneralRefinement(mfem.intArray([0]))

    count, round_trips = element.GetDof(), []
    for child in range(mesh.GetNE()):
        down, up = mfem.DenseMatrix(count), mfem.DenseMatrix(count)
        element.GetLocalInterpolation(mesh.GetElementTransformation(child), down)
        element.GetLocalRestriction(mesh.GetElementTransformation(child), up)
        rows = up.GetDataArray()  # a row starts with infinity if its dof is outside this child
        rows = np.where(np.isfinite(rows[:, :1]), rows, np.nan)
        round_trips.append(rows @ down.GetDataArray())
    trips = np.array(round_trips)
    if collection.GetContType() == collection.DISCONTINUOUS:
        return bool(np.allclose(np.nansum(trips, axis=0), np.eye(count), atol=1e-7))
    given = ~np.isnan(trips[:, :, 0])
    expected = np.broadcast_to(np.eye(count), trips.shape)
    return bool(given.any(axis=0).all() and np.allclose(trips[given], expected[given], atol=1e-7))
