"""One reference element and its children, as small meshes on which MFEM's elements are tried."""

from typing import Any

import numpy as np

from amr_policy._hosts.common import bindings as bind
from amr_policy._mesh.reference import CUBE, PRISM, SEGMENT, SQUARE, TETRAHEDRON, TRIANGLE, Shape

X, Y, ALL_AXES = 1, 2, 7  # types of mfem::Refinement
_ADD = {
    SEGMENT: "AddSegment",
    TRIANGLE: "AddTriangle",
    SQUARE: "AddQuad",
    TETRAHEDRON: "AddTet",
    PRISM: "AddWedge",
    CUBE: "AddHex",
}


def mergeable_splits(shape: Shape) -> tuple[int, ...]:
    return (ALL_AXES, X, Y) if shape.code == SQUARE else (ALL_AXES,)


def one_element(mfem: Any, shape: Shape, corners: np.ndarray) -> Any:
    mesh = mfem.Mesh(shape.dim, len(corners), 1)
    for corner in corners.tolist():
        mesh.AddVertex(corner)
    getattr(mesh, _ADD[shape.code])(list(range(len(corners))))
    mesh.FinalizeTopology()
    return mesh


def split_element(mfem: Any, shape: Shape, axes: int) -> Any:
    mesh, splits = one_element(mfem, shape, shape.corners), mfem.RefinementArray()
    mesh.EnsureNCMesh(True)
    splits.Append(mfem.Refinement(0, axes))
    mesh.GeneralRefinement(splits, -1, 0)
    return mesh


def local_matrix(method: Any, element: Any, mesh: Any, child: int) -> np.ndarray:
    """The element's GetLocalInterpolation or GetLocalRestriction for one child."""
    matrix = bind.library(mesh).DenseMatrix(element.GetDof())
    method(mesh.GetElementTransformation(child), matrix)
    return matrix.GetDataArray().copy()


def point_at(mfem: Any, coordinates: Any) -> Any:
    point = mfem.IntegrationPoint()
    point.Set3(*[*map(float, coordinates), 0.0, 0.0][:3])
    return point


def tabulate(mfem: Any, calculate: Any, points: np.ndarray, count: int, width: int) -> np.ndarray:
    """(points, count, width or 1) from a Calc method, which fills a Vector if `width` is 0."""
    out = mfem.DenseMatrix(count, width) if width else mfem.Vector(count)
    table = np.empty((len(points), count, width or 1))
    for row, coordinates in zip(table, points.tolist(), strict=True):
        calculate(point_at(mfem, coordinates), out)
        row[:] = out.GetDataArray().reshape(row.shape)
    return table
