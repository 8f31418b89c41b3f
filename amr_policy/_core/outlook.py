"""One look of `fit` or `step` at the fields, and the meshes that it offers for the time to come."""

import math
import numbers
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from amr_policy._anticipate import corrections, expansion, forecast
from amr_policy._anticipate.change import Change
from amr_policy._anticipate.corrections import Advice, Course
from amr_policy._anticipate.drift import Drift
from amr_policy._anticipate.forecast import Focus, Forecast, Heading
from amr_policy._anticipate.schedule import Schedule, evenly
from amr_policy._anticipate.transport import Carrier
from amr_policy._anticipate.watch import Watch
from amr_policy._core.driver import Progress
from amr_policy._core.observe import begin, observe
from amr_policy._core.pace import Cover, Pace, given_pace, inferred_pace
from amr_policy._core.predict import Prediction, predict, swept
from amr_policy._core.remesh import propose, remesh
from amr_policy._core.result import AdaptResult, result_of
from amr_policy._core.setting import Core
from amr_policy._core.state import Promise, State
from amr_policy._tuning import FAILED, OUTRUN, THRIFT, USUAL_COST


@dataclass(frozen=True)
class Terms:
    """What a mesh is to be made for, after the policy's corrections."""

    now: Prediction
    cover: Cover
    share: float  # of the budget that it should use,
    sacrifice: float  # unless that raises its error by more than this factor
    advice: Advice


@dataclass(frozen=True)
class Offer:
    """What a remesh for the motion `terms.cover(extent)` would give. Its errors are not squared."""

    terms: Terms
    extent: float
    prediction: Prediction
    present: float  # the error of this mesh now,
    kept: float  # and on average during that motion
    made: float  # that of the new mesh during that motion, or the tolerance if that is more
    ample: bool  # whether the budget has room to spare
    cap: float  # on its elements, if it leaves some of the budget unused

    def is_better(self, factor: float) -> bool:
        """Whether the present mesh has that many times its error already."""
        return self.present > factor * self.made


