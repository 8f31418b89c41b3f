"""Every element that a nonconforming mesh of affine elements can have, down to a given depth.

MFEM numbers the leaves of its tree depth first. An element therefore covers a run of consecutive
cells of the finest uniform mesh, and the depths alone say where each element is.
"""

import ctypes
from dataclasses import dataclass

import mfem.ser as mfem
import numpy as np

from amr_policy._programs.sim.fields import new_field, node_points
from amr_policy._programs.sim.meshes import depths


@dataclass(frozen=True)
class Leaves:
    """The elements of one mesh."""

    depth: np.ndarray
    first: np.ndarray  # the first finest cell inside each
    node: np.ndarray  # its index in the tree's arrays
    owner: np.ndarray  # of each finest cell, the element that holds it


class Tree:
    """Node k is the image of the reference element under x = origin[k] + axes[k] @ ξ.

    The mesh fills the unit square or cube with one shape, and is periodic if it has no boundary.
    """

    def __init__(self, mesh: mfem.Mesh, max_depth: int) -> None:
        self.dim, self.max_depth = mesh.Dimension(), max_depth
        self.geometry = mesh.GetElementBaseGeometry(0)
        self.periodic = mesh.GetNBE() == 0
        mesh = mfem.Mesh(mesh, True)
        while mesh.DerefineByError(as_vector(np.zeros(mesh.GetNE())), 1.0):
            pass
        self.roots = mesh.GetNE()
        maps = [_affine_maps(mesh)]
        for _ in range(max_depth):
            mesh.UniformRefinement()
            maps.append(_affine_maps(mesh))
        self.starts = np.cumsum([0] + [len(level) for level in maps])  # each level's first node
        self.origin, self.axes = np.concatenate(maps)[..., 0], np.concatenate(maps)[..., 1:]
        self.inverse = np.linalg.inv(self.axes)
        middle = mfem.IntRules.Get(self.geometry, 0)
        self.volume = np.abs(np.linalg.det(self.axes)) * middle.IntPoint(0).weight
        self.size = self.volume ** (1 / self.dim)
        self.finest = np.arange(self.starts[-2], self.starts[-1])
        self.centres = self.points(self.finest, rule_points(middle, self.dim))[:, 0]
        starts, cells = table_arrays(mesh.GetFaceToElementTable())
        inner = starts[:-1][np.diff(starts) == 2]
        self.pairs = np.array([cells[inner], cells[inner + 1]], int)  # finest cells that touch

    def leaves(self, depth: np.ndarray) -> Leaves:
        if depth.max() > self.max_depth:
            raise ValueError(f"the mesh has depth {depth.max()}, beyond {self.max_depth}")
        span = 1 << self.dim * (self.max_depth - depth)
        first = np.cumsum(span) - span
        owner = np.repeat(np.arange(len(depth)), span)
        return Leaves(depth, first, self.starts[depth] + first // span, owner)

    def read(self, mesh: mfem.Mesh) -> Leaves:
        return self.leaves(depths(mesh))

    def points(self, nodes: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """Reference points (q, dim) in each of these nodes: (nodes, q, dim)."""
        return self.origin[nodes, None] + reference @ self.axes[nodes].transpose(0, 2, 1)


_trees: dict[tuple[bytes, int, int], Tree] = {}


def tree_of(mesh: mfem.Mesh, max_depth: int) -> Tree:
    """The tree, built once for all runs that start from the same mesh."""
    key = _affine_maps(mesh).tobytes(), mesh.GetNBE(), max_depth
    if key not in _trees:
        _trees[key] = Tree(mesh, max_depth)
    return _trees[key]


def as_vector(values: np.ndarray) -> mfem.Vector:
    vector = mfem.Vector(len(values))
    vector.GetDataArray()[:] = values
    return vector


def table_arrays(table: mfem.Table) -> tuple[np.ndarray, np.ndarray]:
    """Copies of a table's row starts and entries."""

    def read(pointer: int, count: int) -> np.ndarray:
        return np.array((ctypes.c_int * count).from_address(pointer))

    starts = read(int(table.GetI()), table.Size() + 1)
    return starts, read(int(table.GetJ()), starts[-1])


def element_dofs(space: mfem.FiniteElementSpace) -> np.ndarray:
    """(elements, scalar dofs of one)"""
    return table_arrays(space.GetElementToDofTable())[1].reshape(space.GetNE(), -1)


def rule_points(rule: mfem.IntegrationRule, dim: int) -> np.ndarray:
    points = [rule.IntPoint(index) for index in range(rule.GetNPoints())]
    return np.array([[getattr(point, axis) for axis in "xyz"[:dim]] for point in points])


def _affine_maps(mesh: mfem.Mesh) -> np.ndarray:
    """[origin | axes] of each element: (elements, dim, 1 + dim)."""
    linear = new_field(mesh, 1)
    reference = rule_points(linear.FESpace().GetFE(0).GetNodes(), mesh.Dimension())
    points = node_points(linear.FESpace()).reshape(mesh.GetNE(), *reference.shape)
    fit = np.linalg.pinv(np.column_stack([np.ones(len(reference)), reference]))
    return (fit @ points).transpose(0, 2, 1)
