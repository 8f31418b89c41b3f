"""Random meshes of the unit cube, of every element type. None of MFEM's samples is among them."""

from typing import Any

import mfem.ser as mfem
import numpy as np
from scipy.spatial import Delaunay

from amr_policy._workshop import BOXES, SHAPES, read_field

KINDS = {  # and how often each is drawn
    "segment": 0.03,
    "quad": 0.25,
    "triangle": 0.08,
    "delaunay": 0.14,
    "paved": 0.08,
    "mixed": 0.08,
    "hex": 0.14,
    "tet": 0.14,
    "wedge": 0.06,
}
_CELLS = {  # the range of cells per side, and MFEM's element type
    "quad": (3, 14, mfem.Element.QUADRILATERAL),
    "triangle": (3, 10, mfem.Element.TRIANGLE),
    "hex": (2, 6, mfem.Element.HEXAHEDRON),
    "tet": (2, 4, mfem.Element.TETRAHEDRON),
    "wedge": (2, 5, mfem.Element.WEDGE),
}


def random_mesh(rng: np.random.Generator, kind: str | None = None) -> Any:
    """Regular, jittered, stretched or curved; simplices conforming or not."""
    kind = kind or str(rng.choice(list(KINDS), p=list(KINDS.values())))
    if kind == "segment":
        mesh = mfem.Mesh.MakeCartesian1D(int(rng.integers(2, 40)))
    elif kind in _CELLS:
        mesh = _structured(rng, kind)
    else:
        mesh = _unstructured(rng, kind)
    if mesh.Dimension() > 1 and rng.random() < 0.2:
        _curve(rng, mesh)
    if rng.random() < 0.5:
        mesh.EnsureNCMesh(True)
    return mesh


def squeeze(mesh: Any, factors: np.ndarray) -> None:
    """Scale each axis."""
    if mesh.GetNodes() is None:
        mesh.SetCurvature(1)
    read_field(mesh.GetNodes(), write=True).values[:] *= factors


def notched_mesh(rng: np.random.Generator, kind: str | None = None) -> Any:
    """A few cells of a sheared box, often without those at a corner or along a side."""
    kind = kind or str(rng.choice(["quad", "quad", "quad", "triangle", "triangle", "hex"]))
    dim = 3 if kind == "hex" else 2
    cells = rng.integers(2, 4 if dim == 3 else 7, dim)
    points = np.indices(tuple(cells + 1)).reshape(dim, -1).T
    low = np.where(rng.random(dim) < 0.75, 0, rng.integers(0, cells))
    high = np.minimum(low + rng.integers(1, cells), cells) * (rng.random() < 0.8)
    corners = SHAPES[BOXES[dim - 2]].corners.astype(int)
    kept = [c for c in np.ndindex(*cells) if not ((low <= c) & (c < high)).all()]
    inside = (points > 0) & (points < cells)
    jitter = inside * rng.uniform(-0.15, 0.15, points.shape) * rng.integers(2)
    shear = np.eye(dim) + np.triu(rng.normal(0, 0.3, (dim, dim))) * (rng.random() < 0.4)
    mesh = mfem.Mesh(dim, len(points), len(kept) * (1 + (kind == "triangle")))
    for vertex in ((points + jitter) @ shear / cells.max()).tolist():
        mesh.AddVertex(vertex)
    for cell in kept:
        around = np.ravel_multi_index((corners + cell).T, cells + 1).tolist()
        if kind == "triangle":
            mesh.AddTriangle(*around[:3])
            mesh.AddTriangle(around[0], *around[2:])
        else:
            (mesh.AddQuad if dim == 2 else mesh.AddHex)(*around)
    mesh.FinalizeTopology()
    mesh.RemoveUnusedVertices()
    mesh.Finalize(True, True)
    if kind != "triangle" or rng.random() < 0.5:
        mesh.EnsureNCMesh(True)
    return mesh