class Outlook:
    """It lives for one call. Every method is collective."""

    def __init__(
        self, core: Core, call: str, remesh_cost: float, velocity: Any = None, wave_speed: Any = 0
    ) -> None:
        still = velocity is None and isinstance(wave_speed, numbers.Real) and not wave_speed
        self._core, self._options, self._remesh_cost = core, core.options, remesh_cost
        self._opening = call == "fit" and core.options.end is not None
        self._elements, self._given = begin(
            core, call, (velocity, None if still else 1, wave_speed)
        )
        self.snapshot = observe(core, paths=True)
        self.now = predict(core, self.snapshot, self._elements, True, adjoint_solved=call == "fit")
        self.focus = Focus.of(self.now.errors, self.snapshot.mesh)
        self.error = self.now.total(core.team)

    @cached_property
    def coverage(self) -> float:
        return expansion.coverage(self.focus)

    def breaks(self, promise: Promise) -> bool:
        outrun = self.focus.size > OUTRUN * promise.size
        return self.error > (OUTRUN if outrun else FAILED) * promise.error

    def most_gain(self) -> float:
        """This mesh's error over that of a new one for features at rest, which no `Offer` beats."""
        best = self._best(propose(self._core, self._elements, self.now).error)
        return self._norm(self.error) / max(best, 1e-150)

    def exceeds_limits(self) -> bool:
        """As the mesh can after a change of the user's own, or of a limit that follows the time."""
        elements = self._elements
        depths = elements.exceeds_max_depth() or elements.owed_elements() > 0
        return depths or elements.total > elements.budget[0]

    def accept(self, state: State, excused: bool = True) -> tuple[AdaptResult, State]:
        """The mesh stays as it is. If `excused`, its present error no longer breaks the promise."""
        result = result_of(
            self._core, Progress(self._elements, self.now, reason="waiting"), self.error
        )
        version, error = self.snapshot.version, max(self.error * excused, state.promise.error)
        promise = replace(state.promise, version=version, error=error, idle=result)
        return result, replace(state, promise=promise)

    def pace(self, schedule: Schedule, watch: Watch, earlier: Heading | None) -> Pace | None:
        """None if the motion is neither given nor can be inferred yet."""
        if self._given is not None:
            return given_pace(self._given, self.focus, schedule.direction, earlier)
        fields = self.snapshot.functions()
        return inferred_pace(self._core, fields, self.focus, schedule, watch, earlier)

    def advice(self, change: Change | None, course: Course) -> Advice:
        """It is trained under a budget, and could not keep a tolerance's errors calibrated."""
        estimator = self._core.estimator
        if estimator.forecast is None or self._options.tolerance is not None:
            return Advice()
        seen = self.snapshot, self.now.present.whole(), self.focus, change, course
        motion = corrections.observe_motion(*seen, self._options.norm)
        with self._core.team.together():
            learned = corrections.correct(estimator.forecast, motion, estimator.name)
        return Advice.of(motion, learned, self.focus)

    def all_round(self) -> Offer:
        """For features that may go any way."""
        crossed = math.sqrt(self._remesh_cost / USUAL_COST)
        advice = self.advice(None, Course(False, crossed, opening=self._opening))
        margin = forecast.margin(self.focus, self._remesh_cost) * advice.extent
        cover = partial(Drift.all_ways, self.snapshot.mesh)
        return self._offer(self._terms(cover, None, advice, directed=False), margin)

    def ahead(self, horizon: float, pace: Pace, advice: Advice) -> Offer:
        """For features that keep their pace."""
        return self._offer(self._terms(pace.over, pace.change, advice, directed=True), horizon)

    def surround(self, state: State, offer: Offer) -> tuple[AdaptResult, State]:
        """Take an offer `all_round`."""
        factors = forecast.stretches(self._remesh_cost, directed=False)
        taken = self._stretched(offer, [offer.extent * factor for factor in factors])
        result, state = self._remesh(state, taken)
        # Far out, the directions that were covered have gaps between them.
        margin = math.sqrt(offer.extent * taken.extent) * offer.terms.advice.endurance
        promise = replace(state.promise, margin=margin)
        return result, replace(state, promise=promise)

    def follow(
        self, state: State, offer: Offer, pace: Pace, left: float
    ) -> tuple[AdaptResult, State, float]:
        """Take an offer `ahead`, with so much time `left`. It returns the horizon too."""
        witness, motion = self._core.estimator.witness, offer.terms.advice.motion
        if witness and motion is not None and isinstance(drift := pace.over(offer.extent), Drift):
            seen = self.snapshot.mesh, self.now.present, drift, motion
            witness(Forecast(state.schedule.recent[-1], offer.extent, *seen))
        factors = forecast.stretches(self._remesh_cost, directed=True)
        taken = self._stretched(offer, [evenly(offer.extent * factor, left) for factor in factors])
        return *self._remesh(state, taken), taken.extent

    def _terms(self, cover: Cover, change: Change | None, advice: Advice, directed: bool) -> Terms:
        learned, now = advice.each, self.now

        def corrected(extent: float) -> Carrier:
            carrier = cover(extent)
            if learned is None or not isinstance(carrier, Drift):  # a given velocity is trusted
                return carrier
            carrier = replace(carrier, tilt=advice.tilt)
            return forecast.corrected(carrier, learned) if directed else carrier

        if self._options.tolerance is None:
            now = replace(now, present=forecast.lasting(now.present, change, learned))
        share = advice.share if self._options.min_depth == 0 else 1.0
        sacrifice = THRIFT[directed] ** self._options.power
        return Terms(now, corrected, share, sacrifice, advice)

    def _norm(self, total: float) -> float:
        """Rounded, so that no choice depends on the order of a sum."""
        return forecast.settled(max(total, 0.0) ** (1 / self._options.power))

    def _best(self, error: float) -> float:
        return max(self._norm(error * self.now.unit), self._options.tolerance or 0.0)

    def _offer(self, terms: Terms, extent: float) -> Offer:
        core, carried = self._core, replace(terms.now, carrier=terms.cover(extent))
        prediction = swept(core, carried, self.snapshot.mesh)
        met, wanted, cap = propose(core, self._elements, prediction), math.inf, math.inf
        if terms.share < 1:
            wanted = terms.share * self._elements.budget[0]
            cap = expansion.lean_size(met, wanted, terms.sacrifice) if wanted < met.size else cap
        present, kept = (self._norm(each.total(core.team)) for each in (terms.now, prediction))
        errors = met.error_at(wanted), met.least_error
        ample = forecast.is_ample(*errors, self.focus, self._remesh_cost)
        made = self._best(met.error_at(cap))
        return Offer(terms, extent, prediction, present, kept, made, ample, cap)

    def _stretched(self, offer: Offer, extents: list[float]) -> Offer:
        """While the budget pays for all that `max_depth` allows, going further costs nothing."""
        options = self._options
        if options.max_depth is None or options.tolerance or options.interval or not offer.ample:
            return offer
        for extent in extents:
            if extent > offer.extent:
                if not (further := self._offer(offer.terms, extent)).ample:
                    break
                offer = further
        return offer

    def _remesh(self, state: State, offer: Offer) -> tuple[AdaptResult, State]:
        core, options = self._core, self._options
        # The offers were made before the host had gathered the fields that it must carry. An ND or
        # RT field among them forbids the merges of siblings that lie on two ranks.
        elements = self._elements.anew() if core.host.partitioned else self._elements
        progress = Progress(elements.capped(offer.cap), offer.prediction)
        progress, state = remesh(core, state, progress, self.snapshot, None)
        result, foreseen = result_of(core, progress, self.error), progress.error * self.now.unit
        if options.tolerance is None:
            foreseen = max(foreseen, self.error)
        else:
            foreseen = max(
                foreseen * (result.reason not in ("growth", "unchanged")),
                options.tolerance**options.power,
            )
        idle = replace(result, refined=0, coarsened=0, reason="waiting")
        promise = Promise(
            core.host.version(), foreseen, self.focus.size, state.promise.margin, idle
        )
        return result, replace(state, promise=promise)
