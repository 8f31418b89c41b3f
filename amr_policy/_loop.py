"""`fit` and `step`: a time loop with no velocity and no interval given."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from amr_policy._anticipate.change import read_change
from amr_policy._anticipate.drift import Drift
from amr_policy._anticipate.watch import Watch
from amr_policy._core import AdaptResult, Core
from amr_policy._estimate.combining import Estimate, Look

BUFFER = 3.0
FIRST = 1.0
WIDTH = 16.0
BASELINE = 4
CHECK = 8
FAILED = 4.0
CELLS = None
SPREAD = 1.0
QPOWER = 1.0
AHEAD = 1.0
MOST_FITS = 24


class Loop:
    def __init__(self, core: Core) -> None:
        self._core, self._host, self._team = core, core.host, core.host.team
        self.reset()

    def reset(self) -> None:
        self._time: float | None = None
        self._fitted = -1
        self._step = 0.0

    def fit(self, project: Callable[[], object]) -> AdaptResult:
        core, refined, coarsened = self._core, 0, 0
        core.reset()
        self.reset()
        project()
        for _ in range(MOST_FITS):
            core.begin("fit")
            result = self._buffer()
            if not result:
                break
            refined, coarsened = refined + result.refined, coarsened + result.coarsened
            project()
        self._fitted = self._host.version()
        return replace(result, refined=refined, coarsened=coarsened)

    def _buffer(self) -> AdaptResult:
        core = self._core
        look = core.look(paths=True)
        estimate = core.estimate(look, resolve=True)
        self._cell = self._features(look, estimate)[1]
        result = core.remesh(look, estimate, Drift.all_ways(look.mesh, BUFFER * self._cell), None)
        self._idle = replace(result, refined=0, coarsened=0)
        return result

    def _features(self, look: Look, estimate: Estimate) -> tuple[np.ndarray, float]:
        mesh, model = look.mesh, estimate.model
        level = np.log2(mesh.volume) / -mesh.dim
        finest = self._team.max(level.max(initial=-np.inf))
        weight = model.error * model.decay ** (finest - level)
        total, moment = self._team.sum(np.array([weight.sum(), (weight * level).sum()]))
        return weight / (total or 1.0), 2 ** -(moment / total if total else finest)

    def _start(self, t: float, due: float, probing: bool) -> None:
        room = self._core.regions.room()
        self._watch = Watch(self._host, self._core.volumes() * (room >= 1), np.ones(1))
        self._watch.sample(t)
        self._began, self._due, self._probing, self._since, self._calls = t, due, probing, 0, 0
        self._last_look = 0
        self._expected = self._core.expected

    def step(self, t: float, velocity: Any, wave_speed: Any) -> AdaptResult:
        core = self._core
        if self._time is None:
            self._time = t
            self._start(t, np.inf, True)
            return self._idle
        self._step, self._time = t - self._time, t
        self._since += 1
        self._calls += 1
        dt = self._step
        if self._probing and self._calls == BASELINE:
            core.begin("step")
            look = core.look(paths=False)
            speed, cell, _ = self._read(t, look, core.estimate(look, resolve=True))
            self._due, self._probing = self._began + FIRST * BUFFER * self._cell / speed, False
        left = (self._due - t) / dt
        if left >= 0.5:
            if (
                self._since >= CHECK and left > BASELINE + 0.5
            ) or BASELINE - 0.5 <= left < BASELINE + 0.5:
                self._since = 0
                if self._watch.sample(t) and FAILED < 1e9:
                    core.begin("step")
                    look = core.look(paths=False)
                    model = core.estimate(look, resolve=False).model
                    error = model.error.sum() * model.unit
                    if error < FAILED * self._expected:
                        return self._idle
                else:
                    return self._idle
            else:
                return self._idle
        core.begin("step")
        look = core.look(paths=True)
        estimate = core.estimate(look, resolve=True)
        speed, cell, (change, span, weight) = self._read(t, look, estimate)
        per_cell = cell / speed / dt
        cells = CELLS or math.sqrt(WIDTH * core.options.remesh_cost / per_cell)
        horizon = cells * cell / speed
        factor = horizon / span
        reach = np.minimum(change.reach * factor, 2 * cells * cell)
        displacement = change.displacement * factor
        length = np.linalg.norm(displacement, axis=1)
        displacement *= np.minimum(1, 3 * cells * cell / (length + 1e-300))[:, None] * AHEAD
        drift = Drift(
            displacement,
            np.clip(SPREAD * change.unexplained**QPOWER, 0, 1),
            reach,
            estimate.model.error,
        )
        result = core.remesh(look, estimate, drift, None)
        self._idle = replace(result, refined=0, coarsened=0)
        self._start(t, t + horizon, False)
        return result

    def _read(self, t: float, look: Look, estimate: Estimate) -> Any:
        pairs, span = self._watch.pairs(t, [field.function for field in look.fields])
        change = read_change(look.mesh, pairs, 1)
        weight, cell = self._features(look, estimate)
        length = np.linalg.norm(change.displacement, axis=1)
        q = change.unexplained
        speed = (weight * ((1 - q) * length + q * change.reach)).sum() / span
        return speed, cell, (change, span, weight)
