"""Running a network inside the real controller, and what an episode needs around that."""

from collections.abc import Callable
from functools import partial
from typing import Any

import mfem.ser as mfem
import numpy as np
import torch

from amr_policy import RefinementController
from amr_policy._programs.sim.fields import follow_mesh, new_field
from amr_policy._workshop import (
    ELEMENTS,
    MeshField,
    Trainee,
    controller,
    read_field,
    refine,
    take_snapshot,
)
from amr_policy.training.default import search
from amr_policy.training.default.measure import squared_errors
from amr_policy.training.default.network import Network, PolicyNet, element_part
from amr_policy.training.problem import Problem

Draw = Callable[[np.random.Generator], Problem]

# Streams of random numbers, so that no episode is used for two purposes.
LABELS, FINE_TUNING, VALIDATION, AXES, LOOPS, LOOP_VALIDATION, HINDSIGHT = 0, 1, 2, 4, 5, 6, 7


def generator(seed: int, purpose: int, episode: int) -> np.random.Generator:
    return np.random.default_rng([0xFEA7, seed, purpose, episode])


def explorer(
    network: Network,
    deviation: float = 0.0,
    rng: np.random.Generator | None = None,
    *,
    forecast: Callable[[np.ndarray], np.ndarray] | None = None,
    explore: Callable[[MeshField, np.ndarray], np.ndarray | None] | None = None,
) -> Trainee:
    """The network as a policy. With `rng`, all errors of an element shift by one normal number.

    `forecast` stands in for the network's own, and `explore` is as for `Trainee`.
    """

    def elements(kind: tuple[int, int, int], features: np.ndarray) -> np.ndarray:
        outputs = _run(element_part(network), features, np.array(kind))
        if rng is not None:
            has_odds = outputs.shape[1] > ELEMENTS.outputs  # which are no errors
            errors = [0, 2, 3, 5] if has_odds else slice(None)
            outputs[:, errors] += deviation * rng.standard_normal((len(features), 1), np.float32)
        return outputs

    if not isinstance(network, PolicyNet):
        return Trainee(elements, explore=explore)
    forecast = forecast or search.Player(search.weights_of(network.forecast))
    return Trainee(elements, partial(_run, network.axes), forecast, explore)


def controller_for(problem: Problem, policy: Trainee) -> RefinementController:
    return controller(problem.field, policy, **problem.options)


@torch.no_grad()
def _run(network: torch.nn.Module, *inputs: np.ndarray) -> np.ndarray:
    return network(*map(torch.from_numpy, inputs)).numpy()


def adapt(amr: RefinementController, problem: Problem) -> None:
    amr.adapt(problem.velocity, None if problem.velocity is None else problem.horizon)


def has_exact(problem: Problem) -> bool:
    sdim = problem.field.FESpace().GetMesh().SpaceDimension()
    return problem.exact(np.zeros((1, sdim)), 0) is not None


def exact_at(problem: Problem, step: int) -> Callable[[np.ndarray], Any]:
    return lambda x: problem.exact(x, step)


def copy_of(field: Any) -> Any:
    """The same field on a copy of its mesh."""
    space = field.FESpace()
    mesh = mfem.Mesh(space.GetMesh())
    twin_space = mfem.FiniteElementSpace(mesh, space.FEColl(), space.GetVDim(), space.GetOrdering())
    twin = mfem.GridFunction(twin_space)
    twin.Assign(field)
    twin.keep_alive = twin_space
    return twin


def whole_field(field: Any) -> Any:
    """The field, or for ND and RT its components in an L2 space that holds them."""
    space = field.FESpace()
    if not space.FEColl().Name().startswith(("ND", "RT")):
        return field
    mesh = space.GetMesh()
    whole = new_field(mesh, space.FEColl().GetOrder(), "L2", mesh.SpaceDimension())
    whole.ProjectCoefficient(mfem.VectorGridFunctionCoefficient(field))
    return whole


def solve_and_measure(problem: Problem, step: int) -> np.ndarray:
    """Solve, and return each element's squared error in the norm of the problem's options.

    Without a true solution, this is the paper's surrogate: how much the solution on the element
    changes if all elements are refined.
    """
    field, is_h1 = problem.field, problem.options.get("norm") == "h1"
    if has_exact(problem):
        problem.solve(field, step)
        now, exact = take_snapshot(whole_field(field)), exact_at(problem, step)
        return squared_errors(now.mesh, [now.field], exact, is_h1)[0, :, int(is_h1)]
    fine, coarse, parent = solved_and_refined(problem, step)
    problem.solve(fine, step)
    wholes = whole_field(coarse), whole_field(fine)
    rough, better = read_field(wholes[0]), take_snapshot(wholes[1])
    errors = squared_errors(better.mesh, [rough], better.field, is_h1)
    return np.bincount(parent, errors[0, :, int(is_h1)])


def solved_and_refined(problem: Problem, step: int) -> tuple[Any, Any, np.ndarray]:
    """Solve. On a copy with all elements split: the field before, the solution, the parents."""
    field = problem.field
    fine = copy_of(field)
    problem.solve(field, step)
    coarse = mfem.GridFunction(fine.FESpace())
    coarse.Assign(field)
    parent = refine(fine.FESpace().GetMesh(), np.arange(field.FESpace().GetNE()))
    follow_mesh(fine)
    coarse.Update()
    return fine, coarse, parent
