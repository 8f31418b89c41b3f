"""Every decision, on arrays: look at the host, estimate, anticipate, plan, and have it remesh."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from amr_policy._anticipate.flow import Flow, fit_flow
from amr_policy._anticipate.motion import Motion, read_motion
from amr_policy._anticipate.transport import sweep
from amr_policy._estimate.errors import ErrorModel
from amr_policy._estimate.protocol import Estimator, Request
from amr_policy._hosts.protocol import Host, Warn
from amr_policy._mesh.snapshot import MeshSnapshot, Snapshot, check_finite, mesh_snapshot
from amr_policy._options import Options, whole
from amr_policy._plan.allocation import Goal
from amr_policy._plan.budget import affordable, eligible, total_count
from amr_policy._plan.marking import top_k
from amr_policy._plan.passes import Outlook, Passes
from amr_policy._plan.steadiness import Steadiness, l2_error
from amr_policy._plan.trust import Trust
from amr_policy._support.clock import Clock
from amr_policy._support.interrupts import uninterrupted


@dataclass(frozen=True)
class AdaptResult:
    """What `adapt` did, summed over all ranks. It is true if the mesh changed.

    `reason` says why it stopped: "marked" (the k elements are refined), "max_elements",
    "max_depth", "tolerance", "resolved" (no error is left worth an element), "growth" (this field
    cannot tell how much finer the mesh must be: solve again) or "unreachable" (the error falls too
    slowly ever to meet the tolerance).
    """

    refined: int  # elements marked and split, without those that they forced
    coarsened: int  # families of siblings merged
    elements: int
    reason: str

    def __bool__(self) -> bool:
        return self.refined > 0 or self.coarsened > 0


class Core:
    """Every method is collective over the host's team."""

    def __init__(
        self, host: Host, estimator: Estimator, options: Options, clock: Clock, warn: Warn
    ) -> None:
        self.host, self.options, self.clock = host, options, clock
        self._estimator, self._team, self._warn = estimator, host.team, warn
        if options.remeshes_fully or options.norm != "l2":
            self._need_errors("max_elements alone, tolerance or norm", "give k or fraction")
        if options.max_depth is not None:
            host.depths(np.arange(0))  # a mesh without a tree counts them from now on
        self.reset()

    def reset(self) -> None:
        self._steadiness, self._reason = Steadiness(self.host), ""
        self._trust = Trust(self._team, self.host.dim, self.options.max_elements)

    def score(self, *ahead: Any) -> np.ndarray:
        """`ahead`, here and below, is the velocity, the horizon and the wave speed."""
        motion = self._begin("score", ahead)
        model = self._errors(self._look(motion), motion)
        return model.gain * model.unit

    def mark(self, k: Any, *ahead: Any) -> np.ndarray:
        motion = self._begin("mark", ahead)
        with self._team.together():
            k = whole("k", k, 0)
        self._team.agree(k=k)
        scores = self._errors(self._look(motion), motion).gain
        with self.clock.stage("marking"):
            return top_k(eligible(self.host, scores, k, self.options.max_depth), k, self._team)

    def adapt(self, *ahead: Any) -> AdaptResult:
        motion, options = self._begin("adapt", ahead), self.options
        snapshot = self._look(motion)
        if options.remeshes_fully:
            return self._adapt_to_goal(snapshot, motion)
        scores = self._errors(snapshot, motion).gain
        with uninterrupted(), self.host.changing(True, options.rebalance, self._warn):
            return self._balanced(self._refine_once(scores))

    def apply(self) -> bool:
        """Refine the mesh alone, once, unless the tolerance is met; whether it did."""
        model, tolerance = (
            self._errors(self._look(self._begin("Apply")), None),
            self.options.tolerance,
        )
        if tolerance and self._team.sum(model.error.sum()) * model.unit <= tolerance**2:
            return False
        with uninterrupted(), self.host.changing(False, False, self._warn):
            return bool(self._refine_once(model.gain))

    def _need_errors(self, what: str, remedy: str) -> None:
        if self._estimator.ranks_only:
            raise ValueError(
                f"policy {self._estimator.name} only ranks elements and cannot work with {what}: "
                f'{remedy}, or use the policy "default"'
            )

    def _begin(self, call: str, ahead: tuple[Any, ...] = (None, None, 0.0)) -> Motion | None:
        """Check the inputs of a call."""
        self.clock.reset()
        with self.clock.stage("snapshot"):
            self._team.agree(call=call)
            self.host.refresh()
            with self._team.together():
                motion = read_motion(self.host, *ahead)
                if motion is not None:
                    self._need_errors("a velocity", "leave out velocity and horizon")
            summary = motion and motion.summary(self.host.partitioned)
            self._team.agree(**{"velocity, horizon or wave_speed": summary})
        return motion

    def _mesh(self, paths: bool) -> MeshSnapshot:
        host, threads = self.host, self.options.threads
        with self.clock.stage("snapshot"):
            return mesh_snapshot(host.coordinates(), host.connectivity(), host.dim, threads, paths)

    def _look(self, motion: Motion | None) -> Snapshot:
        host = self.host
        with self.clock.stage("snapshot"), self._team.together():
            field = host.field()
            check_finite(field)
            depths = host.depths(np.arange(host.count())) if self._estimator.ranks_only else None
        return Snapshot(self._mesh(paths=motion is not None), field, depths)

    def _estimate(self, snapshot: Snapshot) -> ErrorModel:
        request = Request(self.options.norm, self.options.threads, self.clock)
        return self._estimator.estimate(snapshot, request)

    def _sweep(self, model: ErrorModel, flow: Flow, mesh: MeshSnapshot | None = None) -> ErrorModel:
        mesh = mesh or self._mesh(paths=True)
        with self.clock.stage("transport"):
            return sweep(model, mesh, flow, self.options.threads)

    def _outlook(self, model: ErrorModel, mesh: MeshSnapshot, motion: Motion | None) -> Outlook:
        if motion is None:
            return Outlook(model, None, None)
        with self.clock.stage("transport"):
            flow = fit_flow(mesh, motion)
        return Outlook(model, flow, self._sweep(model, flow, mesh))

    def _errors(self, snapshot: Snapshot, motion: Motion | None) -> ErrorModel:
        """Over the horizon, if there is one."""
        outlook = self._outlook(self._estimate(snapshot), snapshot.mesh, motion)
        return outlook.ahead or outlook.present

    def _refine_once(self, scores: np.ndarray) -> AdaptResult:
        host, options = self.host, self.options
        with self.clock.stage("marking"):
            count = total_count(host)
            k = min(options.how_many(count), count)
            scores = eligible(host, scores, k, options.max_depth)
            allowed = int(min(k, self._team.sum(np.count_nonzero(scores > -np.inf))))
            marks, total = affordable(host, scores, allowed, options.max_elements)
            if total:
                host.refine(marks)
        reason = "max_elements" if total < allowed else "max_depth" if total < k else "marked"
        return AdaptResult(total, 0, total_count(host), reason)

    def _adapt_to_goal(self, snapshot: Snapshot, motion: Motion | None) -> AdaptResult:
        steadiness, count = self._steadiness, total_count(self.host)
        steadiness.compare(snapshot, motion)
        if steadiness.untouched:
            return AdaptResult(0, 0, count, self._reason)
        model = self._estimate(snapshot)
        resolution = l2_error(model, snapshot.mesh, self.options.norm, self._team)
        result = self._remesh(snapshot, self._outlook(model, snapshot.mesh, motion))
        steadiness.remember(bool(result), resolution)
        self._reason = result.reason
        return result

    def _remesh(self, snapshot: Snapshot, outlook: Outlook) -> AdaptResult:
        """Coarsen and refine, to the budget or the tolerance."""
        host, options, trust = self.host, self.options, self._trust
        count, model = total_count(host), outlook.ahead or outlook.present
        goal, error = Goal(options.max_elements or 0, None), 0.0
        if options.tolerance is not None:
            error = self._team.sum(model.error.sum()) * model.unit
            if trust.hopeless(count, error, options.tolerance**2):
                return AdaptResult(0, 0, count, "unreachable")
            tolerance = options.tolerance**2 / (model.unit or 1e-300)
            rate = 2 * max(snapshot.field.order + (options.norm == "l2"), 1)
            budget = trust.budget(model, self._room(), tolerance, rate)
            goal = Goal(budget, tolerance, self._steadiness.aim)
        passes = Passes(host, goal, self._room, outlook, self._sweep)

        with uninterrupted(), self.clock.stage("marking"), host.changing(True, True, self._warn):
            if self._may_coarsen():
                passes.coarsen(self._steadiness.demand)
            reason = passes.refine()
            if reason == "max_elements" and goal.budget != options.max_elements:
                reason = "growth"
            trust.remember(count, error, reason)
            result = AdaptResult(passes.refined, passes.coarsened, total_count(host), reason)
            return self._balanced(result)

    def _room(self) -> np.ndarray:
        if self.options.max_depth is None:
            return np.full(self.host.count(), np.inf)
        return self.options.max_depth - self.host.depths(np.arange(self.host.count())) + 1e-9

    def _balanced(self, result: AdaptResult) -> AdaptResult:
        if result and self.options.rebalance:
            self.host.rebalance()
        return result

    def _may_coarsen(self) -> bool:
        with self._team.together():  # the user may have made warnings errors
            if obstacle := self.host.obstacle_to_coarsening():
                self._warn(f"refining only, without coarsening: {obstacle}")
        return not self._team.max(obstacle is not None)
