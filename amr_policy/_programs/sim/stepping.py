"""The time loop of the demo, the studies and training, with its work and its time counted."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

import mfem.ser as mfem
import numpy as np

from amr_policy._programs.sim.advection import Advection
from amr_policy._programs.sim.fields import Function, interpolate, l2_error, new_field
from amr_policy._programs.sim.meshes import box, depths
from amr_policy._programs.sim.pulses import Pulse
from amr_policy._programs.sim.scheme import MakeScheme

# "fit" includes making the scheme. A call of `step` is "remesh" if it changes the mesh, and "wait"
# if not. "rebuild" is every assembly of the operator.
STAGES = ("fit", "remesh", "wait", "rebuild", "solve")


class Solver(Protocol):
    """It steps a field in place, and is made ready for the mesh that the field has then."""

    def rebuild(self) -> None:
        """Called after every remesh."""

    def step(self, t: float, dt: float) -> None: ...


AnySolver = TypeVar("AnySolver", bound=Solver)


@dataclass(frozen=True)
class Journey:
    field: mfem.GridFunction  # at the final time
    elements: list[int]  # during each solver step
    remeshes: list[int]  # the steps before which the mesh changed
    deepest: int
    seconds: dict[str, float]  # of the processor, by stage
    wall_seconds: float
    error: float = np.nan  # L2, if the true solution is known

    def cost(self, remesh_cost: float, steps: int | None = None) -> float:
        """Elements per solver step, if each remesh takes as long as `remesh_cost` steps.

        With `steps`, it is the cost of a run that had ended after so many.
        """
        work = np.array(self.elements, float)
        work[self.remeshes] *= 1 + remesh_cost
        return float(work[:steps].mean())


def march(
    field: mfem.GridFunction,
    initial: Function,
    make_scheme: MakeScheme,
    make_solver: Callable[[mfem.GridFunction], AnySolver],
    end: float,
    steps: int | Callable[[AnySolver], float],
    *,
    velocity: np.ndarray | None = None,
    after_step: Callable[[int], object] | None = None,
) -> Journey:
    """Fit the mesh to `initial` and solve until `end`. The scheme may remesh before each step.

    `steps` is a number of equal steps, or gives the solver's longest step on the present mesh. The
    scheme's `step` is told the `velocity`, if any. `after_step` gets the number of steps done.
    """
    mesh, flow = field.FESpace().GetMesh(), [] if velocity is None else [velocity]
    seconds, began = dict.fromkeys(STAGES, 0.0), time.perf_counter()

    @contextmanager
    def stage(name: str) -> Iterator[None]:
        start = time.process_time()
        yield
        seconds[name] += time.process_time() - start

    with stage("fit"):
        scheme = make_scheme(field)
        scheme.fit(lambda: interpolate(field, initial))
    with stage("rebuild"):
        solver = make_solver(field)
    t, deepest = 0.0, int(depths(mesh).max())
    elements: list[int] = []
    remeshes: list[int] = []
    while t < end * (1 - 1e-12):
        with warnings.catch_warnings():  # costs are counted here, whatever the clock says of them
            warnings.filterwarnings("ignore", "remesh_cost is")
            start = time.process_time()
            changed = bool(scheme.step(t, *flow))
            seconds["remesh" if changed else "wait"] += time.process_time() - start
        if changed:
            remeshes.append(len(elements))
            deepest = max(deepest, int(depths(mesh).max()))
            with stage("rebuild"):
                solver.rebuild()
        elements.append(mesh.GetNE())
        dt = min(steps(solver), end - t) if callable(steps) else end / steps
        with stage("solve"):
            solver.step(t, dt)
        t = t + dt if callable(steps) else len(elements) * dt
        if after_step:
            after_step(len(elements))
    if not np.isfinite(field.GetDataArray()).all():
        raise FloatingPointError("the solution is not finite at the final time")
    return Journey(field, elements, remeshes, deepest, seconds, time.perf_counter() - began)


def travel(
    pulse: Pulse,
    scheme: MakeScheme,
    *,
    cells: int,
    end: float,
    steps: int | None = None,
    told: bool = False,
) -> Journey:
    """Carry the pulse across the periodic square by assembled DG of order 2, from `cells` per side.

    It takes `steps` equal steps, or else the longest that are stable on each mesh. If `told`, the
    scheme's `step` is also given the velocity.
    """

    def solver(field: mfem.GridFunction) -> Advection:
        return Advection(field, pulse.velocity)

    field, velocity = new_field(box(cells, periodic=True), 2), pulse.velocity if told else None
    pace = steps or (lambda advection: advection.stable_step)
    journey = march(field, pulse.at(0.0), scheme, solver, end, pace, velocity=velocity)
    return replace(journey, error=l2_error(field, pulse.at(end)))
