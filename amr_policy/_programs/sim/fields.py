"""NumPy functions as MFEM fields, and errors against them, without a Python call per point."""

from collections.abc import Callable

import mfem.ser as mfem
import numpy as np
from scipy import sparse

# Points (n, space dimension) -> values (n,), or (n, components).
Function = Callable[[np.ndarray], np.ndarray]


def new_field(
    mesh: mfem.Mesh, order: int, family: str = "L2", components: int = 1
) -> mfem.GridFunction:
    """A zero "L2" or "H1" field in MFEM's default basis. It keeps its space and mesh alive."""
    collection = getattr(mfem, f"{family}_FECollection")(order, mesh.Dimension())
    space = mfem.FiniteElementSpace(mesh, collection, components)
    field = mfem.GridFunction(space)
    field.Assign(0.0)
    field.keep_alive = (space, collection, mesh)
    return field


def components(field: mfem.GridFunction) -> list[mfem.GridFunction]:
    """A scalar field itself, or a copy of each component of a vector field."""
    space = field.FESpace()
    if space.GetVDim() == 1:
        return [field]
    scalars = mfem.FiniteElementSpace(space.GetMesh(), space.FEColl())
    order = "C" if space.GetOrdering() == mfem.Ordering.byNODES else "F"
    parts = []
    for values in field.GetDataArray().reshape(space.GetVDim(), -1, order=order):
        parts.append(mfem.GridFunction(scalars))
        parts[-1].GetDataArray()[:] = values
        parts[-1].keep_alive = scalars
    return parts


def node_points(space: mfem.FiniteElementSpace) -> np.ndarray:
    """Where each scalar degree of freedom sits: (dofs, space dimension)."""
    mesh = space.GetMesh()
    vectors = mfem.FiniteElementSpace(mesh, space.FEColl(), mesh.SpaceDimension())
    nodes = mfem.GridFunction(vectors)
    mesh.GetNodes(nodes)
    return nodes.GetDataArray().reshape(mesh.SpaceDimension(), -1).T.copy()


def interpolate(field: mfem.GridFunction, function: Function) -> None:
    """Set the field as `ProjectCoefficient` does, then tie hanging H1 nodes to their masters."""
    space = field.FESpace()
    values = function(node_points(space))
    by_nodes = space.GetOrdering() == mfem.Ordering.byNODES
    field.GetDataArray()[:] = (values.T if by_nodes else values).ravel()
    if space.GetConformingProlongation() is not None:
        field.SetTrueVector()
        field.SetFromTrueVector()


def squared_errors(field: mfem.GridFunction, exact: Function, extra_degree: int = 6) -> np.ndarray:
    """∫_e (u - exact)² on each element of a scalar field, by a rule of degree 2p + extra_degree."""
    space = field.FESpace()
    mesh = space.GetMesh()
    degree = 2 * space.GetMaxElementOrder() + extra_degree
    quadrature = mfem.QuadratureSpace(mesh, degree)
    points = mfem.QuadratureFunction(quadrature, mesh.SpaceDimension())
    mfem.PositionVectorCoefficient(mesh.SpaceDimension()).Project(points)
    values = mfem.QuadratureFunction(quadrature, 1)
    values.GetDataArray()[:] = exact(points.GetDataArray().reshape(-1, mesh.SpaceDimension()))
    rules = [mfem.IntRules.Get(geometry, degree) for geometry in range(mfem.Geometry.NumGeom)]
    errors = mfem.Vector(mesh.GetNE())
    field.ComputeElementL2Errors(mfem.QuadratureFunctionCoefficient(values), errors, rules)
    return errors.GetDataArray() ** 2


def l2_error(field: mfem.GridFunction, exact: Function, extra_degree: int = 6) -> float:
    return float(np.sqrt(squared_errors(field, exact, extra_degree).sum()))


def assembled(form: mfem.BilinearForm) -> sparse.csr_array:
    """Assemble the form, and return a copy of its matrix."""
    form.Assemble()
    form.Finalize()
    return to_scipy(form.SpMat())


def to_scipy(matrix: mfem.SparseMatrix) -> sparse.csr_array:
    parts = (matrix.GetDataArray(), matrix.GetJArray(), matrix.GetIArray())
    return sparse.csr_array(parts, shape=(matrix.Height(), matrix.Width()), copy=True)


def inverse_mass(space: mfem.FiniteElementSpace) -> sparse.csr_array:
    """The block-diagonal inverse mass matrix of a scalar L2 space."""
    form = mfem.BilinearForm(space)
    form.AddDomainIntegrator(mfem.InverseIntegrator(mfem.MassIntegrator()))
    return without_noise(assembled(form))


def without_noise(matrix: sparse.csr_array) -> sparse.csr_array:
    """Drop entries that are rounding error beside their row's sum: most of them, on quads."""
    scale = np.repeat(abs(matrix).sum(axis=1), np.diff(matrix.indptr))
    matrix.data[np.abs(matrix.data) < 1e-14 * scale] = 0.0
    matrix.eliminate_zeros()
    return matrix


def follow_mesh(field: mfem.GridFunction) -> None:
    """Carry the field over to its mesh, which has just changed."""
    field.FESpace().Update()
    field.Update()
