"""The public class. It checks the options, and passes each call on to `_core`."""

import os
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from amr_policy._core import calls, stepping
from amr_policy._core.result import AdaptResult
from amr_policy._core.setting import Core
from amr_policy._core.state import State
from amr_policy._estimate.loading import load_estimator
from amr_policy._hosts.common.adjoints import default_norm
from amr_policy._hosts.common.host import MFEMHost
from amr_policy._hosts.common.program import Program
from amr_policy._hosts.common.view import team_for
from amr_policy._hosts.pymfem.program import PyMFEMProgram
from amr_policy._options import Options
from amr_policy._restart import saving
from amr_policy._restart.log import Log, Row
from amr_policy._support.clock import Clock
from amr_policy._support.warning import WarnOnce


class RefinementController:
    """Refines and coarsens the mesh of a PyMFEM GridFunction, guided by a learned policy.

    The controller estimates each element's error from the field alone, and needs to know nothing of
    your equation. In a steady problem, solve and call `adapt` until its result is false. In a time
    loop, call `fit` once and then `step` before every time step. A remesh is one call that changes
    the mesh. It updates the field, its space and every object given to `track`. With a
    ParGridFunction or `comm`, all ranks must make the same calls, and counts are global.

    Say how much to refine with `k`, `fraction`, `tolerance` or a budget (`max_elements` or
    `max_dofs`). If you give none of them, `fraction` is 0.1. Bad input raises ValueError, TypeError
    or OSError.

    Args:
        field: The observed field, whose error the mesh is to reduce: a GridFunction or
            ComplexGridFunction in an H1, L2, ND or RT space, or a list of them on one mesh. In a
            list, each field's error is measured relative to the range of its values.
        policy: The trained networks: the name of a shipped policy, or the path of an .onnx file.
        k: Each `adapt` or `Apply` refines this many elements once, and coarsens none. It cannot be
            combined with `fraction` or `tolerance`.
        fraction: Like `k`, but as a share of the elements, above 0 and at most 1. If `tolerance` is
            given too, only `Apply` uses the fraction.
        tolerance: The error to reach, in `norm` and in the field's units. A remesh coarsens and
            refines towards the smallest mesh whose estimated error is below it.
        max_elements: A budget of elements that refinement never exceeds. Without `k`, `fraction` or
            `tolerance`, a remesh coarsens and refines towards the best mesh within the budget.
        max_dofs: Like `max_elements`, but in true degrees of freedom (true dofs) of the field's
            space, summed over a list of fields. If both budgets are given, both hold.
        min_depth: Every element is refined to at least this depth, which is the number of
            refinement levels below its root element. It may vary in space, as `weight` may.
        max_depth: No element is refined beyond this depth. It may vary in space too. By default
            there is no limit.
        weight: A factor on each element's squared error, to make some regions matter more. It and
            the two depths can each be a number, a dict by element attribute, a Coefficient, a
            scalar GridFunction, or a function that maps element centres of shape (n, dim) to n
            values. Only the weight can also be an array or Vector with one value per element.
        norm: The norm of the error: "l2" for the field's values, or "h1" for its gradient (its curl
            in ND, its divergence in RT). The default is "l2". With an `adjoint` it is "h1", unless
            every field is in an L2 space; for a second-order equation in such a space, give "h1"
            yourself, or the error of the output is far underestimated.
        components: The index, or list of indices, of the components of a vector field whose error
            counts. For a list of fields, give one such entry (or None) per field. By default all
            components count.
        adjoint: Your solution of the adjoint problem for one output (a quantity of interest), as a
            field on the same mesh. For a list of fields, give a list with one adjoint for each. The
            mesh is then adapted for that output, and `tolerance` and the estimated errors refer to
            the output. Every remesh updates the adjoint too.
        max_order: Turns on hp-refinement: each element's polynomial order may change too, between 1
            and this. The field's own space becomes a variable-order space, in place. It needs an H1
            or L2 space on a serial mesh, and does not work with `step` or `Apply`.
        anisotropic: Whether quadrilaterals and hexahedra may be refined along only some of their
            axes. `min_depth` and `max_depth` then apply to each axis.
        nc_limit: The largest level of hanging nodes, as in `Mesh.GeneralRefinement`. 0 means no
            limit.
        remesh_cost: How many time steps take as long as one remesh and the reassembly of your
            operators. The higher it is, the less often `step` remeshes. With "auto" it is measured
            by the clock during the run, so two runs may then differ.
        interval: A fixed simulated time between the remeshes of `step`. By default `step` chooses
            when to remesh.
        end: The simulated time at which the run ends, so that `step` does not refine for later
            times. While spreading features are still small, it then uses only a part of the budget.
        log: The path of a CSV file that gets one row per remesh, or "-" for standard output.
            `amr-policy plot` draws it.
        threads: The number of threads that estimate the errors.
        comm: An mpi4py communicator whose ranks each have a serial mesh of their own. `k`, the
            budget and the tolerance then apply to all these meshes together. A ParMesh needs none.
        rebalance: Whether a remesh ends by rebalancing the mesh, which must be a nonconforming
            ParMesh.
    """

    _program: Program = PyMFEMProgram()

    def __init__(
        self,
        field: Any,
        policy: str | os.PathLike[str] = "default",
        *,
        k: int | None = None,
        fraction: float | None = None,
        tolerance: float | None = None,
        max_elements: int | None = None,
        max_depth: Any = None,
        nc_limit: int = 0,
        norm: str | None = None,
        components: int | Iterable[int] | None = None,
        threads: int = 1,
        comm: Any = None,
        rebalance: bool = False,
        weight: Any = None,
        min_depth: Any = 0,
        anisotropic: bool = False,
        interval: float | None = None,
        remesh_cost: float | str = 40,
        adjoint: Any = None,
        max_dofs: int | None = None,
        max_order: int | None = None,
        end: float | None = None,
        log: str | os.PathLike[str] | None = None,
    ) -> None:
        team, clock = team_for(self._program, field, comm), Clock()
        team.agree(call="RefinementController")
        with team.together():
            options = Options(
                k=k,
                fraction=fraction,
                tolerance=tolerance,
                max_elements=max_elements,
                max_depth=max_depth,
                nc_limit=nc_limit,
                norm=default_norm(self._program, field, adjoint) if norm is None else norm,
                threads=threads,
                rebalance=rebalance,
                weight=weight,
                min_depth=min_depth,
                anisotropic=anisotropic,
                interval=interval,
                remesh_cost=remesh_cost,
                max_dofs=max_dofs,
                max_order=max_order,
                end=end,
                has_adjoint=adjoint is not None,
            )
            self._host = MFEMHost(self._program, field, components, options, team, clock, adjoint)
            estimator, identity = load_estimator(policy, options.threads)
        self._settings = options.summary() | self._host.summary()
        team.agree(**self._settings, policy=identity, log=log is not None)
        warn = WarnOnce(self._program.warn)
        self._core = Core.of(self._host, estimator, options, clock, warn)
        with team.together():
            self._log = None if log is None else Log(log, team.rank == 0, warn)
        self._state = State()

    def track(self, *objects: Any, true_dofs_of: Any = None) -> None:
        """Have every remesh update these objects too.

        Args:
            objects: GridFunctions, QuadratureFunctions, FiniteElementSpaces, forms, or a
                BlockVector that holds fields. Fields and QuadratureFunctions are transferred to the
                new mesh. Forms are resized, and you must assemble them again.
            true_dofs_of: A field or a list of fields, if the one object is a Vector of their true
                dofs, such as the state of an ODE solver. The controller then sets the fields from
                the Vector before it reads them, and the Vector from the fields after a remesh.
        """
        self._host.track(list(objects), true_dofs_of)

    def fit(self, project: Callable[[], object]) -> AdaptResult:
        """Adapt the mesh to the initial condition of a time loop.

        It calls `project` and remeshes in turn until the mesh stops changing, and ends with
        `project`. The fine region is a little wider than the features, to allow for the first time
        steps. It needs a budget or a `tolerance`.

        Args:
            project: A function without arguments that sets the fields on the current mesh, such as
                `lambda: u.ProjectCoefficient(initial)`.

        Returns:
            An AdaptResult, with `refined` and `coarsened` summed over all the remeshes.
        """
        return self._run("fit", stepping.fit, project)

    def step(self, t: float, velocity: Any = None, *, wave_speed: float = 0.0) -> AdaptResult:
        """Remesh if that is worth its cost. Call it before every time step.

        It refines where the features (fronts, peaks, shocks) will be until the next remesh. Unless
        you give `velocity` or `wave_speed`, it infers their motion from how the field changes. It
        needs a budget or a `tolerance`.

        Args:
            t: The simulated time of the field's current values.
            velocity: The velocity that carries the features, as for `adapt`.
            wave_speed: The speed at which they also spread in all directions, as for `adapt`.

        Returns:
            An AdaptResult. If it is true, the mesh has changed: reassemble your operators, and call
                `Init` on your ODE solver again.
        """
        return self._run("step", stepping.step, t, velocity, wave_speed)

    def errors(self) -> np.ndarray:
        """Return an array of each element's estimated error, without changing anything.

        The errors are in `norm` and include `weight`. The root of the sum of their squares is the
        error of the whole mesh. With an adjoint they are the elements' contributions to the error
        of the output, which is their plain sum. Under MPI, each rank gets those of its own
        elements.
        """
        return calls.errors(self._core)

    def score(
        self, velocity: Any = None, horizon: float | None = None, *, wave_speed: float = 0.0
    ) -> np.ndarray:
        """Return an array of what refining each element would gain, without changing anything.

        The gain is the squared error that the refinement would remove, averaged over `horizon`.
        With an adjoint it is the error of the output that it would remove. The paper's `window`
        policies return logits, which only rank the elements. The arguments are those of `adapt`.
        """
        return calls.score(self._core, (velocity, horizon, wave_speed))

    def mark(
        self, k: int, velocity: Any = None, horizon: float | None = None, *, wave_speed: float = 0.0
    ) -> np.ndarray:
        """Return the indices of the `k` best elements to refine, without changing anything.

        The best comes first, ties go to the lower index, and elements at `max_depth` are left out.
        Under MPI, `k` is global and each rank gets those that it owns. The other arguments are
        those of `adapt`.
        """
        return calls.mark(self._core, k, (velocity, horizon, wave_speed))

    def adapt(
        self, velocity: Any = None, horizon: float | None = None, *, wave_speed: float = 0.0
    ) -> AdaptResult:
        """Remesh now, and update the field, its space and all tracked objects.

        With `k` or `fraction` it refines once. With a `tolerance`, or with only a budget, it both
        coarsens and refines. Without arguments it adapts the mesh to the field as it is now; with
        them, also to where the features of the field are going.

        Args:
            velocity: The velocity that carries the features: one vector, an array with a row per
                element, a VectorCoefficient or a vector GridFunction.
            horizon: The simulated time until your next call. Give it together with `velocity` or
                `wave_speed`.
            wave_speed: The speed at which features also spread in all directions, relative to
                `velocity`, as sound does.

        Returns:
            An AdaptResult, which is true if the mesh has changed.
        """
        return self._run("adapt", calls.adapt, (velocity, horizon, wave_speed))

    def Apply(self, mesh: Any) -> bool:
        """Refine once, as `mfem.ThresholdRefiner.Apply` does, and return whether it refined.

        It refines `k` elements or a `fraction` of them, by default a tenth. You must then call
        `Update` on your spaces and fields. Once the budget, `max_depth` or `tolerance` is reached,
        it refines nothing and `Stop()` is true.

        Args:
            mesh: The mesh of the observed field.
        """
        self._host.check_same(mesh)
        return bool(self._run("Apply", calls.apply))

    def Stop(self) -> bool:
        """Whether the last `Apply` found nothing more to refine."""
        return self._state.applied is False

    def Refined(self) -> bool:
        """Whether the last `Apply` refined the mesh."""
        return self._state.applied is True

    def Reset(self) -> None:
        """Discard what earlier calls have recorded, so that the controller acts like a new one.

        That includes the inferred motion and the time of the next remesh. The options and the
        tracked objects stay.
        """
        self._core.team.agree(call="Reset")
        self._state = State(calls=self._state.calls)

    def save(self, path: str | os.PathLike[str] | BinaryIO) -> None:
        """Write the controller's state for a restart. This does not affect the run.

        Save the mesh and the fields yourself, at the same point of the run and with 17 digits. The
        exception is a tracked variable-order space, which MFEM's own files cannot hold: its orders
        and the values of its tracked fields are in this file.

        Args:
            path: A path, or a file opened in binary mode. Under MPI, give all ranks the same path
                or each rank its own.
        """
        mark = self._log.mark() if self._log else None
        saving.save(self._core, self._state, self._settings, mark, path)

    def load(self, path: str | os.PathLike[str] | BinaryIO) -> None:
        """Restore the state that `save` wrote, to continue that run.

        First load the mesh and the fields that were saved with it, make a controller with the same
        options, and track the same objects. The budget and `end` may differ.

        With `max_order` or a variable-order space, read only the mesh, make the space at its base
        order, and track its fields in the same order as before. `load` then sets the orders and the
        values of those fields. A space that already has the saved orders is left as it is.

        Args:
            path: A path, or a file opened in binary mode.
        """
        self._state, mark = saving.load(self._core, self._settings, path)
        if self._log:
            with self._core.team.together():
                self._log.resume(mark)

    def _run(self, name: str, call: Callable[..., stepping.Outcome], *given: Any) -> AdaptResult:
        """Run a call that may remesh, keep the state that it returns, and write the log."""
        began, number = time.perf_counter(), self._state.calls
        result, self._state = call(self._core, self._state, *given)
        if self._log:
            self._state = replace(self._state, calls=number + (name != "fit"))
            self._log.begin()
            if result:
                t = float(given[0]) if name == "step" else None
                row = Row.of(name, number, t, result, self._state, time.perf_counter() - began)
                with self._core.team.together():
                    self._log.add(row)
        return result
