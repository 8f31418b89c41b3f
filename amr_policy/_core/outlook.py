"""One look of `fit` or `step` at the fields: how they move, and the mesh for the time to come."""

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
from amr_policy._anticipate.forecast import Corrections, Focus, Forecast, Heading
from amr_policy._anticipate.motion import Motion
from amr_policy._anticipate.transport import Carrier
from amr_policy._anticipate.watch import Watch
from amr_policy._core.driver import Progress
from amr_policy._core.observe import begin, observe
from amr_policy._core.predict import predict, swept
from amr_policy._core.remesh import propose, remesh
from amr_policy._core.result import AdaptResult, result_of
from amr_policy._core.setting import Core
from amr_policy._core.state import Promise, State
from amr_policy._tuning import FAILED, OUTRUN

Cover = Callable[[float], Carrier]  # a horizon or a margin -> the motion that the mesh must cover


@dataclass(frozen=True)
class Pace:
    """How the features move: as the user has said, or as they have changed."""

    speed: float  # across themselves
    full_speed: float  # along themselves too
    crossing: float  # the time in which they move by one element
    over: Cover
    heading: Heading | None
    change: Change | None = None
    unchecked: float = math.inf  # the longest horizon that their growth allows


class Outlook:
    """It lives for one call. Every method is collective."""

    def __init__(self, core: Core, call: str, velocity: Any = None, wave_speed: Any = 0) -> None:
        still = velocity is None and isinstance(wave_speed, numbers.Real) and not wave_speed
        self._core, self._options = core, core.options
        self._elements, self._given = begin(
            core, call, (velocity, None if still else 1, wave_speed)
        )
        self.snapshot = observe(core, paths=True)
        self.now = predict(core, self.snapshot, self._elements, True, adjoint_solved=call == "fit")
        self.focus = Focus.of(self.now.errors, self.snapshot.mesh)
        self.error = self.now.total(core.team)

    def breaks(self, promise: Promise) -> bool:
        outrun = self.focus.size > OUTRUN * promise.size
        return self.error > (OUTRUN if outrun else FAILED) * promise.error

    def accept(self, state: State) -> tuple[AdaptResult, State]:
        """The mesh stays as it is."""
        result = result_of(
            self._core, Progress(self._elements, self.now, reason="waiting"), self.error
        )
        version = self.snapshot.version
        promise = replace(state.promise, version=version, error=self.error, idle=result)
        return result, replace(state, promise=promise)

    def pace(self, t: float, watch: Watch, earlier: Heading | None) -> Pace | None:
        """None if the motion is not given, and no sample is older than this step."""
        mesh, focus = self.snapshot.mesh, self.focus

        def crossing(speed: float) -> float:
            return focus.width / speed if speed else math.inf

        if (given := self._given) is not None:  # over a unit of time
            full = focus.mean(np.linalg.norm(given.displacement, axis=-1))
            across = full / math.sqrt(mesh.dim) + given.reach

            def flow(time: float) -> Carrier:
                return fit_flow(mesh, Motion(given.displacement * time, given.reach * time))

            return Pace(across, full + given.reach, crossing(across), flow, earlier)

        pairs, span = watch.pairs(t, self.snapshot.functions())
        if not pairs:
            return None
        with self._core.clock.stage("transport"):
            change = read_change(mesh, pairs, self._options.threads)
        speed = focus.mean(change.reach / span)
        full = focus.mean(np.linalg.norm(change.displacement, axis=1) / span)
        heading = Heading.of(t, change.displacement / span, focus)
        unchecked = forecast.while_growing(change, span) if self._options.tolerance else math.inf

        def drift(time: float) -> Carrier:
            bend = heading.bend(earlier, time)
            return forecast.drift(change, time / span, speed * time, bend, focus.share)

        return Pace(speed, full, crossing(speed), drift, heading, change, unchecked)

    def learned(self, pace: Pace | None) -> Corrections | None:
        """They are trained under a budget, and could not keep a tolerance's errors calibrated."""
        estimator = self._core.estimator
        if estimator.forecast is None or self._options.tolerance is not None:
            return None
        motion = self._motion(pace)
        with self._core.team.together():
            learned = corrections.correct(estimator.forecast, motion, estimator.name)
        # A weight common to all would change nothing but the error that is foreseen.
        return learned._replace(weight=learned.weight / (self.focus.mean(learned.weight) or 1.0))

    def surround(self, state: State) -> tuple[AdaptResult, State]:
        """Remesh for features that may go any way."""
        learned, cover = self.learned(None), partial(Drift.all_ways, self.snapshot.mesh)
        margin = forecast.margin(self.focus, self._options.remesh_cost)
        margin *= forecast.extension(self.focus, learned)
        result, state, stretched = self._remesh(state, cover, margin, None, learned)
        # Far out, the directions that were covered have gaps between them.
        promise = replace(state.promise, margin=math.sqrt(margin * stretched))
        return result, replace(state, promise=promise)

    def follow(
        self, state: State, t: float, horizon: float, pace: Pace, learned: Corrections | None
    ) -> tuple[AdaptResult, State, float]:
        """Remesh for features that keep their pace. The horizon is returned, perhaps longer."""

        def cover(time: float) -> Carrier:
            carrier = pace.over(time)
            if learned is None or not isinstance(carrier, Drift):  # a given velocity is trusted
                return carrier
            return forecast.corrected(carrier, learned)

        witness = self._core.estimator.witness
        if witness and isinstance(drift := pace.over(horizon), Drift):
            seen = self.snapshot.mesh, self.now.present, drift, self._motion(pace)
            witness(Forecast(t, horizon, *seen))
        return self._remesh(state, cover, horizon, pace, learned)

    def _motion(self, pace: Pace | None) -> np.ndarray:
        model, change = self.now.present.whole(), None if pace is None else pace.change
        return corrections.observe_motion(self.snapshot, model, self.focus, change, bool(pace))

    def _remesh(
        self,
        state: State,
        cover: Cover,
        extent: float,
        pace: Pace | None,
        learned: Corrections | None,
    ) -> tuple[AdaptResult, State, float]:
        """For the motion `cover(extent)`, or a larger extent, which is returned too.

        While the budget has room for all that `max_depth` allows, going further costs nothing.
        """
        core, options, now, mesh = self._core, self._options, self.now, self.snapshot.mesh
        prediction = None
        if options.tolerance is None:
            change = None if pace is None else pace.change
            now = replace(now, present=forecast.lasting(now.present, change, learned))
            factors = forecast.stretches(options.remesh_cost, directed=pace is not None)
            free = options.max_depth is not None and options.interval is None
            for further in [extent * factor for factor in factors if free]:
                tried = swept(core, replace(now, carrier=cover(further)), mesh)
                met = propose(core, self._elements, tried)
                if not forecast.is_ample(
                    met.error, met.least_error, self.focus, options.remesh_cost
                ):
                    break
                extent, prediction = further, tried
        prediction = prediction or swept(core, replace(now, carrier=cover(extent)), mesh)
        progress = Progress(self._elements, prediction)
        progress, state = remesh(core, state, progress, self.snapshot, None)
        result, foreseen = result_of(core, progress, self.error), progress.error * now.unit
        if options.tolerance is None:
            foreseen = max(foreseen, self.error)
        else:
            foreseen = max(foreseen * (result.reason != "growth"), options.tolerance**options.power)
        idle = replace(result, refined=0, coarsened=0, reason="waiting")
        promise = Promise(
            core.host.version(), foreseen, self.focus.size, state.promise.margin, idle
        )
        return result, replace(state, promise=promise), extent
