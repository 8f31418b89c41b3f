"""Whole runs of `fit` and `step` on a `Simulation`, measured against the finest mesh."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from amr_policy._programs.sim.scheme import MakeScheme, Uniform
from amr_policy._programs.sim.stepping import Journey, march
from amr_policy._workshop import Forecast, Trainee, controller
from amr_policy.training.default import episodes
from amr_policy.training.default.simulations import (
    Simulation,
    draw_advection,
    draw_front,
    draw_implicit,
    draw_simulation,
    tree_for,
)
from amr_policy.training.studies.loops.loop import weighted_samples

DEPTH = 3
MOMENTS = 24  # evenly spaced, at which the reference is looked at
# A run's error and cost jump with each remesh, so it is measured as if it ended at each of these.
ENDS = range(14, MOMENTS + 1, 2)
_LONGEST = 0.6
_KINDS: dict[str, tuple[float, Callable[..., Simulation]]] = {  # each with its share of the cases
    "explicit": (0.65, draw_simulation),
    "front": (0.1, partial(draw_front, implicit=False)),
    "hex": (0.09, partial(draw_advection, shape="hex")),
    "triangle": (0.06, partial(draw_advection, shape="triangle")),
    "implicit": (0.05, draw_implicit),
    "implicit front": (0.05, partial(draw_front, implicit=True)),
}


@dataclass(frozen=True)
class Terms:
    """What the user of one run chooses."""

    max_elements: int
    remesh_cost: float
    last: int | None = None  # the one of the ENDS that is given as `end`, if any


@dataclass(frozen=True)
class Outcome:
    """At the end that was given, or else at each of the ENDS."""

    error: np.ndarray
    cost: np.ndarray  # elements per step, remeshes included


@dataclass(frozen=True)
class Reference:
    """The run on the finest mesh."""

    samples: np.ndarray  # `weighted_samples` at each of the ENDS
    errors: np.ndarray  # (MOMENTS, finest cells), as a policy estimates them; or empty


class Rehearsal:
    """Case `number` of a stream of random numbers. Those for hindsight are explicit, on quads."""

    def __init__(self, seed: int, purpose: int, number: int) -> None:
        self.rng = rng = episodes.generator(seed, purpose, number)
        self.kind = "explicit"
        if purpose != episodes.HINDSIGHT:
            self.kind = str(rng.choice(list(_KINDS), p=[share for share, _ in _KINDS.values()]))
        self.depth = DEPTH - (self.kind == "hex")
        self.cells = {"hex": 6, "triangle": 8}.get(self.kind) or int(rng.integers(10, 13))
        self.side = self.cells << self.depth
        self.simulation = _KINDS[self.kind][1](rng, 1 / self.side)
        self.tree = tree_for(self.simulation, self.cells, self.depth)
        self._steps = math.ceil(_LONGEST / MOMENTS * self.side * self.simulation.steps_per_cell)
        self.interval = _LONGEST / MOMENTS
        usual = 1200 if "front" in self.kind else {"hex": 1100, "triangle": 500}.get(self.kind, 700)
        self.budget = 1900 if self.simulation.components > 1 else usual
        costs = [2, 5, 10, 40] if "implicit" in self.kind else [5, 5, 15, 40, 40, 40, 100, 200]
        self.remesh_cost = float(rng.choice(costs))

    def terms(self) -> Terms:
        rng = self.rng
        budget = round(self.budget * math.exp(rng.uniform(-0.45, 0.45)))
        last = int(rng.choice(ENDS)) if rng.random() < 0.7 else None
        return Terms(budget, self.remesh_cost, last)

    def reference(self, policy: Trainee | None = None) -> Reference:
        errors = []
        samples, _ = self._march(
            partial(Uniform, max_depth=self.depth),
            ENDS,
            (lambda field: errors.append(policy.squared_errors(field))) if policy else id,
        )
        return Reference(samples, np.array(errors))

    def run(
        self,
        policy: Trainee,
        terms: Terms,
        reference: Reference,
        witness: Callable[[Forecast], object] | None = None,
    ) -> Outcome:
        scheme = partial(
            controller,
            estimator=policy,
            witness=witness,
            max_depth=self.depth,
            max_elements=terms.max_elements,
            remesh_cost=terms.remesh_cost,
            end=terms.last and terms.last * self.interval,
        )
        ends = ENDS if terms.last is None else range(terms.last, terms.last + 1)
        samples, journey = self._march(scheme, ends)
        costs = [journey.cost(terms.remesh_cost, moment * self._steps) for moment in ends]
        missed = samples - reference.samples[[ENDS.index(moment) for moment in ends]]
        return Outcome(np.linalg.norm(missed, axis=1), np.array(costs))

    def _march(
        self, scheme: MakeScheme, ends: range, at_moment: Callable[[Any], object] = id
    ) -> tuple[np.ndarray, Journey]:
        """`weighted_samples` at each of the `ends`. `at_moment` gets the field at every moment."""
        field, samples = self.simulation.field(self.cells), []

        def after_step(done: int) -> None:
            moment, beyond = divmod(done, self._steps)
            if not beyond:
                at_moment(field)
                if moment in ends:
                    samples.append(weighted_samples(field, self.tree).ravel())

        solver = partial(self.simulation.solver, tree=self.tree)
        until = ends[-1] * self.interval, ends[-1] * self._steps
        journey = march(
            field, self.simulation.initial, scheme, solver, *until, after_step=after_step
        )
        return np.array(samples), journey
