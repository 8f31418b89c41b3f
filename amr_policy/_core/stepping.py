"""`fit` and `step`: when a time loop samples its fields, looks at them and remeshes."""

import math
import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from amr_policy._anticipate import forecast
from amr_policy._anticipate.schedule import Action, checked_time
from amr_policy._anticipate.watch import Watch
from amr_policy._core.observe import sample
from amr_policy._core.outlook import Outlook, Pace
from amr_policy._core.result import AdaptResult, smallest_size
from amr_policy._core.setting import Core
from amr_policy._core.state import State
from amr_policy._tuning import MOVED

_MOST_FITS = 30

Outcome = tuple[AdaptResult, State]


def fit(core: Core, state: State, project: Callable[[], object]) -> Outcome:
    """Collective."""
    core.team.agree(call="fit")
    with core.team.together():
        _need_goal(core, "fit")
        if not callable(project):
            raise TypeError(
                f"project must be a function, not a {type(project).__name__}: "
                "write fit(lambda: u.ProjectCoefficient(initial))"
            )
    state, refined, coarsened = State(applied=state.applied), 0, 0
    _project(core, project)
    for _ in range(_MOST_FITS):
        result, state = Outlook(core, "fit").surround(state)
        if not result:
            break
        refined, coarsened = refined + result.refined, coarsened + result.coarsened
        _project(core, project)
    return replace(result, refined=refined, coarsened=coarsened), state


def step(core: Core, state: State, t: Any, velocity: Any, wave_speed: Any) -> Outcome:
    """Collective."""
    host, team, interval = core.host, core.team, core.options.interval
    team.agree(call="step", t=float(t) if isinstance(t, numbers.Real) else repr(t))
    with team.together():
        _need_goal(core, "step")
        t = checked_time(t)
    foreign = bool(team.max(state.promise.version != host.version()))
    (schedule, action), watch = state.schedule.advanced(t), state.watch
    state = replace(state, schedule=schedule)
    if action is Action.START or foreign or watch is None:
        return _start(core, state, t, Outlook(core, "step", velocity, wave_speed), foreign)
    if action is Action.SAMPLE:
        host.refresh()
        watch, surprising = watch.with_sample(t, *sample(host), team)
        state = replace(state, watch=watch)
        if not surprising or interval:
            action = Action.WAIT
    if action is Action.WAIT:
        return _waiting(core, state)

    outlook = Outlook(core, "step", velocity, wave_speed)
    idle = replace(state.promise.idle, error=outlook.error ** (1 / core.options.power))
    state = replace(state, promise=replace(state.promise, idle=idle))
    due = action is Action.REMESH or (outlook.breaks(state.promise) and not interval)
    if not due and action is Action.SAMPLE:  # a false alarm
        return _waiting(core, state)
    if (pace := outlook.pace(t, watch, state.heading)) is None:
        return _start(core, state, t, outlook, foreign)
    if not due:
        lasts = forecast.margin_lasts(state.promise.margin, pace.speed, pace.full_speed)
        schedule = schedule.expecting(min(lasts, interval or math.inf), pace.crossing)
    state = replace(state, schedule=schedule, heading=pace.heading)
    if due or schedule.is_due(t):
        return _renew(core, state, t, outlook, pace)
    return _waiting(core, _sampled(core, state, t))


def _need_goal(core: Core, call: str) -> None:
    if not core.options.remeshes_fully:
        raise ValueError(
            f"{call} needs a goal for the whole mesh: make the controller with max_dofs, "
            "max_elements or tolerance, and without k or fraction"
        )


def _project(core: Core, project: Callable[[], object]) -> None:
    with core.host.projecting(), core.team.together():
        project()


def _start(core: Core, state: State, t: float, outlook: Outlook, foreign: bool) -> Outcome:
    """With no past to go by. A mesh from `fit`, or one that the user has changed, may stay."""
    if state.promise.version is None or outlook.breaks(state.promise):
        result, state = outlook.surround(state)
        # The margin counts elements, and those that it was measured in may have been coarse.
        margin = state.promise.margin * min(result.smallest / outlook.focus.width, 1.0)
    else:
        used = state.watch is not None or foreign  # so the mesh may have no margin left
        margin = outlook.focus.width if used else state.promise.margin
        result, state = outlook.accept(state)
    return result, replace(
        state,
        promise=replace(state.promise, margin=margin),
        schedule=state.schedule.started(t, core.options.interval),
        watch=_new_watch(core, t, outlook),
        heading=None,
    )


def _renew(core: Core, state: State, t: float, outlook: Outlook, pace: Pace) -> Outcome:
    schedule, interval, learned = state.schedule, core.options.interval, outlook.learned(pace)
    best = forecast.best_horizon(pace.crossing, schedule.step, core.options.remesh_cost)
    best *= forecast.extension(outlook.focus, learned)
    horizon = max(interval or min(best, schedule.longest(), pace.unchecked), schedule.step)
    if t - schedule.began < MOVED * pace.crossing and not outlook.breaks(state.promise):
        schedule = schedule.lasting(t, horizon, pace.crossing, fixed=bool(interval))
        return _waiting(core, _sampled(core, replace(state, schedule=schedule), t))
    result, state, horizon = outlook.follow(state, t, horizon, pace, learned)
    schedule = schedule.renewed(t).lasting(t, horizon, pace.crossing, fixed=bool(interval))
    return result, replace(state, schedule=schedule, watch=_new_watch(core, t, outlook))


def _new_watch(core: Core, t: float, outlook: Outlook) -> Watch:
    elements, ranges = core.elements(), outlook.snapshot.ranges
    scales = np.ones(1) if ranges is None else 1 / ranges
    exposure = elements.frames.volume * elements.splittable()
    floor = float(np.sum((outlook.now.resolution[: len(scales)] * scales) ** 2))
    return Watch(t, exposure, scales, floor, (t,), (sample(core.host)[0],))


def _sampled(core: Core, state: State, t: float) -> State:
    assert state.watch is not None
    return replace(state, watch=state.watch.with_sample(t, *sample(core.host), core.team)[0])


def _waiting(core: Core, state: State) -> Outcome:
    idle = state.promise.idle
    if state.watch is not None and state.watch.mesh_moves:
        return replace(idle, smallest=smallest_size(core, core.elements())), state
    return idle, state
