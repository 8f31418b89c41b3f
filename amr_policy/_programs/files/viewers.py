"""Scores and marks for GLVis and ParaView."""

from pathlib import Path
from typing import Any

import mfem.ser as mfem
import numpy as np

from amr_policy._support.atomic import write_atomically


def write_glvis(path: Path, scores: np.ndarray, dimension: int) -> None:
    """A piecewise constant grid function, for `glvis -m MESH -g path`."""
    header = (
        f"FiniteElementSpace\nFiniteElementCollection: L2_{dimension}D_P0\nVDim: 1\nOrdering: 0"
    )
    write_atomically(path, "\n".join([header, "", *map(repr, scores.tolist()), ""]).encode())


def write_paraview(
    path: Path, parts: list[Any], scores: np.ndarray, marks: np.ndarray, scratch: Path
) -> None:
    """One .vtu file with the arrays `field`, `score` and `marked`, and `imag` if it is complex."""
    field = parts[0]
    mesh = field.FESpace().GetMesh()
    collection = mfem.L2_FECollection(0, mesh.Dimension())
    constants = mfem.FiniteElementSpace(mesh, collection)
    fields = dict(zip(("field", "imag"), parts, strict=False))
    for name, values in {"score": scores, "marked": np.isin(np.arange(len(scores)), marks)}.items():
        fields[name] = mfem.GridFunction(constants)
        fields[name].GetDataArray()[:] = values

    output = mfem.ParaViewDataCollection("scores", mesh)
    output.SetPrefixPath(str(scratch))
    spaces = [f.FESpace() for f in (field, mesh.GetNodes()) if f is not None]
    output.SetLevelsOfDetail(max(1, *(space.GetMaxElementOrder() for space in spaces)))
    output.SetHighOrderOutput(True)
    for name, function in fields.items():
        output.RegisterField(name, function)
    output.SetCycle(0)
    output.Save()
    (piece,) = scratch.glob("scores/*/*.vtu")
    data = piece.read_bytes()
    if not data.rstrip().endswith(b"</VTKFile>"):
        raise OSError(f"cannot write {path}: free some space in {scratch.parent}, or set TMPDIR")
    write_atomically(path, data)
