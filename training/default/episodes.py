"""Running a network inside the real controller, and what an episode needs around that."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import mfem.ser as mfem
import numpy as np
import torch

from amr_policy import RefinementController
from amr_policy._estimate.features.estimator import FeatureEstimator, Kind
from amr_policy._estimate.features.observation import LATER, OUTPUTS
from amr_policy._hosts.common import bindings as bind
from amr_policy._hosts.common.observed import Subject
from amr_policy._hosts.common.reading import take_snapshot
from amr_policy._hosts.common.remesh import Remesher
from amr_policy._mesh.snapshot import Snapshot
from amr_policy._programs.sim.fields import new_field
from amr_policy._support.clock import Clock
from amr_policy._support.team import ALONE
from amr_policy.training.default.measure import squared_errors
from amr_policy.training.default.network import Network, PolicyNet, element_part
from amr_policy.training.problem import Problem

Draw = Callable[[np.random.Generator], Problem]

# Streams of random numbers, so that no episode is used for two purposes.
LABELS, FINE_TUNING, VALIDATION, AXES, LOOPS, LOOP_VALIDATION, HINDSIGHT = 0, 1, 2, 4, 5, 6, 7


def generator(seed: int, purpose: int, episode: int) -> np.random.Generator:
    return np.random.default_rng([0xFEA7, seed, purpose, episode])


class Explorer(FeatureEstimator):
    """A stochastic `Estimator`: all errors of an element are shifted by one normal number.

    With `deviation` zero it is the policy as it would be exported.
    """

    def __init__(self, network: Network, deviation: float, rng: np.random.Generator) -> None:
        self._elements, self._deviation, self._rng = element_part(network), deviation, rng
        if isinstance(network, PolicyNet):
            heads = (partial(_run, head) for head in (network.axes, network.forecast))
            super().__init__(self._for_kind, "in training", OUTPUTS + LATER, *heads)
        else:
            super().__init__(self._for_kind, "in training")

    def controller(self, problem: Problem) -> RefinementController:
        return RefinementController(problem.field, self, **problem.options)  # type: ignore[arg-type]

    def _for_kind(self, kind: Kind) -> Callable[[np.ndarray], np.ndarray]:
        def run(features: np.ndarray) -> np.ndarray:
            outputs = _run(self._elements, features, np.array(kind))
            noise = self._rng.standard_normal((len(features), 1), np.float32)
            errors = slice(None) if outputs.shape[1] == OUTPUTS else [0, 2, 3, 5]  # not the odds
            outputs[:, errors] += self._deviation * noise
            return outputs

        return run


@torch.no_grad()
def _run(network: torch.nn.Module, *inputs: np.ndarray) -> np.ndarray:
    return network(*map(torch.from_numpy, inputs)).numpy()


def adapt(controller: RefinementController, problem: Problem) -> None:
    controller.adapt(problem.velocity, None if problem.velocity is None else problem.horizon)


def has_exact(problem: Problem) -> bool:
    sdim = problem.field.FESpace().GetMesh().SpaceDimension()
    return problem.exact(np.zeros((1, sdim)), 0) is not None


def exact_at(problem: Problem, step: int) -> Callable[[np.ndarray], Any]:
    return lambda x: problem.exact(x, step)


def copy_of(field: Any) -> Any:
    """The same field on a copy of its mesh."""
    mfem, space = bind.library(field), field.FESpace()
    mesh = mfem.Mesh(space.GetMesh())
    twin_space = mfem.FiniteElementSpace(mesh, space.FEColl(), space.GetVDim(), space.GetOrdering())
    twin = mfem.GridFunction(twin_space)
    twin.Assign(field)
    twin.keep_alive = twin_space
    return twin


def refine(fields: list[Any], marks: np.ndarray, nc_limit: int = 0) -> np.ndarray:
    """Refine the one mesh of these fields; return the parent of each element."""
    space = fields[0].FESpace()
    if len(marks) == 0:
        return np.arange(space.GetNE())
    parent = Remesher(space.GetMesh(), nc_limit, ALONE, Clock()).refine(marks)
    space.Update()
    for field in fields:
        field.Update()
    return parent


def whole_field(field: Any) -> Any:
    """The field, or for ND and RT its components in an L2 space that holds them."""
    space = field.FESpace()
    if not space.FEColl().Name().startswith(("ND", "RT")):
        return field
    mesh = space.GetMesh()
    whole = new_field(mesh, space.FEColl().GetOrder(), "L2", mesh.SpaceDimension())
    whole.ProjectCoefficient(mfem.VectorGridFunctionCoefficient(field))
    return whole


def seen(field: Any, whole: Any) -> Snapshot:
    """What the controller observes."""
    snapshot = take_snapshot(whole)
    if whole is field:
        return snapshot
    return replace(snapshot, field=Subject(field, None, "l2").read().function)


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
    rough, better = map(take_snapshot, wholes)
    errors = squared_errors(better.mesh, [rough.field], better.field, is_h1)
    return np.bincount(parent, errors[0, :, int(is_h1)])


def solved_and_refined(problem: Problem, step: int) -> tuple[Any, Any, np.ndarray]:
    """Solve. On a copy with all elements split: the field before, the solution, the parents."""
    field = problem.field
    fine = copy_of(field)
    problem.solve(field, step)
    coarse = mfem.GridFunction(fine.FESpace())
    bind.real_view(coarse, write=True)[:] = bind.real_view(field)
    return fine, coarse, refine([fine, coarse], np.arange(field.FESpace().GetNE()))
