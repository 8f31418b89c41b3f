"""Reading ND and RT fields, in bulk."""

from typing import Any

import numpy as np

from amr_policy._hosts.common import bindings as bind
from amr_policy._hosts.common import reading
from amr_policy._hosts.common.coarsenable import EDGES, transforms_dofs
from amr_policy._mesh import piola
from amr_policy._mesh.function import Observed
from amr_policy._mesh.reference import SHAPES

_TABLES: dict[tuple[str, int], tuple[piola.Mapped, piola.Mapped]] = {}  # by name and geometry


def read_vector_field(field: Any, derivative: bool) -> Observed:
    """With `derivative`, also its curl or divergence."""
    space = field.FESpace()
    collection, mesh = space.FEColl(), space.GetMesh()
    coordinates = reading.read_coordinates(mesh)
    tables = [_tables(collection, block.basis.shape.code) for block in coordinates.blocks]
    dofs = [_local_dofs(field, b.basis.shape.code, b.elements) for b in coordinates.blocks]
    is_curl_3d = collection.GetContType() == collection.TANGENTIAL and mesh.Dimension() == 3
    widths = [mesh.SpaceDimension(), 3 if is_curl_3d else 1][: 1 + derivative]
    return Observed(
        *(
            piola.broken(
                [(table[which], local) for table, local in zip(tables, dofs, strict=True)],
                coordinates,
                space.GetVDim(),
                _complete_order(collection),
                width,
            )
            for which, width in enumerate(widths)
        )
    )


def _complete_order(collection: Any) -> int:
    """MFEM gives the highest degree, which only some components reach: k in ND k, k + 1 in RT k."""
    return collection.GetOrder() - 1


def _tables(collection: Any, code: int) -> tuple[piola.Mapped, piola.Mapped]:
    """For the field and for its derivative."""
    key = collection.Name(), code
    if key in _TABLES:
        return _TABLES[key]
    mfem, shape, order = bind.library(collection), SHAPES[code], _complete_order(collection)
    element, point = collection.FiniteElementForGeometry(code), mfem.IntegrationPoint()
    target, count = reading.basis_of(mfem.L2_FECollection(order, shape.dim), code), element.GetDof()

    def tabulate(kind: int, calculate: Any, out: Any) -> piola.Mapped:
        rows = []
        for coordinates in piola.sample_points(shape, order)[0]:
            point.Set3(*np.pad(coordinates, (0, 3 - shape.dim)).tolist())
            calculate(point, out)
            rows.append(out.GetDataArray().reshape(count, -1).copy())
        return piola.Mapped(kind, np.stack(rows, axis=1), target)

    vectors = mfem.DenseMatrix(count, shape.dim)
    if collection.GetContType() == collection.NORMAL:
        value = tabulate(piola.CONTRAVARIANT, element.CalcVShape, vectors)
        derivative = tabulate(piola.DENSITY, element.CalcDivShape, mfem.Vector(count))
    else:
        value = tabulate(piola.COVARIANT, element.CalcVShape, vectors)
        kind, width = (piola.CONTRAVARIANT, 3) if shape.dim == 3 else (piola.DENSITY, 1)
        derivative = tabulate(kind, element.CalcCurlShape, mfem.DenseMatrix(count, width))
    _TABLES[key] = value, derivative
    return _TABLES[key]


def _local_dofs(field: Any, code: int, elements: np.ndarray) -> np.ndarray:
    """(elements, vdim, dofs), as each element sees them."""
    space = field.FESpace()
    starts, table = bind.table_view(space.GetElementToDofTable())
    count = space.FEColl().FiniteElementForGeometry(code).GetDof()
    signed = table[starts[elements, None] + np.arange(count)]
    local = bind.component_view(field)[np.where(signed < 0, -1 - signed, signed)]
    local *= np.where(signed < 0, -1.0, 1.0)[:, :, None]
    if transforms_dofs(space.FEColl(), code):
        _turn_faces(space, code, elements, local)
    return local.swapaxes(1, 2)


def _turn_faces(space: Any, code: int, elements: np.ndarray, local: np.ndarray) -> None:
    """MFEM's DofTransformation: a triangle's orientation mixes each pair of tangents on it."""
    inverse = bind.library(space).ND_DofTransformation.GetFaceInverseTransform
    matrices = np.array([inverse(orientation).GetDataArray() for orientation in range(6)])
    starts, orientations = bind.table_view(space.GetElementToFaceOrientationTable())
    order = space.FEColl().GetOrder()
    first = EDGES[code] * order
    for number, face in enumerate(SHAPES[code].faces):
        last = first + order * (order - 1) * (len(face) - 2)
        if len(face) == 3:
            pairs = local[:, first:last].reshape(len(local), -1, 2, local.shape[2])
            turned = matrices[orientations[starts[elements] + number], None] @ pairs
            local[:, first:last] = turned.reshape(len(local), last - first, -1)
        first = last
