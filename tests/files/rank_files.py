"""The files of a parallel run. The wheel's MFEM is serial, so these follow its mesh/pmesh.cpp."""

import mfem.ser as mfem
import numpy as np


def text_of(thing, folder):
    thing.Save(str(folder / "scratch"), 17)
    return (folder / "scratch").read_text()


def _listed(rows):
    return "\n".join([str(len(rows)), *(" ".join(map(str, row)) for row in rows)])


def printed(mesh, owners, rank, list_shared=True):
    """As ParMesh::Print: without a tree, and with the faces to other ranks as boundary."""
    own = np.flatnonzero(owners == rank).tolist()
    vertices = sorted({v for e in own for v in mesh.GetElementVertices(e)})

    def row(attribute, geometry, corners):
        return [attribute, geometry, *map(vertices.index, corners)]

    def face_row(attribute, face):
        return row(attribute, mesh.GetFaceGeometry(face), mesh.GetFaceVertices(face))

    elements = [
        row(mesh.GetAttribute(e), mesh.GetElementGeometry(e), mesh.GetElementVertices(e))
        for e in own
    ]
    walls = {mesh.GetBdrElementFaceIndex(b): mesh.GetBdrAttribute(b) for b in range(mesh.GetNBE())}
    shared = max(walls.values(), default=0) + rank + 1
    faces_of = mesh.GetElementEdges if mesh.Dimension() == 2 else mesh.GetElementFaces
    faces, boundary = sorted({face for e in own for face in faces_of(e)[0]}), []
    pairs = [mesh.GetFaceElements(face) for face in range(mesh.GetNumFaces())]
    for face in faces:
        if face in walls and owners[pairs[face][0]] == rank:
            boundary.append(face_row(walls[face], face))
        if list_shared and {owners[e] for e in pairs[face] if e >= 0} != {rank}:
            boundary.append(face_row(shared, face))

    text = f"MFEM mesh v1.0\ndimension\n{mesh.Dimension()}\nelements\n{_listed(elements)}\n"
    text += f"boundary\n{_listed(boundary)}\nvertices\n{len(vertices)}\n"
    if (nodes := mesh.GetNodes()) is None:
        points = [" ".join(map(repr, mesh.GetVertexArray(v).tolist())) for v in vertices]
        return "\n".join([f"{text}{mesh.SpaceDimension()}", *points, ""])
    space = nodes.FESpace()  # of a periodic mesh: each element has its own
    values = np.array([nodes.GetDataArray()[space.GetElementVDofs(e)] for e in own])
    values = values.reshape(len(own), space.GetVDim(), -1).swapaxes(0, 1).ravel().tolist()
    text += f"nodes\nFiniteElementSpace\nFiniteElementCollection: {space.FEColl().Name()}\n"
    return "\n".join([f"{text}VDim: {space.GetVDim()}\nOrdering: 0\n", *map(repr, values), ""])


def with_tree(text, owners, rank):
    """As ParMesh::ParPrint, from the text of a nonconforming mesh: other ranks' are ghosts.

    `owners` is a function of a leaf's number in the file.
    """
    head, rest = text.split("\nelements\n")
    count, *lines = rest.split("\n")
    for number in range(int(count)):
        if lines[number].startswith("0 "):
            lines[number] = f"{owners(number)}{lines[number][1:]}"
    return "\n".join([head, f"rank\n{rank}\nelements\n{count}", *lines])


def loaded(text, folder):
    (folder / "scratch").write_text(text)
    return mfem.Mesh(str(folder / "scratch"), 1, 0, False)
