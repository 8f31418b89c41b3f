"""Meshes, fields and measurements made with plain MFEM calls, apart from the code under test."""

from pathlib import Path

import mfem.ser as mfem
import numpy as np

from amr_policy._programs.sim.fields import interpolate
from amr_policy._programs.sim.meshes import SHAPES, depths

DATA = Path(mfem.__file__).parent / "external" / "ser" / "data"


def field_on(mesh, collection, function=None, components=1, ordering=0):
    space = mfem.FiniteElementSpace(mesh, collection, components, ordering)
    field = mfem.GridFunction(space)
    field.keep_alive = space
    field.Randomize(1)
    if function is not None:
        interpolate(field, function)
    return field


def h1(mesh, function=None, order=2, **options):
    return field_on(mesh, mfem.H1_FECollection(order, mesh.Dimension()), function, **options)


def l2(mesh, function=None, order=2, **options):
    return field_on(mesh, mfem.L2_FECollection(order, mesh.Dimension()), function, **options)


def front(x):
    return np.tanh(25 * (x[:, 0] + 0.37 * x[:, -1] ** 2 - 0.53))


def bump(centre, width=0.05):
    """Periodic in the unit cube."""

    def function(x):
        offset = x - np.asarray(centre)
        return np.exp(-((offset - np.rint(offset)) ** 2).sum(axis=1) / width**2)

    return function


def moved(mesh, motion):
    """Apply `motion` to the (points, sdim) coordinates in place."""
    nodes = mfem.Vector()
    mesh.GetVertices(nodes)
    x = nodes.GetDataArray().reshape(mesh.SpaceDimension(), -1)
    x[:] = motion(x.T.copy()).T
    mesh.SetVertices(nodes)
    return mesh


def jittered(cells, shape="quad"):
    rng = np.random.default_rng(3)
    dim, kind = SHAPES[shape]
    make = mfem.Mesh.MakeCartesian2D if dim == 2 else mfem.Mesh.MakeCartesian3D
    mesh = moved(
        make(*[cells] * dim, kind), lambda x: x + rng.uniform(-0.15, 0.15, x.shape) / cells
    )
    mesh.EnsureNCMesh(True)  # last: the refinement tree takes its own copy of the coordinates
    return mesh


def mass(field):
    """Of a scalar field, by a rule that is exact on curved elements too."""
    form, one = mfem.LinearForm(field.FESpace()), mfem.ConstantCoefficient(1.0)
    form.AddDomainIntegrator(mfem.DomainLFIntegrator(one, 1, 12))
    form.Assemble()
    return form.GetDataArray() @ field.GetDataArray()


def values(field):
    """A copy: `GetDataArray()` of a temporary field dangles."""
    return field.GetDataArray().copy()


def state(field):
    """Everything about a field and its mesh, to compare before and after."""
    mesh = field.FESpace().GetMesh()
    vertices = np.array(mesh.GetVertexArray()).tobytes()
    kind = mesh.GetNodes() is None, mesh.Conforming()
    return mesh.GetNE(), mesh.GetSequence(), kind, vertices, field.GetDataArray().tobytes()


def settle(controller, field, function, calls=4, **flow):
    results = []
    for _ in range(calls):
        interpolate(field, function)
        results.append(controller.adapt(**flow))
    interpolate(field, function)
    return results


def largest_depth_step(mesh):
    depth, table = depths(mesh), mesh.ElementToElementTable()
    return max(abs(depth[e] - depth[j]) for e in range(len(depth)) for j in table.GetRowList(e))
