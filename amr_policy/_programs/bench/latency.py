"""Whole calls of `mark` and `adapt`, timed in turn with ZZ on the same, just changed, mesh."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from amr_policy._controller import RefinementController
from amr_policy._programs.bench.memory import extra_megabytes
from amr_policy._programs.bench.scene import Scene
from amr_policy._programs.sim.zz import ZZ

MARKED_SHARE = 0.1
ADAPT_DEPTH = 2


@dataclass(frozen=True)
class Timing:
    """The fastest of the repeats, since other load on the machine only ever adds time."""

    elements: int
    seconds: float
    zz_seconds: float
    stages: dict[str, float]
    megabytes: float | None


def repeats_for(elements: int) -> int:
    return min(max(500_000 // elements, 2), 9)


def time_mark(scene: Scene, policy: str, threads: int, repeats: int, moving: bool) -> Timing:
    flow = {"velocity": scene.velocity, "horizon": scene.horizon} if moving else {}
    k = math.ceil(MARKED_SHARE * scene.mesh.GetNE())
    make = partial(RefinementController, scene.field, policy, threads=threads)
    timing = _time(scene, make, lambda amr: amr.mark(k, **flow), scene.touch, repeats)
    if not moving:
        timing.stages.pop("transport", None)
    return timing


def time_adapt(scene: Scene, policy: str, threads: int, repeats: int) -> Timing:
    """Budget mode as in a time loop: the fronts move on by one horizon between calls."""
    limits = {"max_elements": scene.mesh.GetNE(), "max_depth": ADAPT_DEPTH}
    make = partial(RefinementController, scene.field, policy, threads=threads, **limits)
    flow = {"velocity": scene.velocity, "horizon": scene.horizon}
    return _time(scene, make, lambda amr: amr.adapt(**flow), scene.advance, repeats)


def _time(
    scene: Scene,
    make: Callable[[], RefinementController],
    call: Callable[[RefinementController], object],
    change: Callable[[], None],
    repeats: int,
) -> Timing:
    amr, zz = make(), ZZ(scene.field)
    call(amr)  # loads or compiles the kernels
    ours, theirs = [], []
    for _ in range(repeats):
        change()
        elements = scene.mesh.GetNE()
        start = time.perf_counter()
        call(amr)
        ours.append((time.perf_counter() - start, dict(amr._core.clock.seconds)))
        # ZZ runs second, and is not charged for updating its own space: both favour it.
        zz.flux_space.Update(False)
        start = time.perf_counter()
        zz.estimate()
        theirs.append(time.perf_counter() - start)
    seconds, stages = min(ours, key=lambda run: run[0])
    change()
    return Timing(elements, seconds, min(theirs), stages, extra_megabytes(lambda: call(make())))