def _structured(rng: np.random.Generator, kind: str) -> Any:
    least, most, element = _CELLS[kind]
    dim = 2 if kind in ("quad", "triangle") else 3
    cells = np.full(dim, rng.integers(least, most + 1))
    if rng.random() < 0.25:
        cells = np.maximum(np.rint(cells * np.exp(rng.uniform(-1.2, 0.5, dim))), 1).astype(int)
    make = mfem.Mesh.MakeCartesian2D if dim == 2 else mfem.Mesh.MakeCartesian3D
    mesh = make(*cells.tolist(), element)
    if rng.random() < 0.5:
        vector = mfem.Vector()
        mesh.GetVertices(vector)
        x = vector.GetDataArray().reshape(dim, -1)
        jitter = rng.uniform(-1, 1, x.shape) * rng.uniform(0, 0.5 / dim) / cells[:, None]
        x += np.where((x > 1e-9) & (x < 1 - 1e-9), jitter, 0)
        mesh.SetVertices(vector)
    return mesh


def _unstructured(rng: np.random.Generator, kind: str) -> Any:
    """Delaunay triangles; "paved" cuts each into three quads, "mixed" joins some in pairs."""
    cells = int(rng.integers(2, 6) if kind == "paved" else rng.integers(3, 11))
    points = np.indices((cells + 1, cells + 1)).reshape(2, -1).T / cells
    inside = (points > 0) & (points < 1)
    points += inside * rng.uniform(-0.3, 0.3, points.shape) / cells
    points **= np.exp(rng.uniform(-0.4, 0.4, 2))
    polygons = Delaunay(points).simplices.tolist()
    vertices = points.tolist()
    if kind == "paved":
        polygons = _cut_into_quads(vertices, polygons)
    elif kind == "mixed":
        polygons = _join_pairs(points, polygons, rng)
    mesh = mfem.Mesh(2, len(vertices), len(polygons))
    for vertex in vertices:
        mesh.AddVertex(vertex)
    for polygon in polygons:
        (mesh.AddTriangle if len(polygon) == 3 else mesh.AddQuad)(*polygon)
    mesh.FinalizeTopology()
    mesh.Finalize(True, True)
    return mesh


def _cut_into_quads(vertices: list[list[float]], triangles: list[list[int]]) -> list[list[int]]:
    added: dict[frozenset[int], int] = {}

    def middle(*corners: int) -> int:
        if frozenset(corners) not in added:
            added[frozenset(corners)] = len(vertices)
            vertices.append(np.mean([vertices[c] for c in corners], axis=0).tolist())
        return added[frozenset(corners)]

    return [
        [t[k], middle(t[k], t[k - 2]), middle(*t), middle(t[k], t[k - 1])]
        for t in triangles
        for k in range(3)
    ]


def _join_pairs(
    points: np.ndarray, triangles: list[list[int]], rng: np.random.Generator
) -> list[list[int]]:
    beside = {(t[k], t[k - 2]): (n, t[k - 1]) for n, t in enumerate(triangles) for k in range(3)}
    free, quads = set(range(len(triangles))), []
    for (a, b), (first, c) in beside.items():
        second, d = beside.get((b, a), (-1, -1))
        if {first, second} <= free and rng.random() < 0.4:
            edges = np.diff(points[[a, d, b, c, a, d]], axis=0)
            edges /= np.linalg.norm(edges, axis=1, keepdims=True)
            if np.linalg.det(np.stack([edges[:-1], edges[1:]], axis=1)).min() > 0.5:
                free -= {first, second}
                quads.append([a, d, b, c])
    return quads + [triangles[n] for n in sorted(free)]


def _curve(rng: np.random.Generator, mesh: Any) -> None:
    mesh.SetCurvature(int(rng.integers(2, 4)))
    x = read_field(mesh.GetNodes(), write=True).values
    dim = x.shape[1]
    waves = rng.normal(0, 2.5, (dim, dim))
    # A displacement with a gradient below one keeps the map invertible.
    x += np.sin(x @ waves + rng.uniform(0, 7, dim)) * 0.5 / np.linalg.norm(waves, 2)
