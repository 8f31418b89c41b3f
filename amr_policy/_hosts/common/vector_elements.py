"""Reading ND and RT fields, in bulk."""

from typing import Any

from amr_policy._hosts.common import bindings as bind
from amr_policy._hosts.common import reading
from amr_policy._hosts.common.local_dofs import LocalDofs
from amr_policy._hosts.common.split_element import tabulate
from amr_policy._mesh import piola
from amr_policy._mesh.function import Observed
from amr_policy._mesh.reference import SHAPES

_TABLES: dict[tuple[str, int], tuple[piola.Mapped, piola.Mapped]] = {}  # by name and geometry


def read_vector_field(field: Any, derivative: bool) -> Observed:
    """With `derivative`, also its curl or divergence."""
    space = field.FESpace()
    collection, mesh = space.FEColl(), space.GetMesh()
    coordinates, values = reading.read_coordinates(mesh), bind.component_view(field)
    tables = [_tables(collection, block.basis.shape.code) for block in coordinates.blocks]
    dofs = [
        LocalDofs(space, block.basis.shape.code, block.elements).gather(values).swapaxes(1, 2)
        for block in coordinates.blocks
    ]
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
    element, points = (
        collection.FiniteElementForGeometry(code),
        piola.sample_points(shape, order)[0],
    )
    target = reading.basis_of(mfem.L2_FECollection(order, shape.dim), code)

    def mapped(kind: int, calculate: Any, width: int) -> piola.Mapped:
        table = tabulate(mfem, calculate, points, element.GetDof(), width)
        return piola.Mapped(kind, table.swapaxes(0, 1).copy(), target)

    if collection.GetContType() == collection.NORMAL:
        value = mapped(piola.CONTRAVARIANT, element.CalcVShape, shape.dim)
        derivative = mapped(piola.DENSITY, element.CalcDivShape, 0)
    else:
        value = mapped(piola.COVARIANT, element.CalcVShape, shape.dim)
        kind, width = (piola.CONTRAVARIANT, 3) if shape.dim == 3 else (piola.DENSITY, 1)
        derivative = mapped(kind, element.CalcCurlShape, width)
    _TABLES[key] = value, derivative
    return _TABLES[key]
