"""Whole runs of `fit` and `step` on a `Simulation`, measured against the finest mesh."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from amr_policy._programs.sim.fields import interpolate
from amr_policy._workshop import Forecast, Trainee, controller
from amr_policy.training.default import episodes
from amr_policy.training.default.simulations import draw_simulation, tree_for
from amr_policy.training.studies.loops.loop import weighted_samples

DEPTH = 3
MOMENTS = 24  # evenly spaced, at which the reference is looked at
# A run's error and cost jump with each remesh, so it is measured as if it ended at each of these.
ENDS = range(14, MOMENTS + 1, 2)
_LONGEST = 0.6


@dataclass(frozen=True)
class Terms:
    """What the user of one run chooses."""

    max_elements: int
    remesh_cost: float


@dataclass(frozen=True)
class Outcome:
    """At each of the ENDS."""

    error: np.ndarray
    cost: np.ndarray  # elements per step, remeshes included


@dataclass(frozen=True)
class Reference:
    """The run on the finest mesh."""

    samples: np.ndarray  # `weighted_samples` at each of the ENDS
    errors: np.ndarray  # (MOMENTS, finest cells), as a policy estimates them


class Rehearsal:
    """Case `number` of a stream of random numbers."""

    def __init__(self, seed: int, purpose: int, number: int) -> None:
        self.rng = rng = episodes.generator(seed, purpose, number)
        self.cells = int(rng.integers(10, 13))
        self.side = self.cells << DEPTH
        self.simulation = draw_simulation(rng, 1 / self.side)
        self.tree = tree_for(self.simulation, self.cells, DEPTH)
        self._steps = math.ceil(_LONGEST / MOMENTS * self.side * self.simulation.steps_per_cell)
        self.interval = _LONGEST / MOMENTS
        self.budget = 1900 if self.simulation.components > 1 else 700

    def terms(self) -> Terms:
        rng = self.rng
        budget = round(self.budget * math.exp(rng.uniform(-0.45, 0.45)))
        return Terms(budget, float(rng.choice([10, 40, 40, 40, 100])))

    def reference(self, policy: Trainee) -> Reference:
        field, samples, errors = self.simulation.field(self.cells, DEPTH), [], []
        interpolate(field, self.simulation.initial)

        def at_moment(moment: int) -> None:
            errors.append(policy.squared_errors(field))
            if moment in ENDS:
                samples.append(weighted_samples(field, self.tree).ravel())

        self._advance(field, lambda t: False, at_moment)
        return Reference(np.array(samples), np.array(errors))

    def run(
        self,
        policy: Trainee,
        terms: Terms,
        reference: Reference,
        witness: Callable[[Forecast], object] | None = None,
    ) -> Outcome:
        field = self.simulation.field(self.cells)
        options = {"max_elements": terms.max_elements, "remesh_cost": terms.remesh_cost}
        amr = controller(field, policy, witness, max_depth=DEPTH, **options)
        amr.fit(lambda: interpolate(field, self.simulation.initial))
        work, samples, costs = [], [], []

        def step(t: float) -> bool:
            result = amr.step(t)
            work.append(result.elements * (1 + terms.remesh_cost * bool(result)))
            return bool(result)

        def at_moment(moment: int) -> None:
            if moment in ENDS:
                samples.append(weighted_samples(field, self.tree).ravel())
                costs.append(np.mean(work))

        self._advance(field, step, at_moment)
        return Outcome(np.linalg.norm(samples - reference.samples, axis=1), np.array(costs))

    def _advance(
        self, field: Any, step: Callable[[float], bool], at_moment: Callable[[int], object]
    ) -> None:
        mesh, dt = field.FESpace().GetMesh(), self.interval / self._steps
        solver = self.simulation.solver(field, self.tree)
        for number in range(MOMENTS * self._steps):
            if step(number * dt) or number == 0:
                solver.rebuild(self.tree.read(mesh))
            solver.step(number * dt, dt)
            if (number + 1) % self._steps == 0:
                at_moment((number + 1) // self._steps)
