"""Generated meshes of the unit square and cube, and the samples that come with PyMFEM."""

from pathlib import Path

import mfem.ser as mfem
import numpy as np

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
