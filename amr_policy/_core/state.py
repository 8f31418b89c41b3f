"""All that a controller remembers between calls. A call takes one state and returns the next."""

import math
from dataclasses import dataclass, field

from amr_policy._anticipate.expansion import Expansion
from amr_policy._anticipate.forecast import Heading
from amr_policy._anticipate.schedule import Schedule
from amr_policy._anticipate.timing import Timing
from amr_policy._anticipate.watch import Watch
from amr_policy._core.result import AdaptResult
from amr_policy._plan.steadiness import Steadiness
from amr_policy._plan.trust import Growth


@dataclass(frozen=True)
class Promise:
    """What `fit` or `step` expects of the mesh that it last made or accepted."""

    version: int | None = None  # of that mesh
    error: float = 0.0  # squared
    size: float = math.inf  # of the elements at the features, at most
    margin: float = 0.0  # how far features may go on it, while their motion is not known
    idle: AdaptResult = AdaptResult(0, 0, 0, "waiting")  # what `step` returns meanwhile


@dataclass(frozen=True)
class State:
    applied: bool | None = None  # whether the last `Apply` refined the mesh
    calls: int = 0  # of `step`, `adapt` and `Apply`; they are counted only for a log
    steadiness: Steadiness = field(default_factory=Steadiness)
    growth: Growth | None = None  # if the last remesh was held back on the way to a tolerance
    promise: Promise = Promise()
    schedule: Schedule = Schedule()
    watch: Watch | None = None
    heading: Heading | None = None
    expansion: Expansion | None = None
    remesh_cost: float | None = None  # the one in use
    timing: Timing = field(default=Timing(), compare=False)
