"""Variable-order fields made and measured with plain MFEM calls."""

import mfem.ser as mfem
import numpy as np
from mfem_cases import DATA, jittered, moved

from amr_policy._programs.sim.meshes import box


def curved():
    mesh = box(3)
    mesh.SetCurvature(2)
    x = mesh.GetNodes().GetDataArray().reshape(-1, 2)
    x += 0.3 * (x * (1 - x)).prod(axis=1, keepdims=True) * np.sin(7 * x[:, ::-1])
    return mesh


def mixed():
    mesh = moved(mfem.Mesh(str(DATA / "square-mixed.mesh")), lambda x: x / x.max())
    mesh.EnsureNCMesh(True)
    return mesh


MESHES = {
    "quads": lambda: jittered(3),
    "curved": curved,
    "triangles": lambda: jittered(2, "triangle"),
    "mixed": mixed,
    "hexes": lambda: jittered(2, "hex"),
}


def orders_of(field):
    space = field.FESpace()
    return np.array([space.GetElementOrder(e) for e in range(space.GetNE())])


def with_orders(mesh, family, orders, components=1, ordering=0):
    collection = getattr(mfem, f"{family}_FECollection")(2, mesh.Dimension())
    space = mfem.FiniteElementSpace(mesh, collection, components, ordering)
    for element, order in enumerate(np.resize(orders, mesh.GetNE()).tolist()):
        space.SetElementOrder(element, order)
    space.Update(False)
    field = mfem.GridFunction(space)
    field.Assign(0.0)
    field.keep_alive = space, collection, mesh
    return field


def put(field, function):
    """As ProjectCoefficient does. Dofs that no element has get the value at the origin."""
    space = field.FESpace()
    mesh, family = space.GetMesh(), space.FEColl().Name()[:2]
    x = with_orders(mesh, family, orders_of(field), mesh.Dimension(), 1)
    x.ProjectCoefficient(mfem.PositionVectorCoefficient(mesh.Dimension()))
    values = function(x.GetDataArray().reshape(-1, mesh.Dimension()))
    field.GetDataArray()[:] = values.ravel("C" if space.GetOrdering() else "F")


def in_space(field, function):
    """A function near this one that meets the constraints of a scalar space."""
    put(field, function)
    space = field.FESpace()
    if (restriction := space.GetHpConformingRestriction()) is not None:
        restriction.Mult(field, true := mfem.Vector(space.GetTrueVSize()))
        field.SetFromTrueDofs(true)
    return field


def at_random_points(field):
    """The values of its first component, at points that are the same on every mesh."""
    mesh = field.FESpace().GetMesh()
    points = np.random.default_rng(1).uniform(0.1, 0.9, (40, mesh.Dimension()))
    found, elements, inside = mesh.FindPoints(points, warn=False)
    values = [field.GetValue(e, inside[k]) if e >= 0 else np.nan for k, e in enumerate(elements)]
    assert found > 30
    return np.array(values), points


def l2_error(field, function):
    mesh = field.FESpace().GetMesh()
    rule = mfem.QuadratureSpace(mesh, 2 * field.FESpace().GetMaxElementOrder() + 4)
    x, exact = (mfem.QuadratureFunction(rule, n) for n in (mesh.Dimension(), 1))
    x.Assign(0.0)
    mfem.VectorCoefficient.Project(mfem.PositionVectorCoefficient(mesh.Dimension()), x)
    exact.GetDataArray()[:] = function(x.GetDataArray().reshape(exact.Size(), -1))
    shapes = range(mfem.Geometry.NumGeom)
    rules = [
        mfem.IntRules.Get(s, rule.GetOrder()) if mesh.HasGeometry(s) else mfem.IntRules.Get(1, 0)
        for s in shapes
    ]
    return field.ComputeL2Error(mfem.QuadratureFunctionCoefficient(exact), rules)


def assert_true_dofs_hold_it(field):
    field.GetTrueDofs(true := mfem.Vector())
    again = mfem.GridFunction(field.FESpace())
    again.SetFromTrueDofs(true)
    np.testing.assert_allclose(again.GetDataArray(), field.GetDataArray(), rtol=0, atol=1e-11)


def largest_order_step(field):
    orders, table = orders_of(field), field.FESpace().GetMesh().ElementToElementTable()
    return max(orders[e] - orders[j] for e in range(len(orders)) for j in table.GetRowList(e))
