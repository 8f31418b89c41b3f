"""`fit` and `step`: a time loop with no velocity and no interval given."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from amr_policy._anticipate import forecast
from amr_policy._anticipate.change import Change, read_change
from amr_policy._anticipate.drift import Drift
from amr_policy._anticipate.forecast import Features
from amr_policy._anticipate.motion import Motion
from amr_policy._anticipate.schedule import Action, Schedule, checked_time
from amr_policy._anticipate.transport import Carrier
from amr_policy._anticipate.watch import Watch
from amr_policy._core import AdaptResult, Core
from amr_policy._estimate.combining import Estimate, Look

FAILED = 3.0  # a squared error this many times the one foreseen brings the remesh forward
_MOST_FITS = 30


@dataclass(frozen=True)
class _Survey:
    """A proper look, with all that `step` works out from one."""

    look: Look
    estimate: Estimate
    features: Features
    error: float
    given: Motion | None  # over a unit of time


class Loop:
    """Every method is collective."""

    def __init__(self, core: Core) -> None:
        self._core, self._host, self._team, self._options = (
            core,
            core.host,
            core.host.team,
            core.options,
        )
        self.reset()

    def reset(self) -> None:
        self._schedule = Schedule(self._options.interval)
        self._version: int | None = None  # of the mesh that the following are for
        self._foreseen = 0.0  # its squared error
        self._margin = 0.0  # how far features may go on it, if their motion was not known
        self._idle = AdaptResult(0, 0, 0, "waiting")
        self._watch: Watch | None = None

    def fit(self, project: Callable[[], object]) -> AdaptResult:
        self._team.agree(call="fit")
        with self._team.together():
            self._need_goal("fit")
            if not callable(project):
                raise TypeError(
                    f"project must be a function that sets the fields, not a {type(project).__name__}: "
                    "write fit(lambda: u.ProjectCoefficient(initial))"
                )
        self._core.reset()
        self.reset()
        refined = coarsened = 0
        self._project(project)
        for _ in range(_MOST_FITS):
            result = self._surround(self._survey("fit", None, 0.0, paths=True))
            if not result:
                break
            refined, coarsened = refined + result.refined, coarsened + result.coarsened
            self._project(project)
        return replace(result, refined=refined, coarsened=coarsened)

    def step(self, t: Any, velocity: Any, wave_speed: Any) -> AdaptResult:
        self._team.agree(call="step", t=float(t) if isinstance(t, int | float) else str(t))
        with self._team.together():
            self._need_goal("step")
            t = checked_time(t)
        foreign = bool(self._team.max(self._version != self._host.version()))
        action = self._schedule.advance(t)
        if action is Action.START or foreign or self._watch is None:
            return self._start(t, self._survey("step", velocity, wave_speed, paths=True), foreign)
        if action is Action.SAMPLE:
            self._host.refresh()
            if not self._watch.sample(t) or self._options.interval:
                action = Action.WAIT
        if action is Action.WAIT:
            return self._waiting(self._watch)
        survey = self._survey("step", velocity, wave_speed, paths=True)
        if action is Action.REMESH or self._has_failed(survey):
            return self._renew(t, survey, self._watch)
        if action is Action.PROBE:
            speed = self._speed(t, survey, self._watch)[0]
            duration = forecast.FIRST * self._margin / speed if speed else math.inf
            self._schedule.lasts(duration, survey.features.size / speed if speed else math.inf)
            if self._schedule.began + duration < t + self._schedule.step / 2:
                return self._renew(t, survey, self._watch)
            self._watch.sample(t)
        return self._waiting(self._watch)

    def _need_goal(self, call: str) -> None:
        if not self._options.remeshes_fully:
            raise ValueError(
                f"{call} needs a goal for the whole mesh: make the controller with max_elements or "
                "tolerance, and without k or fraction"
            )

    def _project(self, project: Callable[[], object]) -> None:
        with self._team.together(), self._host.projecting():
            project()

    def _survey(self, call: str, velocity: Any, wave_speed: Any, paths: bool) -> _Survey:
        core = self._core
        moving = velocity is not None or wave_speed != 0
        given = core.begin(call, (velocity, 1.0 if moving else None, wave_speed))
        look = core.look(paths)
        estimate = core.estimate(look, resolve=True)
        model = core.outlook(estimate.model, look.mesh, None).errors()
        return _Survey(look, estimate, Features.of(model, look.mesh), core.total(model), given)

    def _has_failed(self, survey: _Survey) -> bool:
        return self._options.interval is None and survey.error > FAILED * self._foreseen

    def _start(self, t: float, survey: _Survey, foreign: bool) -> AdaptResult:
        """A mesh that `fit` has made, or that the user has changed on the way, is kept if it can be."""
        if self._version is None or survey.error > FAILED * self._foreseen:
            result = self._surround(survey)
        else:
            result = self._core.result(0, 0, "waiting")
            self._margin = (
                forecast.MARGIN * survey.features.size * (0.25 if foreign or self._watch else 1)
            )
            self._settle(result, survey)
        self._schedule.start(t)
        self._observe(t, survey)
        return result

    def _surround(self, survey: _Survey) -> AdaptResult:
        """Remesh for features that may go any way."""
        self._margin = forecast.MARGIN * survey.features.size
        return self._remesh(survey, Drift.all_ways(survey.look.mesh, self._margin), None)

    def _speed(self, t: float, survey: _Survey, watch: Watch) -> tuple[float, Change | None, float]:
        """That of the features across themselves; the change that it was read from, and its time."""
        if (given := survey.given) is not None:
            along = np.linalg.norm(given.displacement, axis=-1) / math.sqrt(survey.look.mesh.dim)
            return survey.features.speed(along + given.reach), None, 1.0
        pairs, span = watch.pairs(t, [field.function for field in survey.look.fields])
        if not pairs:
            return 0.0, None, 1.0
        with self._core.clock.stage("transport"):
            change = read_change(survey.look.mesh, pairs, self._options.threads)
        return survey.features.speed(change.reach / span), change, span

    def _renew(self, t: float, survey: _Survey, watch: Watch) -> AdaptResult:
        schedule, options, given = self._schedule, self._options, survey.given
        speed, change, span = self._speed(t, survey, watch)
        if change is None and given is None:  # no sample is older than this step
            self._version = None
            return self._start(t, survey, foreign=False)
        crossing = survey.features.size / speed if speed else math.inf
        best = (
            forecast.best_horizon(crossing, schedule.step, options.remesh_cost)
            if speed
            else math.inf
        )
        horizon = max(options.interval or min(best, schedule.longest()), schedule.step)
        if t - schedule.began < crossing / 4 and survey.error <= FAILED * self._foreseen:
            result, t_made = self._waiting(watch), schedule.began  # nothing has moved
            schedule.renew(t, horizon, crossing)
            schedule.began = t_made
            watch.sample(t)
            return result
        if change is not None:
            carrier = forecast.drift(change, horizon / span, speed * horizon, survey.features.share)
            result = self._remesh(survey, carrier, None)
        elif given is not None:
            motion = Motion(given.displacement * horizon, given.reach * horizon)
            result = self._remesh(survey, self._core.flow(survey.look.mesh, motion), motion)
        schedule.renew(t, horizon, crossing)
        self._observe(t, survey)
        return result

    def _remesh(
        self, survey: _Survey, carrier: Carrier | None, motion: Motion | None
    ) -> AdaptResult:
        estimate = survey.estimate
        if self._options.tolerance is None:
            estimate = replace(estimate, model=forecast.tempered(estimate.model))
        result = self._core.remesh(survey.look, estimate, carrier, motion)
        self._settle(result, survey)
        self._foreseen = max(self._core.expected, survey.error)
        return result

    def _settle(self, result: AdaptResult, survey: _Survey) -> None:
        self._version, self._foreseen = self._host.version(), survey.error
        self._idle = replace(result, refined=0, coarsened=0, reason="waiting")

    def _observe(self, t: float, survey: _Survey) -> None:
        core, ranges = self._core, survey.look.ranges
        scales = np.ones(1) if ranges is None else 1 / ranges
        with self._team.together():
            exposure = core.volumes() * (core.regions.room() >= 1)
        floor = float(np.sum((survey.estimate.resolution * scales) ** 2))
        self._watch = Watch(self._host, t, exposure, scales, floor)

    def _waiting(self, watch: Watch) -> AdaptResult:
        return self._core.result(0, 0, "waiting") if watch.mesh_moves else self._idle
