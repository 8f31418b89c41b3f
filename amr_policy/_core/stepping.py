"""`fit` and `step`: the calls of a time loop, and when they look at the fields."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from amr_policy._anticipate.schedule import NUMBER, Action, checked_time
from amr_policy._anticipate.timing import Timing
from amr_policy._core import regions
from amr_policy._core.outlook import Outlook
from amr_policy._core.review import Outcome, cost_in_use, idle_result, review, sampled
from amr_policy._core.setting import Core
from amr_policy._core.state import State
from amr_policy._support.records import updated

_MOST_FITS = 30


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
    if core.host.varies():
        from amr_policy._core.hp import fit_with_orders

        return fit_with_orders(core, state, project)
    cost, refined, coarsened = cost_in_use(core, state), 0, 0
    state = State(applied=state.applied, calls=state.calls, remesh_cost=cost)
    _project(core, project)
    for _ in range(_MOST_FITS):
        outlook = Outlook(core, "fit", cost)
        result, state = outlook.surround(state, outlook.all_round())
        if not result:
            break
        refined, coarsened = refined + result.refined, coarsened + result.coarsened
        _project(core, project)
    return replace(result, refined=refined, coarsened=coarsened), state


def step(core: Core, state: State, t: Any, velocity: Any, wave_speed: Any) -> Outcome:
    """Collective."""
    team = core.team
    team.agree(call="step", t=float(t) if isinstance(t, NUMBER) else repr(t))
    with team.together():
        _need_goal(core, "step")
        t = checked_time(t)
    entry, cost = time.perf_counter(), cost_in_use(core, state)
    readings = state.promise.version != core.host.version(), *state.timing.readings(entry)
    foreign, took, since = map(float, team.max(readings))
    schedule, action = state.schedule.advanced(t, cost)
    timing = state.timing.entered(took, since, stepped=not schedule.stalled)
    if action is not Action.WAIT:
        cost = _clocked(core, timing, cost)
    elif not foreign:  # most calls end here
        result = idle_result(core, state)
        timing = timing.left(entry, time.perf_counter(), False, False, result.elements)
        return result, updated(state, schedule=schedule, remesh_cost=cost, timing=timing)
    state = updated(state, schedule=schedule, remesh_cost=cost)

    looks = action is Action.START or bool(foreign)
    if not looks and schedule.until(core.options.end) > 0:
        looks, state = _worth_a_look(core, state, action)
    if looks:
        outlook = Outlook(core, "step", cost, velocity, wave_speed)
        result, state = review(core, state, action, outlook, bool(foreign))
    else:
        result = idle_result(core, state)
    timing = timing.left(entry, time.perf_counter(), looks, bool(result), result.elements)
    return result, updated(state, timing=timing)


def _need_goal(core: Core, call: str) -> None:
    if not core.options.remeshes_fully:
        raise ValueError(
            f"{call} needs a budget or a tolerance as the goal for the whole mesh: make the "
            "controller with max_dofs, max_elements or tolerance, and without k or fraction"
        )


def _project(core: Core, project: Callable[[], object]) -> None:
    with core.host.projecting(), core.team.together():
        project()


def _clocked(core: Core, timing: Timing, cost: float) -> float:
    """The remesh_cost to go on with. If the user has given a number, the clock only comments."""
    if core.options.remesh_cost == "auto":
        return timing.cost() or cost
    if core.options.interval is None and (truth := timing.refutes(cost)):
        with core.team.together():  # the user may have made warnings errors
            core.warn(
                f"remesh_cost is {cost:g}, but by the clock a remesh and the reassembly after it "
                f"cost {truth} solver steps, so step remeshes at the wrong intervals: pass "
                'remesh_cost="auto", or the number that the log of such a run shows'
            )
    return cost


def _worth_a_look(core: Core, state: State, action: Action) -> tuple[bool, State]:
    if action in (Action.PROBE, Action.REMESH):
        return True, state
    core.host.refresh()
    watch, surprising = sampled(core, state)
    changed = watch.changed or bool(regions.varying(core.options))  # those may follow the time
    looks = surprising or (action is Action.PATROL and changed)
    return looks and not core.options.interval, updated(state, watch=watch)
