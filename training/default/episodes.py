"""Running a network inside the real controller, and what an episode needs around that."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from amr_policy import RefinementController
from amr_policy._estimate.features.estimator import FeatureEstimator
from amr_policy._hosts.pymfem import bindings as bind
from amr_policy._hosts.pymfem.reading import take_snapshot
from amr_policy._hosts.pymfem.remesh import Remesher
from amr_policy._support.clock import Clock
from amr_policy._support.team import ALONE
from amr_policy.training.default.measure import squared_errors
from amr_policy.training.default.network import FeatureNet
from amr_policy.training.problem import Problem

Draw = Callable[[np.random.Generator], Problem]

# Streams of random numbers, so that no episode is used for two purposes.
LABELS, FINE_TUNING, VALIDATION, CALIBRATION = range(4)


def generator(seed: int, purpose: int, episode: int) -> np.random.Generator:
    return np.random.default_rng([0xFEA7, seed, purpose, episode])


class Explorer(FeatureEstimator):
    """A stochastic `Estimator`: all outputs of an element are shifted by one normal number."""

    def __init__(self, network: FeatureNet, deviation: float, rng: np.random.Generator) -> None:
        super().__init__(self._run, "in training")
        self._torch, self._deviation, self._rng = network, deviation, rng
        self.features: list[np.ndarray] = []
        self.noise: list[np.ndarray] = []

    def controller(self, problem: Problem) -> RefinementController:
        return RefinementController(problem.field, self, **problem.options)  # type: ignore[arg-type]

    def _run(self, features: np.ndarray) -> np.ndarray:
        noise = self._deviation * self._rng.standard_normal((len(features), 1), np.float32)
        self.features.append(features)
        self.noise.append(noise)
        with torch.no_grad():
            return self._torch(torch.from_numpy(features)).numpy() + noise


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


def episode_return(problem: Problem, policy: Explorer) -> float:
    """Higher is better, and differences are logarithms of error ratios.

    With a true solution: minus the logarithm of the final error. Without: the logarithm of the
    paper's surrogate, the sum over steps of |u with the refinement - u without it|.
    """
    field, options = problem.field, problem.options
    column = int(options.get("norm") == "h1")
    controller = policy.controller(problem)
    problem.solve(field, 0)
    if has_exact(problem):
        for step in range(1, problem.steps + 1):
            adapt(controller, problem)
            problem.solve(field, step)
        final, exact = take_snapshot(field), exact_at(problem, problem.steps)
        errors = squared_errors(final.mesh, [final.field], exact, bool(column))
        return -0.5 * float(np.log(errors[0, :, column].sum() + 1e-24))

    total = 0.0  # the two solutions must share a mesh, so these episodes only refine
    for step in range(1, problem.steps + 1):
        k = controller._core.options.how_many(field.FESpace().GetNE())
        marks = controller.mark(
            k, problem.velocity, None if problem.velocity is None else problem.horizon
        )
        unrefined = copy_of(field)
        problem.solve(unrefined, step)
        for each in field, unrefined:
            refine([each], marks, options.get("nc_limit", 0))
        problem.solve(field, step)
        now = take_snapshot(field)
        without = take_snapshot(unrefined).field
        total += np.sqrt(
            squared_errors(now.mesh, [without], now.field, bool(column))[0, :, column].sum()
        )
    return float(np.log(total + 1e-12))
