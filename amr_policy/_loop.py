"""`fit` and `step`: a time loop with no velocity and no interval given."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from amr_policy._anticipate import corrections, forecast
from amr_policy._anticipate.change import Change, read_change
from amr_policy._anticipate.drift import Drift
from amr_policy._anticipate.flow import fit_flow
from amr_policy._anticipate.forecast import Corrections, Features, Foresight, Heading
from amr_policy._anticipate.motion import Motion
from amr_policy._anticipate.schedule import Action, Schedule, checked_time
from amr_policy._anticipate.transport import Carrier
from amr_policy._anticipate.watch import Watch
from amr_policy._core import AdaptResult, Core
from amr_policy._estimate.combining import Estimate, Look

_FAILED = 3.0  # a squared error this many times the one foreseen brings the remesh forward
# A shock's error grows little on coarser elements. So this factor will do, if in their size too.
_OUTRUN = 1.5
_MOST_FITS = 30


@dataclass(frozen=True)
class _Survey:
    """A proper look, with all that `step` works out from one."""

    look: Look
    estimate: Estimate
    features: Features
    error: float  # squared
    given: Motion | None  # over a unit of time


@dataclass(frozen=True)
class _Pace:
    """How the features move: as the user has said, or as they have changed."""

    speed: float  # across themselves
    full_speed: float  # along themselves too
    crossing: float  # the time in which they move by one element
    over: Callable[[float], Carrier]  # their motion over a time
    change: Change | None
    unchecked: float  # the longest horizon that their growth allows


class Loop:
    """Every method is collective."""

    witness: Callable[[Foresight], object] | None = None

    def __init__(self, core: Core) -> None:
        self._core, self._options = core, core.options
        self._host, self._team = core.host, core.host.team
        self.reset()

    def reset(self) -> None:
        self._schedule = Schedule(self._options.interval)
        self._version: int | None = None  # of the mesh that the following are for
        self._foreseen = 0.0  # its squared error
        self._size = math.inf  # of the features on it, at most
        self._margin = 0.0  # how far features may go on it, while their motion is not known
        self._idle = AdaptResult(0, 0, 0, "waiting")
        self._watch: Watch | None = None
        self._heading: Heading | None = None

    def fit(self, project: Callable[[], object]) -> AdaptResult:
        self._team.agree(call="fit")
        with self._team.together():
            self._need_goal("fit")
            if not callable(project):
                raise TypeError(
                    f"project must be a function, not a {type(project).__name__}: "
                    "write fit(lambda: u.ProjectCoefficient(initial))"
                )
        self._core.reset()
        self.reset()
        refined = coarsened = 0
        self._project(project)
        for _ in range(_MOST_FITS):
            result = self._surround(self._survey("fit", None, 0.0))
            if not result:
                break
            refined, coarsened = refined + result.refined, coarsened + result.coarsened
            self._project(project)
        return replace(result, refined=refined, coarsened=coarsened)

    def step(self, t: Any, velocity: Any, wave_speed: Any) -> AdaptResult:
        self._team.agree(call="step", t=float(t) if isinstance(t, numbers.Real) else repr(t))
        with self._team.together():
            self._need_goal("step")
            t = checked_time(t)
        foreign = self._team.max(self._version != self._host.version())
        action, watch = self._schedule.advance(t), self._watch
        if action is Action.START or foreign or watch is None:
            return self._start(t, self._survey("step", velocity, wave_speed))
        if action is Action.SAMPLE:
            self._host.refresh()
            if not watch.sample(t) or self._options.interval:
                action = Action.WAIT
        if action is Action.WAIT:
            return self._waiting(watch)

        survey = self._survey("step", velocity, wave_speed)
        due = action is Action.REMESH or (self._has_failed(survey) and not self._options.interval)
        if not due and action is Action.SAMPLE:  # a false alarm
            return self._waiting(watch)
        if (pace := self._pace(t, survey, watch)) is None:
            return self._start(t, survey)
        if not due:
            lasts = forecast.margin_lasts(self._margin, pace.speed, pace.full_speed)
            due = self._schedule.expect(t, lasts, pace.crossing)
        if due:
            return self._renew(t, survey, pace, watch)
        watch.sample(t)
        return self._waiting(watch)

    def _need_goal(self, call: str) -> None:
        if not self._options.remeshes_fully:
            raise ValueError(
                f"{call} needs a goal for the whole mesh: make the controller with max_elements or "
                "tolerance, and without k or fraction"
            )

    def _project(self, project: Callable[[], object]) -> None:
        with self._host.projecting(), self._team.together():
            project()

    def _survey(self, call: str, velocity: Any, wave_speed: Any) -> _Survey:
        core = self._core
        moving = velocity is not None or not (
            isinstance(wave_speed, numbers.Real) and not wave_speed
        )
        given = core.begin(call, (velocity, 1.0 if moving else None, wave_speed))
        look = core.look(paths=True)
        estimate = core.estimate(look, resolve=True)
        model = core.outlook(estimate.model, look.mesh, None).errors()
        return _Survey(look, estimate, Features.of(model, look.mesh), core.total(model), given)

    def _has_failed(self, survey: _Survey) -> bool:
        outrun = survey.features.size > _OUTRUN * self._size
        return survey.error > (_OUTRUN if outrun else _FAILED) * self._foreseen

    def _start(self, t: float, survey: _Survey) -> AdaptResult:
        """With no past to go by. A mesh from `fit`, or one that the user has changed, may stay."""
        if self._version is None or self._has_failed(survey):
            result = self._surround(survey)
            # The margin counts elements, and those that it was measured in may have been coarse.
            self._margin *= min(result.smallest / survey.features.width, 1.0)
        else:
            if self._watch or self._team.max(self._version != self._host.version()):
                self._margin = survey.features.width  # it may have none left
            result = self._core.result(0, 0, "waiting")
            self._settle(result, survey.error)
        self._schedule.start(t)
        self._heading = None
        self._observe(t, survey)
        return result

    def _surround(self, survey: _Survey) -> AdaptResult:
        """Remesh for features that may go any way."""
        margin = forecast.margin(survey.features, self._options.remesh_cost)
        cover, learned = partial(Drift.all_ways, survey.look.mesh), self._learned(survey, None)
        margin *= forecast.extension(survey.features, learned)
        result, stretched = self._remesh(survey, cover, margin, None, learned)
        # Far out, the directions that were covered have gaps between them.
        self._margin = math.sqrt(margin * stretched)
        return result

    def _learned(self, survey: _Survey, pace: _Pace | None) -> Corrections | None:
        """They are trained under a budget, and could not keep a tolerance's errors calibrated."""
        network, options = getattr(self._core.estimator, "forecast", None), self._options
        if network is None or options.tolerance is not None:
            return None
        motion, features = self._motion(survey, pace), survey.features
        with self._team.together():
            learned = corrections.correct(network, motion)
        # A weight common to all would change nothing but the error that is foreseen.
        return learned._replace(weight=learned.weight / (features.mean(learned.weight) or 1.0))

    def _motion(self, survey: _Survey, pace: _Pace | None) -> np.ndarray:
        model, change = survey.estimate.model.whole(), None if pace is None else pace.change
        return corrections.observe_motion(survey.look, model, survey.features, change, bool(pace))

    def _pace(self, t: float, survey: _Survey, watch: Watch) -> _Pace | None:
        """None if no sample is older than this step."""
        core, mesh, features = self._core, survey.look.mesh, survey.features
        if (given := survey.given) is not None:
            full = features.mean(np.linalg.norm(given.displacement, axis=-1))
            speed, full = full / math.sqrt(mesh.dim) + given.reach, full + given.reach
            change, unchecked = None, math.inf

            def over(time: float) -> Carrier:
                return fit_flow(mesh, Motion(given.displacement * time, given.reach * time))
        else:
            pairs, span = watch.pairs(t, [field.function for field in survey.look.fields])
            if not pairs:
                return None
            with core.clock.stage("transport"):
                change = read = read_change(mesh, pairs, self._options.threads)
            speed, earlier = features.mean(read.reach / span), self._heading
            unchecked = forecast.while_growing(read, span) if self._options.tolerance else math.inf
            full = features.mean(np.linalg.norm(read.displacement, axis=1) / span)
            self._heading = heading = Heading.of(t, read.displacement / span, features)

            def over(time: float) -> Carrier:
                bend = heading.bend(earlier, time)
                return forecast.drift(read, time / span, speed * time, bend, features.share)

        crossing = features.width / speed if speed else math.inf
        return _Pace(speed, full, crossing, over, change, unchecked)

    def _renew(self, t: float, survey: _Survey, pace: _Pace, watch: Watch) -> AdaptResult:
        schedule, options = self._schedule, self._options
        best = forecast.best_horizon(pace.crossing, schedule.step, options.remesh_cost)
        learned = self._learned(survey, pace)
        best *= forecast.extension(survey.features, learned)
        horizon = max(
            options.interval or min(best, schedule.longest(), pace.unchecked), schedule.step
        )
        if t - schedule.began < pace.crossing / 4 and not self._has_failed(survey):
            schedule.extend(t, horizon, pace.crossing)  # nothing has moved
            watch.sample(t)
            return self._waiting(watch)

        def cover(time: float) -> Carrier:
            carrier = pace.over(time)
            if learned is None or not isinstance(carrier, Drift):  # a given velocity is trusted
                return carrier
            return forecast.corrected(carrier, learned)

        if self.witness and isinstance(drift := pace.over(horizon), Drift):
            seen = survey.look.mesh, survey.estimate.model, drift, self._motion(survey, pace)
            self.witness(Foresight(t, horizon, *seen))
        result, horizon = self._remesh(survey, cover, horizon, pace, learned)
        schedule.renew(t, horizon, pace.crossing)
        self._observe(t, survey)
        return result

    def _remesh(
        self,
        survey: _Survey,
        cover: Callable[[float], Carrier],
        extent: float,
        pace: _Pace | None,
        learned: Corrections | None,
    ) -> tuple[AdaptResult, float]:
        """For the motion `cover(extent)`, or a larger extent, which is returned too.

        While the budget has room for all that `max_depth` allows, going further costs nothing.
        """
        core, options, estimate = self._core, self._options, survey.estimate
        if options.tolerance is None:
            change = None if pace is None else pace.change
            estimate = replace(estimate, model=forecast.lasting(estimate.model, change, learned))
            factors = forecast.stretches(options.remesh_cost, directed=pace is not None)
            free = options.max_depth is not None and options.interval is None
            for further in [extent * factor for factor in factors if free]:
                plan = core.propose(survey.look, estimate.model, cover(further))
                if not forecast.is_ample(
                    plan.final_error, plan.least_error, survey.features, options.remesh_cost
                ):
                    break
                extent = further
        result = core.remesh(survey.look, estimate, cover(extent), None)
        self._size = survey.features.size
        if options.tolerance is None:
            self._settle(result, max(core.expected, survey.error))
        else:
            self._settle(
                result, max(core.expected * (result.reason != "growth"), options.tolerance**2)
            )
        return result, extent

    def _settle(self, result: AdaptResult, foreseen: float) -> None:
        self._version, self._foreseen = self._host.version(), foreseen
        self._idle = replace(result, refined=0, coarsened=0, reason="waiting")

    def _observe(self, t: float, survey: _Survey) -> None:
        core, ranges = self._core, survey.look.ranges
        scales = np.ones(1) if ranges is None else 1 / ranges
        exposure = core.volumes() * core.regions.splittable()
        floor = float(np.sum((survey.estimate.resolution * scales) ** 2))
        self._watch = Watch(self._host, t, exposure, scales, floor)

    def _waiting(self, watch: Watch) -> AdaptResult:
        return self._core.result(0, 0, "waiting") if watch.mesh_moves else self._idle
