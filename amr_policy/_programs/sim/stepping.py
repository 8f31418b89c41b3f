"""A user's time loop around MFEM's assembled DG advection, with its work and its time counted."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import mfem.ser as mfem

from amr_policy._programs.sim.advection import Advection
from amr_policy._programs.sim.fields import interpolate, l2_error, new_field
from amr_policy._programs.sim.meshes import box
from amr_policy._programs.sim.pulses import Pulse
from amr_policy._programs.sim.scheme import Scheme

# "fit" includes making the mesh and the scheme. A call of `step` is "remesh" if it changes the
# mesh, and "wait" if not. "rebuild" is every assembly of the operator.
STAGES = ("fit", "remesh", "wait", "rebuild", "solve")


class Unchanged:
    """The `Scheme` that keeps the mesh it is given."""

    def __init__(self, field: mfem.GridFunction) -> None:
        pass

    def fit(self, project: Callable[[], object]) -> None:
        project()

    def step(self, t: float) -> bool:
        return False


@dataclass(frozen=True)
class Journey:
    field: mfem.GridFunction  # at the final time
    error: float  # L2, against the exact solution
    elements: list[int]  # during each solver step
    remeshes: list[int]  # the steps before which the mesh changed
    seconds: dict[str, float]  # of the processor, by stage
    wall_seconds: float

    def cost(self, remesh_cost: float) -> float:
        """Elements per solver step, if each remesh takes as long as `remesh_cost` steps."""
        remeshed = sum(self.elements[step] for step in self.remeshes)
        return (sum(self.elements) + remesh_cost * remeshed) / len(self.elements)


def travel(
    pulse: Pulse,
    scheme: Callable[[mfem.GridFunction], Scheme],
    *,
    cells: int,
    end: float,
    steps: int | None = None,
    told: bool = False,
) -> Journey:
    """Carry the pulse across the periodic square at order 2, from `cells` per side.

    It takes `steps` equal steps, or else the longest that are stable on each mesh. If `told`, the
    scheme's `step` is also given the velocity.
    """
    seconds, began = dict.fromkeys(STAGES, 0.0), time.perf_counter()

    @contextmanager
    def stage(name: str) -> Iterator[None]:
        start = time.process_time()
        yield
        seconds[name] += time.process_time() - start

    with stage("fit"):
        mesh = box(cells, periodic=True)
        field = new_field(mesh, 2)
        amr = scheme(field)
        amr.fit(lambda: interpolate(field, pulse.at(0.0)))
    with stage("rebuild"):
        solver = Advection(field, pulse.velocity)
    t, flow = 0.0, [pulse.velocity] if told else []
    elements: list[int] = []
    remeshes: list[int] = []
    while t < end * (1 - 1e-12):
        start = time.process_time()
        changed = bool(amr.step(t, *flow))
        seconds["remesh" if changed else "wait"] += time.process_time() - start
        if changed:
            remeshes.append(len(elements))
            with stage("rebuild"):
                solver.rebuild()
        elements.append(mesh.GetNE())
        dt = end / steps if steps else min(solver.stable_step, end - t)
        with stage("solve"):
            solver.advance(dt)
        t += dt
    wall_seconds = time.perf_counter() - began
    return Journey(field, l2_error(field, pulse.at(t)), elements, remeshes, seconds, wall_seconds)
