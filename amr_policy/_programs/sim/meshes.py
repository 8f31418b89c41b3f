"""Generated meshes of the unit square and cube, and the samples that come with PyMFEM."""

from pathlib import Path

import mfem.ser as mfem
import numpy as np

from amr_policy._programs.sim.fields import follow_mesh, new_field, node_points

SHAPES = {
    "quad": (2, mfem.Element.QUADRILATERAL),
    "triangle": (2, mfem.Element.TRIANGLE),
    "hex": (3, mfem.Element.HEXAHEDRON),
    "tet": (3, mfem.Element.TETRAHEDRON),
}


def box(cells: int, shape: str = "quad", periodic: bool = False) -> mfem.Mesh:
    """The unit square or cube with `cells` per side, ready for nonconforming refinement."""
    dimension, kind = SHAPES[shape]
    if dimension == 2:
        mesh = mfem.Mesh.MakeCartesian2D(cells, cells, kind)
    else:
        mesh = mfem.Mesh.MakeCartesian3D(cells, cells, cells, kind)
    if periodic:
        shifts = [mfem.Vector(row.tolist()) for row in np.eye(dimension)]
        mesh = mfem.Mesh.MakePeriodic(mesh, mesh.CreatePeriodicVertexMapping(shifts))
        mesh.RemoveInternalBoundaries()
    mesh.EnsureNCMesh(True)
    return mesh


def sample(name: str) -> mfem.Mesh:
    """One of MFEM's sample meshes, read from the installed `mfem` package."""
    path = Path(mfem.__file__).parent / "external" / "ser" / "data" / name
    if not path.is_file():
        raise FileNotFoundError(f"{path} is missing: install the mfem wheel from PyPI")
    return mfem.Mesh(str(path), 1, 1)


def centres(mesh: mfem.Mesh) -> np.ndarray:
    """(elements, space dimension)"""
    means = new_field(mesh, 0)
    return node_points(means.FESpace())


def sizes(mesh: mfem.Mesh) -> np.ndarray:
    """h = volume^(1/dim) of each element."""
    means, one = new_field(mesh, 0), mfem.ConstantCoefficient(1.0)
    volumes = mfem.LinearForm(means.FESpace())
    volumes.AddDomainIntegrator(mfem.DomainLFIntegrator(one, 0, 2))
    volumes.Assemble()
    return volumes.GetDataArray() ** (1 / mesh.Dimension())


def depths(mesh: mfem.Mesh) -> np.ndarray:
    return np.fromiter(map(mesh.ncmesh.GetElementDepth, range(mesh.GetNE())), int, mesh.GetNE())


def refine(field: mfem.GridFunction, elements: np.ndarray) -> None:
    """Refine these elements of the field's mesh, and update the field."""
    field.FESpace().GetMesh().GeneralRefinement(mfem.intArray(np.asarray(elements).tolist()))
    follow_mesh(field)
