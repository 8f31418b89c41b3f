"""The time loop that carries a pulse across the periodic square, whatever chooses the mesh."""

from collections.abc import Callable
from dataclasses import dataclass

import mfem.ser as mfem
import numpy as np

from amr_policy._programs.sim.advection import Advection
from amr_policy._programs.sim.fields import Function, interpolate, l2_error, new_field
from amr_policy._programs.sim.meshes import box, depths
from amr_policy._programs.sim.pulses import Pulse

# Called with the velocity and the time until the next call; truthy if it changed the mesh.
Adapt = Callable[[np.ndarray, float], object]
# A way to choose meshes: given the field, it returns the function that adapts it.
Method = Callable[[mfem.GridFunction], Adapt]

START_PASSES = 3


def uniform(field: mfem.GridFunction) -> Adapt:
    return lambda velocity, horizon: False


def fit_start(field: mfem.GridFunction, initial: Function, adapt: Callable[[], object]) -> None:
    """Fit the mesh to the initial condition, which is known exactly and so is sampled anew."""
    interpolate(field, initial)
    for _ in range(START_PASSES):
        if not adapt():
            break
        interpolate(field, initial)


@dataclass(frozen=True)
class Run:
    field: mfem.GridFunction  # at the final time
    exact: Function
    elements: list[int]  # during each interval
    deepest: int

    def error(self) -> float:
        return l2_error(self.field, self.exact)


def carry(
    pulse: Pulse, method: Method, *, cells: int = 16, intervals: int = 4, order: int = 2
) -> Run:
    """Solve to T = 1, starting from `cells` per side, and adapt before each interval."""
    mesh = box(cells, periodic=True)
    field = new_field(mesh, order)
    adapt, horizon = method(field), 1 / intervals
    fit_start(field, pulse.at(0.0), lambda: adapt(pulse.velocity, horizon))
    solver = Advection(field, pulse.velocity)
    elements, deepest = [], 0
    for interval in range(intervals):
        if interval and adapt(pulse.velocity, horizon):
            solver.rebuild()
        elements.append(mesh.GetNE())
        deepest = max(deepest, int(depths(mesh).max()))
        solver.advance(horizon)
    return Run(field, pulse.at(1.0), elements, deepest)
