"""How the features move: as the user has said, or as they have changed. All is collective."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from amr_policy._anticipate import forecast
from amr_policy._anticipate.change import Change, read_change
from amr_policy._anticipate.flow import fit_flow
from amr_policy._anticipate.forecast import Focus, Heading
from amr_policy._anticipate.motion import Motion
from amr_policy._anticipate.schedule import Schedule
from amr_policy._anticipate.transport import Carrier
from amr_policy._anticipate.watch import Watch
from amr_policy._core.setting import Core
from amr_policy._mesh.function import Function

Cover = Callable[[float], Carrier]  # a horizon or a margin -> the motion that the mesh must cover


@dataclass(frozen=True)
class Pace:
    speed: float  # across themselves
    full_speed: float  # along themselves too
    crossing: float  # the time in which they move by one element
    over: Cover
    heading: Heading | None
    change: Change | None = None
    unchecked: float = math.inf  # the longest horizon that their growth allows
    turning: float = 0.0  # see `Heading.turn`


def given_pace(given: Motion, focus: Focus, direction: float, earlier: Heading | None) -> Pace:
    """`given` is over a unit of time, and the run goes in this `direction` of time."""
    full = focus.mean(np.linalg.norm(given.displacement, axis=-1))
    across = full / math.sqrt(focus.mesh.dim) + given.reach

    def flow(time: float) -> Carrier:
        displacement = given.displacement * (time * direction)
        return fit_flow(focus.mesh, Motion(displacement, given.reach * time))

    return Pace(across, full + given.reach, _crossing(focus, across), flow, earlier)


def inferred_pace(
    core: Core,
    fields: list[Function],
    focus: Focus,
    schedule: Schedule,
    watch: Watch,
    earlier: Heading | None,
) -> Pace | None:
    """None if no sample is older than this step."""
    pairs, span = watch.pairs(schedule.time, schedule.step, fields)
    if not pairs:
        return None
    with core.clock.stage("transport"):
        change = read_change(focus.mesh, pairs, core.options.threads)
    speed = focus.mean(change.reach / span)
    full = focus.mean(np.linalg.norm(change.displacement, axis=1) / span)
    heading = Heading.of(schedule.time, change.displacement / span, focus)
    unchecked = forecast.while_growing(change, span) if core.options.tolerance else math.inf

    def drift(time: float) -> Carrier:
        bend = heading.bend(earlier, time)
        return forecast.drift(change, time / span, speed * time, bend, focus.share)

    crossing, turning = _crossing(focus, speed), heading.turn(earlier)
    return Pace(speed, full, crossing, drift, heading, change, unchecked, turning)


def _crossing(focus: Focus, speed: float) -> float:
    return focus.width / speed if speed else math.inf
