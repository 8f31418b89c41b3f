"""Whether MFEM can coarsen a mesh and keep its fields. Where it cannot, it corrupts or aborts."""

from collections.abc import Callable
from typing import Any

import numpy as np

from amr_policy._hosts.common import bindings as bind
from amr_policy._hosts.common.local_dofs import EDGES
from amr_policy._hosts.common.tree import splits_without_hanging_nodes
from amr_policy._hosts.common.trials import survives_merges
from amr_policy._mesh.reference import SEGMENT, SHAPES, SQUARE, TRIANGLE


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
        if not survives_merges(collection, mesh):
            basis = " (H1 Bernstein)" if "Pos" in collection.Name() else ""
            return (
                f"MFEM's coarsening would corrupt {what} in {collection.Name()}{basis} on these "
                "elements; use an H1, L2, ND or RT space with MFEM's default basis and map type, "
                "and on tetrahedra or wedges another order, such as 1"
            )
    return None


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
