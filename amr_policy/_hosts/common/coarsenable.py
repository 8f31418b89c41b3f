"""Whether MFEM can coarsen a mesh and keep its fields. Where it cannot, it corrupts or aborts."""

from collections.abc import Callable
from typing import Any

import numpy as np

from amr_policy._hosts.common import bindings as bind
from amr_policy._hosts.common.tree import splits_without_hanging_nodes
from amr_policy._mesh.reference import (
    CUBE,
    PRISM,
    SEGMENT,
    SHAPES,
    SQUARE,
    TETRAHEDRON,
    TRIANGLE,
    Shape,
)

_PROBED: dict[tuple[str, int], bool] = {}  # by collection name and geometry
_ADD = {
    SEGMENT: "AddSegment",
    TRIANGLE: "AddTriangle",
    SQUARE: "AddQuad",
    TETRAHEDRON: "AddTet",
    PRISM: "AddWedge",
    CUBE: "AddHex",
}
EDGES = {TETRAHEDRON: 6, PRISM: 9, CUBE: 12}


def obstacle_in_spaces(mesh: Any, spaces: list[Any]) -> str | None:
    """The cause and the remedy, or None."""
    if splits_without_hanging_nodes(mesh):
        when = (
            "on the serial mesh before partitioning it" if bind.is_a(mesh, "ParMesh") else "first"
        )
        return f"a conforming simplex mesh has no refinement tree; call EnsureNCMesh(True) {when}"
    nodal = mesh.GetNodes() is not None and bind.address(mesh.GetNodalFESpace())
    for space in spaces:
        what = "the mesh's nodes" if bind.address(space) == nodal else "a field"
        collection = space.FEColl()
        if not survives(collection, mesh):
            basis = " (H1 Bernstein)" if "Pos" in collection.Name() else ""
            return (
                f"MFEM's coarsening would corrupt {what} in {collection.Name()}{basis} on these "
                "elements; use MFEM's default basis, or another order"
            )
    return None


def survives(collection: Any, mesh: Any) -> bool:
    """Whether MFEM restricts a field of this collection properly on this rank's shapes."""
    for shape in SHAPES.values():
        if shape.dim == mesh.Dimension() and mesh.HasGeometry(shape.code):
            key = collection.Name(), shape.code
            if key not in _PROBED:
                _PROBED[key] = _restricts(collection, shape)
            if not _PROBED[key]:
                return False
    return True


def adds_dofs(
    mesh: Any, spaces: list[Any], leaving: np.ndarray, pairs: int, merge: Callable[[Any], object]
) -> bool:
    """Whether `merge`, of the elements `leaving`, would enlarge a space. MFEM aborts on that.

    In 3D a parent among finer neighbours brings back its own edges and faces, while those of its
    children stay. So does the parent of a pair of quads, and `pairs` of the families are such.
    Where that could outweigh what goes, the merge is tried on a copy.
    """
    if mesh.Dimension() < 2 or bind.is_a(mesh, "ParMesh"):  # the parallel update has no such check
        return False
    if mesh.Dimension() == 2:  # a pair loses one edge and one interior, and may gain two edges
        collections = [space.FEColl() for space in spaces if pairs]
        at_risk = [c for c in collections if c.DofForGeometry(SEGMENT) > c.DofForGeometry(SQUARE)]
        return _enlarges(mesh, at_risk, merge)
    shapes = [SHAPES[code] for code in EDGES if mesh.HasGeometry(code)]
    parents = np.count_nonzero(leaving) // 8
    edges = parents * max(EDGES[shape.code] for shape in shapes)
    edges -= _only_theirs(mesh.ElementToEdgeTable(), leaving)
    new_faces = parents * max(len(shape.faces) for shape in shapes)
    old_faces = _only_theirs(mesh.ElementToFaceTable(), leaving)
    kinds = {TRIANGLE if len(face) == 3 else SQUARE for shape in shapes for face in shape.faces}

    def at_worst(collection: Any) -> int:
        on_faces = [collection.DofForGeometry(kind) for kind in kinds]
        inside = min(collection.DofForGeometry(shape.code) for shape in shapes)
        on_edges = edges * collection.DofForGeometry(SEGMENT)
        return (
            on_edges + new_faces * max(on_faces) - old_faces * min(on_faces) - 7 * parents * inside
        )

    return _enlarges(mesh, [s.FEColl() for s in spaces if at_worst(s.FEColl()) > 0], merge)


def _enlarges(mesh: Any, collections: list[Any], merge: Callable[[Any], object]) -> bool:
    if not collections:
        return False
    mfem = bind.library(mesh)
    copy = mfem.Mesh(mesh, True)
    copy.SetCurvature(-1)  # its nodes would be updated, and might abort in the same way

    def sizes() -> np.ndarray:
        return np.array([mfem.FiniteElementSpace(copy, c, 1, 0).GetNDofs() for c in collections])

    before = sizes()
    merge(copy)
    return bool((sizes() > before).any())


def _only_theirs(table: Any, elements: np.ndarray) -> int:
    """How many edges or faces no other element has."""
    starts, entities = bind.table_view(table)
    used = np.zeros(entities.max() + 1, np.bool_)
    used[entities[np.repeat(~elements, np.diff(starts))]] = True
    return len(used) - int(np.count_nonzero(used))


def transforms_dofs(collection: Any, code: int) -> bool:
    """Whether an element's dofs are combinations of the field's, and not just those with signs."""
    triangular = code in (TETRAHEDRON, PRISM)
    return collection.Name().startswith("ND") and triangular and collection.GetOrder() > 1


def _restricts(collection: Any, shape: Shape) -> bool:
    """Whether MFEM's local restriction undoes its interpolation on one split reference element."""
    mfem, name = bind.library(collection), collection.Name()
    element = collection.FiniteElementForGeometry(shape.code)
    if transforms_dofs(collection, shape.code):  # MFEM's coarsening leaves that out
        return False
    if name.startswith("H1Ser"):  # it has no restriction, and MFEM aborts when asked for one
        return False

    mesh = mfem.Mesh(shape.dim, len(shape.corners), 1)
    for corner in shape.corners.tolist():
        mesh.AddVertex(corner)
    getattr(mesh, _ADD[shape.code])(list(range(len(shape.corners))))
    mesh.FinalizeTopology()
    mesh.EnsureNCMesh(True)
    mesh.GeneralRefinement(bind.int_array(mfem, np.zeros(1)), -1, 0)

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
