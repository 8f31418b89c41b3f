"""One run of a scheme on a problem, and what is kept of it."""

from dataclasses import dataclass
from functools import partial

import mfem.ser as mfem
import numpy as np

from amr_policy._programs.sim.fields import new_field
from amr_policy._programs.sim.polynomials import Polynomials
from amr_policy._programs.sim.scheme import MakeScheme
from amr_policy._programs.sim.stepping import march
from amr_policy._programs.sim.tree import Tree, rule_points, tree_of
from amr_policy.training.studies.loops.problems import Instance, Problem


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


def solve(
    problem: Problem, instance: Instance, scheme: MakeScheme, max_elements: int
) -> tuple[np.ndarray, dict[str, int]]:
    """The final solution as `weighted_samples`, and the counts of a `Run`."""
    mesh = problem.mesh()
    tree = tree_of(mesh, problem.max_depth)
    field = new_field(mesh, problem.order, problem.family, problem.components)
    scheme = partial(scheme, max_elements=max_elements, max_depth=problem.max_depth)
    solver = partial(instance.solver, tree=tree)
    journey = march(field, instance.initial, scheme, solver, problem.end, problem.steps)
    return weighted_samples(field, tree), {
        "steps": problem.steps,
        "element_steps": sum(journey.elements),
        "remeshes": len(journey.remeshes),
        "remeshed_elements": sum(journey.elements[step] for step in journey.remeshes),
        "peak_elements": max(journey.elements),
        "peak_depth": journey.deepest,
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
