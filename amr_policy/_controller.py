"""The public face of the runtime."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from amr_policy._anticipate.flow import Flow, Motion, fit_flow
from amr_policy._anticipate.transport import sweep
from amr_policy._estimate.errors import ErrorModel, predict
from amr_policy._estimate.window.estimator import window_scores
from amr_policy._hosts.pymfem import bindings as bind
from amr_policy._hosts.pymfem import checks
from amr_policy._hosts.pymfem.coarsenable import obstacle_in_spaces, obstacle_in_tree
from amr_policy._hosts.pymfem.coefficients import read_motion
from amr_policy._hosts.pymfem.remesh import Remesher
from amr_policy._hosts.pymfem.tracking import Tracked
from amr_policy._hosts.pymfem.tree import Depths
from amr_policy._mesh.snapshot import MeshSnapshot, Snapshot
from amr_policy._options import Options, chosen_components, whole
from amr_policy._plan.allocation import Goal
from amr_policy._plan.marking import top_k
from amr_policy._plan.passes import Passes
from amr_policy._plan.steadiness import Steadiness, l2_error
from amr_policy._policy.network import load_policy
from amr_policy._support.clock import Clock
from amr_policy._support.team import team_for

# Without max_elements, one call stops at the larger of these: a multiple of the elements it found,
# and a number. An unreachable tolerance must not exhaust the memory on an extrapolation.
_MOST_GROWTH = 16, 100_000


@dataclass(frozen=True)
class AdaptResult:
    """What `adapt` did, summed over all ranks. It is true if the mesh changed.

    `reason` says why it stopped: "marked" (the k elements are refined), "max_elements",
    "max_depth", "tolerance", "resolved" (no error is left worth an element) or "growth" (the limit
    on one call without max_elements).
    """

    refined: int  # elements marked and split, without those that they forced
    coarsened: int  # families of siblings merged
    elements: int
    reason: str

    def __bool__(self) -> bool:
        return self.refined > 0 or self.coarsened > 0


class RefinementController:
    """Adapts the mesh of a PyMFEM GridFunction with a learned policy.

    Args:
        field: an H1 or L2 GridFunction. With a ParGridFunction every call is collective.
        policy: a shipped name or the path of an `.onnx` file.
        k, fraction: `adapt` refines this many, or this share of the elements, once.
            With no option at all, `fraction=0.1`.
        tolerance: `adapt` coarsens and refines to the smallest mesh whose predicted error,
            in the field's units and in `norm`, is below this.
        max_elements: a cap in any mode. Alone, `adapt` makes the best mesh within it.
        max_depth: elements of this depth are not refined.
        nc_limit: MFEM's limit on the level of hanging nodes; 0 for none.
        norm: "l2" or "h1" (the seminorm), the error that the mesh should reduce.
        components: the components of a vector field that count; by default all.
        threads: for the kernels and the network.
        comm: an mpi4py communicator whose ranks each have a serial mesh, and share k and budgets.
        rebalance: whether `adapt` rebalances a nonconforming ParMesh that it has changed.
    """

    def __init__(
        self,
        field: Any,
        policy: str | os.PathLike[str] = "default",
        *,
        k: int | None = None,
        fraction: float | None = None,
        tolerance: float | None = None,
        max_elements: int | None = None,
        max_depth: int | None = None,
        nc_limit: int = 0,
        norm: str = "l2",
        components: int | Iterable[int] | None = None,
        threads: int = 1,
        comm: Any = None,
        rebalance: bool = False,
    ) -> None:
        if not bind.is_a(field, "GridFunction"):
            raise TypeError(f"field must be a PyMFEM GridFunction, not a {type(field).__name__}")
        self._field, self._clock = field, Clock()
        self._team = team_for(field, comm)
        with self._team.together():
            self._options = options = Options(
                k, fraction, tolerance, max_elements, max_depth, nc_limit, norm, threads
            )
            self._tracked = Tracked(field)
            self._mesh = self._tracked.mesh
            checks.check_observable(field.FESpace())
            checks.check_rebalance(self._mesh, rebalance)
            self._components = chosen_components(components, field.FESpace().GetVDim())
            self._policy = self._load(policy)
            if options.remeshes_fully or norm != "l2":
                self._need_errors("max_elements alone, tolerance or norm", "give k or fraction")
        self._rebalance = rebalance
        self._depths = Depths(self._mesh)
        self._warned, self._reason = False, ""
        self._tree_checked = -1  # the mesh sequence at which the tree was last found isotropic
        self.Reset()
        if options.max_depth is not None and self._mesh.Conforming():
            self._depths.of(np.arange(0), MeshSnapshot(self._mesh, options.threads, self._team))

    def track(self, *objects: Any) -> None:
        """Have `adapt` also update these fields, spaces and forms, or a BlockVector of fields.

        Fields keep their values; forms must be assembled again.
        """
        with self._team.together():
            self._tracked.add(list(objects))

    def score(
        self, velocity: Any = None, horizon: float | None = None, *, wave_speed: float = 0.0
    ) -> np.ndarray:
        """One number per element; higher means refine sooner. Changes nothing.

        For a `features` policy it is the squared error that refining the element would remove,
        averaged over the horizon. For a `window` policy it is a logit.
        """
        scores, unit = self._scores(*self._look(velocity, horizon, wave_speed))
        return scores * unit

    def mark(
        self, k: int, velocity: Any = None, horizon: float | None = None, *, wave_speed: float = 0.0
    ) -> np.ndarray:
        """The top k elements below `max_depth`, best first; ties go to the lower index.

        Under MPI, this rank's share of the global top k. Changes nothing.
        """
        with self._team.together():
            k = whole("k", k, 0)
        snapshot, motion = self._look(velocity, horizon, wave_speed)
        scores, _ = self._scores(snapshot, motion)
        with self._clock.stage("marking"):
            return self._eligible_top(scores, k, snapshot.mesh)

    def adapt(
        self, velocity: Any = None, horizon: float | None = None, *, wave_speed: float = 0.0
    ) -> AdaptResult:
        """Remesh, and update the field and all that is tracked.

        `velocity` is a vector, an (elements, dim) array, a VectorCoefficient or a vector
        GridFunction. `horizon` is the simulated time until the next call. Give `wave_speed` if
        features also travel at that speed relative to the velocity, as sound does.
        """
        with self._team.together():
            checks.check_refinable(self._mesh)
            self._tracked.prepare()
        snapshot, motion = self._look(velocity, horizon, wave_speed)
        remesher = self._remesher(self._tracked.update)
        with self._clock.stage("marking"), self._tracked.following():
            if self._options.remeshes_fully:
                return self._adapt_to_goal(remesher, snapshot, motion)
            scores, _ = self._scores(snapshot, motion)
            result = self._refine_once(remesher, scores, snapshot.mesh)
            if result and self._rebalance:
                remesher.rebalance()
            return result

    def Apply(self, mesh: Any) -> bool:
        """Refine once, as `mfem.ThresholdRefiner` does: the caller updates spaces and fields.

        Marks k or `fraction` of the elements (by default a tenth). `max_elements`, `max_depth`
        and `tolerance` end the loop: then nothing is refined and `Stop()` is true.
        """
        with self._team.together():
            if not bind.is_a(mesh, "Mesh"):
                raise TypeError(f"Apply takes the field's Mesh, not a {type(mesh).__name__}")
            if bind.address(mesh) != bind.address(self._mesh):
                raise ValueError("Apply got another mesh than the field's: pass the field's mesh")
            checks.check_refinable(self._mesh)
        snapshot, _ = self._look(None, None, 0.0)
        tolerance = self._options.tolerance
        if tolerance is None:
            scores, met = self._scores(snapshot, None)[0], False
        else:
            model = self._estimate(snapshot)
            scores, met = model.gain, self._team.sum(model.error.sum()) * model.unit <= tolerance**2
        remesher = self._remesher(lambda: None)
        self._refined = not met and bool(self._refine_once(remesher, scores, snapshot.mesh))
        self._stopped = not self._refined
        return self._refined

    def Stop(self) -> bool:
        """Whether the last `Apply` found nothing more to refine."""
        return self._stopped

    def Refined(self) -> bool:
        """Whether the last `Apply` refined the mesh."""
        return self._refined

    def Reset(self) -> None:
        """Forget the outcome of earlier calls."""
        self._refined = self._stopped = False
        self._steadiness = Steadiness(self._team)

    def _load(self, policy: Any) -> Any:
        return load_policy(policy, self._options.threads)

    def _need_errors(self, what: str, remedy: str) -> None:
        if self._policy.kind != "features":
            raise ValueError(
                f"policy {self._policy.name} only ranks elements and cannot work with {what}: "
                f'{remedy}, or use the policy "default"'
            )

    def _remesher(self, update: Any) -> Remesher:
        return Remesher(self._mesh, self._options.nc_limit, self._team, self._clock, update)

    def _values(self) -> np.ndarray:
        values = bind.component_view(self._field)
        return values if self._components is None else values[:, self._components]

    def _look(self, velocity: Any, horizon: Any, wave_speed: Any) -> tuple[Snapshot, Motion | None]:
        """Check the inputs of a call, and read them."""
        self._clock.reset()
        with self._clock.stage("snapshot"):
            with self._team.together():
                self._tracked.check_current(everything=False)
                values = self._values()
                checks.check_finite(self._field, values)
                motion = read_motion(velocity, horizon, wave_speed, self._mesh)
                if motion is not None:
                    self._need_errors("a velocity", "leave out velocity and horizon")
            mesh = MeshSnapshot(self._mesh, self._options.threads, self._team)
            _ = mesh.frames  # collective, so outside the next block
            with self._team.together():
                checks.check_geometry(mesh)
                field = replace(mesh.read(self._field), values=values)
                _ = mesh.adjacency
            return Snapshot(mesh, field), motion

    def _estimate(self, snapshot: Snapshot) -> ErrorModel:
        options, order = self._options, self._field.FESpace().FEColl().GetOrder()
        return predict(self._policy, snapshot, order, options.norm, options.threads, self._clock)

    def _flow(self, mesh: MeshSnapshot, motion: Motion | None) -> Flow | None:
        with self._clock.stage("transport"):
            return None if motion is None else fit_flow(mesh, motion)

    def _scores(self, snapshot: Snapshot, motion: Motion | None) -> tuple[np.ndarray, float]:
        """Scores that do not depend on the user's units, and the factor that restores these."""
        mesh, threads = snapshot.mesh, self._options.threads
        if self._policy.kind != "features":
            with self._team.together():
                with self._clock.stage("snapshot"):
                    depths = self._depths.of(np.arange(mesh.count), mesh).astype(np.int64)
                return window_scores(self._policy, snapshot, depths, threads, self._clock), 1.0
        model = self._estimate(snapshot)
        if flow := self._flow(mesh, motion):
            with self._clock.stage("transport"):
                model = sweep(model, mesh, flow, threads)
        return model.gain, model.unit

    def _eligible_top(self, scores: np.ndarray, k: int, mesh: MeshSnapshot) -> np.ndarray:
        """Top k below max_depth. Sets the scores of those found too deep to -inf."""
        max_depth = self._options.max_depth
        wanted = k
        while max_depth is not None:
            candidates = top_k(scores, wanted)
            too_deep = self._depths.of(candidates, mesh) + 1 > max_depth + 1e-9
            scores[candidates[too_deep]] = -np.inf
            if len(candidates) < wanted or np.count_nonzero(~too_deep) >= k:
                break
            wanted *= 4
        return top_k(scores, k, self._team)

    def _refine_once(
        self, remesher: Remesher, scores: np.ndarray, mesh: MeshSnapshot
    ) -> AdaptResult:
        count = remesher.count()
        k = min(self._options.how_many(count), count)
        eligible = int(self._team.sum(len(self._eligible_top(scores, k, mesh))))
        marks, total = remesher.affordable(scores, eligible, self._options.max_elements)
        if total:
            remesher.refine(marks, [])
            self._depths.follow()
        reason = "max_elements" if total < eligible else "max_depth" if total < k else "marked"
        return AdaptResult(total, 0, remesher.count(), reason)

    def _adapt_to_goal(
        self, remesher: Remesher, snapshot: Snapshot, motion: Motion | None
    ) -> AdaptResult:
        options, steadiness, mesh = self._options, self._steadiness, snapshot.mesh
        count, fields = remesher.count(), list(self._tracked.fields.values())
        may_coarsen = self._may_coarsen()
        model = self._estimate(snapshot)
        steadiness.compare(snapshot, self._mesh.GetSequence(), motion)
        if steadiness.untouched:
            return AdaptResult(0, 0, count, self._reason)
        resolution = l2_error(model, snapshot, options.norm, self._team)

        budget = options.max_elements or max(_MOST_GROWTH[0] * count, _MOST_GROWTH[1])
        tolerance = options.tolerance and options.tolerance**2 / (model.unit or 1e-300)
        flow = self._flow(mesh, motion)
        limits = self._depths, options.max_depth, Goal(budget, tolerance)
        passes = Passes(remesher, *limits, mesh, model, flow, options.threads, self._clock)
        if may_coarsen:
            passes.coarsen(fields, steadiness.demand)
        reason = passes.refine()
        self._reason = "growth" if reason == "max_elements" and not options.max_elements else reason
        result = AdaptResult(passes.refined, passes.coarsened, remesher.count(), self._reason)
        if result and self._rebalance:
            remesher.rebalance()
        self._tree_checked = self._mesh.GetSequence() if may_coarsen else -1
        steadiness.remember(self._values(), self._mesh.GetSequence(), bool(result), resolution)
        return result

    def _may_coarsen(self) -> bool:
        obstacle = obstacle_in_spaces(self._mesh, list(self._tracked.spaces.values()))
        if obstacle is None and self._tree_checked != self._mesh.GetSequence():
            obstacle = obstacle_in_tree(self._mesh)
        blocked = bool(self._team.max(obstacle is not None))
        with self._team.together():  # the user may have made warnings errors
            if obstacle and not self._warned:
                warnings.warn(f"refining only, without coarsening: {obstacle}", stacklevel=4)
                self._warned = True
        return not blocked
