"""What `step` decides once it looks at the fields: to keep the mesh, or to make another.

Every function is collective.
"""

import math
from dataclasses import replace

import numpy as np

from amr_policy._anticipate import forecast
from amr_policy._anticipate.corrections import Course
from amr_policy._anticipate.expansion import Expansion
from amr_policy._anticipate.schedule import Action, Schedule, evenly
from amr_policy._anticipate.watch import Watch
from amr_policy._core.observe import sample
from amr_policy._core.outlook import Offer, Outlook
from amr_policy._core.pace import Pace
from amr_policy._core.result import AdaptResult, smallest_size
from amr_policy._core.setting import Core
from amr_policy._core.state import State
from amr_policy._tuning import (
    DEAR,
    FAR,
    JUMP_RATE,
    MOVED,
    RUNAWAY,
    STEPS_PER_ELEMENT,
    UNMEASURED_COST,
    USUAL_HORIZON,
)

Outcome = tuple[AdaptResult, State]


def review(core: Core, state: State, action: Action, outlook: Outlook, foreign: bool) -> Outcome:
    """The mesh is held against what was promised of it, and against what a new one would give."""
    options, schedule, promise, watch = core.options, state.schedule, state.promise, state.watch
    idle = replace(promise.idle, error=outlook.error ** (1 / options.power))
    state = replace(state, promise=replace(promise, idle=idle))
    if action is Action.START or promise.version is None or watch is None:
        return _start(core, state, outlook, foreign)
    if foreign or schedule.stands_still():
        return _take_over(core, state, outlook)

    trigger = "schedule" if action is Action.REMESH else ""
    if not (trigger or options.interval) and outlook.breaks(promise):
        trigger = "error"
    factor, probing = _needed_gain(core, state), schedule.on_margin and action is Action.PROBE
    doubt = 1.0 if trigger or options.interval else outlook.most_gain()
    if trigger or probing or doubt > factor:
        if (pace := outlook.pace(schedule, watch, state.heading)) is None:
            return _take_over(core, state, outlook)
        _caution(core, schedule, outlook, pace)
        if probing:
            lasts = forecast.margin_lasts(promise.margin, pace.speed, pace.full_speed)
            schedule = schedule.expecting(min(lasts, options.interval or math.inf), pace.crossing)
            state = replace(state, schedule=schedule, heading=pace.heading)
            trigger = trigger or "schedule" * schedule.is_due()
        if trigger or doubt > factor:
            offer = _offer(core, state, outlook, pace)
            if trigger or offer.is_better(factor):
                return _renew(core, state, outlook, pace, offer, trigger or "gain")
            doubt = offer.present / (offer.made or 1.0)
    return _stay(core, state, outlook, settled=doubt <= FAR)


def _caution(core: Core, schedule: Schedule, outlook: Outlook, pace: Pace) -> None:
    """A jump is always worth another level, and each halves a time step that follows the mesh."""
    options, focus = core.options, outlook.focus
    if options.max_depth is not None or not 1 < pace.crossing / schedule.step < STEPS_PER_ELEMENT:
        return
    # A jump that the solver has smeared looks smooth, but steepens again after each refinement.
    jumps = focus.rate + 2 * (options.norm == "h1") < JUMP_RATE or schedule.has_collapsed()
    largest = core.team.max(focus.mesh.volume.max(initial=0)) ** (1 / focus.mesh.dim)
    if largest / focus.width > 2 ** RUNAWAY[2 if options.has_budget else 0 if jumps else 1]:
        with core.team.together():
            core.warn(
                "the smallest elements are far smaller than the others, and nothing limits them. "
                "A jump or a shock is refined without end, which drives an explicit solver's time "
                "step towards zero: set max_depth to the finest level that you can afford"
            )


def _needed_gain(core: Core, state: State) -> float:
    """By which a remesh ahead of its time must cut the error.

    It raises the cost of the steps that a mesh serves, and the error falls about as the cost rises.
    """
    schedule = state.schedule
    left = schedule.until(core.options.end) / schedule.step if schedule.step else math.inf
    return max(FAR, 1 + cost_in_use(core, state) / max(min(schedule.age, left), 1))


def _start(core: Core, state: State, outlook: Outlook, foreign: bool) -> Outcome:
    """With no past to go by. A mesh from `fit`, or one that still suits the fields, stays."""
    promise, used = state.promise, state.watch is not None or foreign
    trigger = "start" if state.watch is None else "restart"
    if promise.version is None or outlook.breaks(promise):
        return _surround(core, state, outlook, outlook.all_round(), trigger)
    if used and outlook.most_gain() > FAR and (offer := outlook.all_round()).is_better(FAR):
        return _surround(core, state, outlook, offer, trigger)
    result, state = outlook.accept(state)
    # A mesh that has been used may have no margin left.
    return result, _started(core, state, outlook, outlook.focus.width if used else promise.margin)


def _take_over(core: Core, state: State, outlook: Outlook) -> Outcome:
    """Midway, with no motion to read: the user has changed the mesh, or the fields in no time."""
    factor, broken = _needed_gain(core, state), outlook.breaks(state.promise)
    allowed = not core.options.interval or state.schedule.is_due()
    astray = broken or state.schedule.stands_still()  # so the features may go any way from here
    if allowed and (astray or outlook.most_gain() > factor):
        offer = outlook.all_round()
        # The next look is several calls away, so this is judged as a planned remesh would be.
        leaving = astray and offer.is_better(1) and offer.kept > math.sqrt(factor) * offer.made
        if leaving or offer.is_better(factor):
            return _surround(core, state, outlook, offer, "error" if broken else "gain")
    result, state = outlook.accept(state, excused=False)
    schedule = state.schedule.looked(settled=False)
    return result, replace(state, schedule=schedule, watch=_new_watch(core, state, outlook))


