"""Whole runs of `fit` and `step` on a `Simulation`, measured against the finest mesh."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from amr_policy._programs.sim.scheme import MakeScheme, Uniform
from amr_policy._programs.sim.stepping import Journey, march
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
        errors = []
        samples, _ = self._march(
            partial(Uniform, max_depth=DEPTH),
            lambda field: errors.append(policy.squared_errors(field)),
        )
        return Reference(samples, np.array(errors))

    def run(
        self,
        policy: Trainee,
        terms: Terms,
        reference: Reference,
        witness: Callable[[Forecast], object] | None = None,
    ) -> Outcome:
        options = {"estimator": policy, "witness": witness, "max_depth": DEPTH, **asdict(terms)}
        samples, journey = self._march(partial(controller, **options))
        costs = [journey.cost(terms.remesh_cost, moment * self._steps) for moment in ENDS]
        return Outcome(np.linalg.norm(samples - reference.samples, axis=1), np.array(costs))

    def _march(
        self, scheme: MakeScheme, at_moment: Callable[[Any], object] = id
    ) -> tuple[np.ndarray, Journey]:
        """`weighted_samples` at each of the ENDS. `at_moment` gets the field at every moment."""
        field, samples = self.simulation.field(self.cells), []

        def after_step(done: int) -> None:
            moment, beyond = divmod(done, self._steps)
            if not beyond:
                at_moment(field)
                if moment in ENDS:
                    samples.append(weighted_samples(field, self.tree).ravel())

        solver, steps = partial(self.simulation.solver, tree=self.tree), MOMENTS * self._steps
        journey = march(
            field, self.simulation.initial, scheme, solver, _LONGEST, steps, after_step=after_step
        )
        return np.array(samples), journey
