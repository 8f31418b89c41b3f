"""Saved meshes and grid functions -> MFEM objects. Run this in `isolated`: MFEM's readers crash."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import mfem.ser as mfem
import numpy as np

from amr_policy._files.syntax import check_conforming_mesh, split_field
from amr_policy._files.text import damaged, read_bytes, tidy, without_comments

_FIELD = ("FiniteElementSpace", "MFEM FiniteElementSpace")
_CONFORMING = ("MFEM mesh v1.0", "MFEM mesh v1.2", "MFEM mesh v1.3")
_FOREIGN = ("$MeshFormat", "# vtk", "<VTKFile", "<?xml", "NETGEN", "TrueGrid", "linemesh")
_MESH = ("MFEM mesh", "MFEM NC", "MFEM NURBS", "MFEM INLINE", "areamesh2", "curved_area", *_FOREIGN)


def read_mesh(path: Path, scratch: Path) -> Any:
    """The mesh with its elements and vertices in the file's order, on which saved fields rely."""
    data = read_bytes(path)
    text = tidy(data)
    if not text.lstrip().startswith("# vtk"):
        text = without_comments(text)
    title = text.lstrip().partition("\n")[0]
    if title.startswith(_FIELD):
        raise ValueError(f"{path} is a grid function: give the mesh first, then the field")
    if not title.startswith(_MESH):
        raise ValueError(
            f"{path} is cut off or is no mesh that MFEM reads (it begins {title!r:.40}): "
            "give a file written by Mesh::Print, or the .mfem_root file of a data collection"
        )

    def load(content: bytes) -> Any:
        (copy := scratch / "mesh").write_bytes(content)
        try:
            return mfem.Mesh(str(copy), 1, 0, False)
        except RuntimeError as error:
            raise damaged(path, _complaint(error)) from error

    if title.startswith("<") or (title.startswith(_FOREIGN) and b"\0" in data):
        return load(data)  # may hold binary data, and MFEM checks these formats itself
    if title in _CONFORMING:
        check_conforming_mesh(text, path)
    if title.startswith(("MFEM NC", *_CONFORMING[1:])) and "mfem_mesh_end" not in text:
        raise damaged(path, "mfem_mesh_end is missing")
    if title == "$MeshFormat" and not re.fullmatch(r"\$End\w{5,}", text.rsplit(maxsplit=1)[-1]):
        raise damaged(path, "its last section has no end")
    curved = "FiniteElementSpace" in text or re.search("^nodes$", text, re.MULTILINE)
    nodes = split_field(text, path)[1] if curved else None

    mesh = load(f"{text}\n".encode())
    if nodes is not None and mesh.GetNodes() is not None and len(nodes) != mesh.GetNodes().Size():
        raise damaged(path, f"it has {len(nodes)} of {mesh.GetNodes().Size()} node coordinates")
    # For any other format: a reader that ran off the end of the file would have taken the padding.
    if not title.startswith((*_CONFORMING, "MFEM NC", "MFEM INLINE", "$MeshFormat")):
        padded = load(f"{text}\n{'7 ' * 64}\n".encode())
        if not np.array_equal(_coordinates(mesh), _coordinates(padded)):
            raise damaged(path, "it ends too soon")
    if mesh.GetNE() == 0:
        raise damaged(path, "it has no elements")
    _warn_if_unfinished(text, path)
    return mesh


def read_field(path: Path, mesh: Any, mesh_path: Path) -> Any:
    """The grid function, on `mesh`. A NURBS mesh is changed into an ordinary curved one."""
    text = without_comments(tidy(read_bytes(path)))
    title = text.lstrip().partition("\n")[0]
    if not title.startswith(_FIELD):
        what = "is a mesh" if title.startswith(_MESH) else f"is cut off or begins {title!r:.40}"
        raise ValueError(f"{path} {what}: give a field written by GridFunction::Save")
    header, values = split_field(text, path)
    name = header["collection"]
    misfit = f"{path} does not fit the mesh {mesh_path}"
    remedy = "give the mesh that was saved together with the field"
    if (made_for := re.search(r"_(\d)D_", name)) and int(made_for[1]) != mesh.Dimension():
        raise ValueError(
            f"{misfit}: the field is {made_for[1]}D and the mesh {mesh.Dimension()}D; {remedy}"
        )
    try:
        field = mfem.GridFunction(mesh, io.StringIO(f"{text}\n"))
    except RuntimeError as error:
        raise ValueError(f"{misfit}, or is damaged ({_complaint(error)}): {remedy}") from error
    if values is not None and len(values) != field.Size():
        raise ValueError(
            f"{misfit}{', or is cut off' if len(values) < field.Size() else ''}: it has "
            f"{len(values)} values, and {name} on this mesh needs {field.Size()}; {remedy}"
        )
    _warn_if_unfinished(text, path)
    return field if mesh.NURBSext is None else _leave_nurbs(field, mesh)


def _leave_nurbs(field: Any, mesh: Any) -> Any:
    """Interpolate the field and the geometry by polynomials, element by element."""
    old = field.FESpace()
    order = max(old.GetMaxElementOrder(), 1)
    collection = mfem.L2_FECollection(order, mesh.Dimension())
    space = mfem.FiniteElementSpace(mesh, collection, field.VectorDim())
    result = mfem.GridFunction(space)
    if field.VectorDim() == 1:
        result.ProjectCoefficient(mfem.GridFunctionCoefficient(field))
    else:
        result.ProjectCoefficient(mfem.VectorGridFunctionCoefficient(field))
    mesh.SetCurvature(max(mesh.GetNodes().FESpace().GetMaxElementOrder(), 2))
    result.keep_alive = space, collection, field
    return result


def _coordinates(mesh: Any) -> np.ndarray:
    if mesh.GetNodes() is not None:
        return mesh.GetNodes().GetDataArray()
    vertices = mfem.Vector()
    mesh.GetVertices(vertices)
    return vertices.GetDataArray().copy()


def _complaint(error: RuntimeError) -> str:
    """MFEM's message without its source location."""
    text = re.sub(r"PyMFEM error \(.*?\):", "", str(error)).partition("... in function")[0]
    text = "".join(c for c in " ".join(text.rpartition("-->")[2].split()) if c.isprintable())
    return f"MFEM says: {text[:120]}" if text else "MFEM cannot read it"


def _warn_if_unfinished(text: str, path: Path) -> None:
    if text[-1] in "0123456789.":
        warnings.warn(f"{path} has no final line end: its last number may be cut off", stacklevel=2)
