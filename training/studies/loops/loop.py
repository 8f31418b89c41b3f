"""The time loop that every scheme plugs into, and what it counts."""

from collections.abc import Callable
from dataclasses import dataclass

import mfem.ser as mfem
import numpy as np

from amr_policy._programs.sim.fields import interpolate, new_field
from amr_policy._programs.sim.meshes import refine
from amr_policy._programs.sim.polynomials import Polynomials
from amr_policy._programs.sim.scheme import Scheme
from amr_policy._programs.sim.tree import Tree, rule_points, tree_of
from amr_policy.training.studies.loops.problems import Instance, Problem

MakeScheme = Callable[..., Scheme]  # (field, max_elements=, max_depth=)


@dataclass(frozen=True)
class Run:
    error: float  # L2 distance of the first component from the finest mesh's, at the final time
    steps: int
    element_steps: int
    remeshes: int  # calls of `step` that changed the mesh; `fit` is free
    remeshed_elements: int  # summed over the meshes that they made
    peak_elements: int
    peak_depth: int

    def cost(self, remesh_cost: float) -> float:
        """Elements per solver step, if each remesh takes as long as `remesh_cost` steps."""
        return (self.element_steps + remesh_cost * self.remeshed_elements) / self.steps


class Finest:
    """The scheme of the reference solution: the uniform mesh at `max_depth`."""

    def __init__(self, field: mfem.GridFunction, *, max_elements: int, max_depth: int) -> None:
        self._field, self._max_depth = field, max_depth

    def fit(self, project: Callable[[], object]) -> None:
        for _ in range(self._max_depth):
            refine(self._field, np.arange(self._field.FESpace().GetNE()))
        project()

    def step(self, t: float) -> bool:
        return False


def solve(
    problem: Problem, instance: Instance, scheme: MakeScheme, max_elements: int
) -> tuple[np.ndarray, dict[str, int]]:
    """The final solution as `weighted_samples`, and the counts of a `Run`."""
    mesh = problem.mesh()
    tree = tree_of(mesh, problem.max_depth)
    field = new_field(mesh, problem.order, problem.family, problem.components)
    amr = scheme(field, max_elements=max_elements, max_depth=problem.max_depth)
    amr.fit(lambda: interpolate(field, instance.initial))
    solver, dt = instance.solver(field, tree), problem.end / problem.steps
    leaves = tree.read(mesh)
    solver.rebuild(leaves)
    meshes, element_steps = [leaves.depth], 0
    for step in range(problem.steps):
        if amr.step(step * dt):
            leaves = tree.read(mesh)
            solver.rebuild(leaves)
            meshes.append(leaves.depth)
        element_steps += len(leaves.depth)
        solver.step(step * dt, dt)
    if not np.isfinite(field.GetDataArray()).all():
        raise FloatingPointError("the solution is not finite at the final time")
    return weighted_samples(field, tree), {
        "steps": problem.steps,
        "element_steps": element_steps,
        "remeshes": len(meshes) - 1,
        "remeshed_elements": sum(map(len, meshes[1:])),
        "peak_elements": max(map(len, meshes)),
        "peak_depth": int(max(depth.max() for depth in meshes)),
    }


def weighted_samples(field: mfem.GridFunction, tree: Tree) -> np.ndarray:
    """√w_q u(x_q) of the first component, on a rule of degree 2p in every finest cell.

    The Euclidean distance between two such arrays is exactly the L2 distance of the fields.
    """
    leaves = tree.read(field.FESpace().GetMesh())
    polynomials = Polynomials(field, tree, leaves, slice(1))
    rule = mfem.IntRules.Get(tree.geometry, 2 * polynomials.order)
    weights = np.array([rule.IntPoint(q).weight for q in range(rule.GetNPoints())])
    reference = rule_points(rule, tree.dim)
    values = [  # in parts that fit the processor's cache
        polynomials.at(leaves.owner[cells], tree.points(tree.finest[cells], reference).T.copy())[0]
        for cells in np.array_split(np.arange(len(tree.finest)), 32)
    ]
    return np.hstack(values) * np.sqrt(np.outer(weights / weights.sum(), tree.volume[tree.finest]))