def _surround(core: Core, state: State, outlook: Outlook, offer: Offer, trigger: str) -> Outcome:
    result, state = outlook.surround(state, offer)
    # The margin counts elements, and those that it was measured in may have been coarse.
    margin = state.promise.margin * min(result.smallest / outlook.focus.width, 1.0)
    state = replace(state, schedule=replace(state.schedule, age=0))
    return _triggered(result, trigger), _started(core, state, outlook, margin)


def _started(core: Core, state: State, outlook: Outlook, margin: float) -> State:
    return replace(
        state,
        promise=replace(state.promise, margin=margin),
        schedule=state.schedule.started(core.options.interval),
        watch=_new_watch(core, state, outlook),
        heading=None,
        expansion=Expansion.starting(state.schedule.time, outlook.coverage),
    )


def _offer(core: Core, state: State, outlook: Outlook, pace: Pace) -> Offer:
    """For the horizon that balances a remesh's cost against that of a wider band."""
    schedule, interval = state.schedule, core.options.interval
    left = schedule.until(core.options.end)
    best = forecast.best_horizon(pace.crossing, schedule.step, cost_in_use(core, state))
    span = min(interval or best, 1e300)
    crossed, ending = span / pace.crossing / USUAL_HORIZON, span / max(left, span)
    known = schedule.time, outlook.coverage, span, left
    expansion = state.expansion.to_come(*known) if state.expansion else 0.0
    advice = outlook.advice(pace.change, Course(True, crossed, ending, pace.turning, expansion))
    best = min(best * advice.extent, schedule.longest())
    horizon = min(interval, left) if interval else min(evenly(best, left), pace.unchecked)
    return outlook.ahead(max(horizon, schedule.step), pace, advice)


def _renew(
    core: Core, state: State, outlook: Outlook, pace: Pace, offer: Offer, trigger: str
) -> Outcome:
    """Remesh, unless that promises less than it costs."""
    schedule, fixed, end = state.schedule, bool(core.options.interval), core.options.end
    expansion = state.expansion and state.expansion.noted(schedule.time, outlook.coverage)
    state = replace(state, heading=pace.heading, expansion=expansion)
    if trigger != "gain" and (horizon := _respite(core, state, outlook, pace, offer)):
        schedule = schedule.lasting(horizon, pace.crossing, fixed, end)
        return _stay(core, outlook.accept(replace(state, schedule=schedule))[1], outlook, True)
    result, state, horizon = outlook.follow(state, offer, pace, schedule.until(end))
    sure = fixed or not result or not (offer.is_better(FAR) or result.reason == "growth")
    schedule = schedule.renewed(sure).lasting(horizon, pace.crossing, fixed, end)
    state = replace(state, schedule=schedule, watch=_new_watch(core, state, outlook))
    return _triggered(result, trigger), state


def _respite(core: Core, state: State, outlook: Outlook, pace: Pace, offer: Offer) -> float:
    """How much longer the present mesh will do, if at all."""
    options, schedule = core.options, state.schedule
    price = 1 + cost_in_use(core, state) * schedule.step / offer.extent
    # A mean error hides that features leave the mesh towards the end of the horizon.
    last = offer.extent >= schedule.until(options.end)
    horizon = offer.extent if last else offer.extent / 2
    if schedule.time - schedule.began < MOVED * pace.crossing and not outlook.breaks(state.promise):
        factor, horizon = FAR, offer.extent
    elif options.interval:
        return 0.0
    elif options.tolerance:  # fewer elements are a gain too, unless the run ends before they pay
        factor = float(price > 2 and last)
    else:
        factor = min(math.sqrt(price), FAR) * (price > DEAR)
    if outlook.exceeds_limits():
        return 0.0
    return horizon * (offer.kept <= factor * offer.made)


def _stay(core: Core, state: State, outlook: Outlook, settled: bool) -> Outcome:
    watch, schedule = state.watch, state.schedule
    assert watch is not None
    if watch.times[-1] != schedule.time:
        watch = sampled(core, state)[0]
    if settled:
        watch = replace(watch, change=0.0, floor=_floor(outlook, watch.scales))
    state = replace(state, schedule=schedule.looked(settled), watch=watch)
    return idle_result(core, state), state


def _triggered(result: AdaptResult, trigger: str) -> AdaptResult:
    return replace(result, trigger=trigger) if result else result


def _new_watch(core: Core, state: State, outlook: Outlook) -> Watch:
    elements, ranges = core.elements(), outlook.snapshot.ranges
    scales = np.ones(1) if ranges is None else 1 / ranges
    exposure = elements.frames.volume * elements.splittable()
    first = (state.schedule.time,), (sample(core.host)[0],)
    return Watch(exposure, scales, _floor(outlook, scales), *first)


def _floor(outlook: Outlook, scales: np.ndarray) -> float:
    return float(np.sum((outlook.now.resolution[: len(scales)] * scales) ** 2))


def sampled(core: Core, state: State) -> tuple[Watch, bool]:
    assert state.watch is not None
    schedule = state.schedule
    far = schedule.due - schedule.time > 2 * cost_in_use(core, state) * schedule.step
    return state.watch.with_sample(schedule.time, schedule.step, *sample(core.host), core.team, far)


def idle_result(core: Core, state: State) -> AdaptResult:
    idle = state.promise.idle
    if state.watch is not None and state.watch.mesh_moves:
        return replace(idle, smallest=smallest_size(core, core.elements()))
    return idle


def cost_in_use(core: Core, state: State) -> float:
    given = core.options.remesh_cost
    if isinstance(given, str):
        return UNMEASURED_COST if state.remesh_cost is None else state.remesh_cost
    return given
