"""Every decision, on arrays: look at the host, estimate, anticipate, plan, and have it remesh."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from amr_policy._anticipate.flow import fit_flow
from amr_policy._anticipate.motion import Motion, read_motion
from amr_policy._anticipate.transport import Carrier, sweep
from amr_policy._estimate.combining import Estimate, Look, estimate_all, ranges
from amr_policy._estimate.errors import ErrorModel
from amr_policy._estimate.protocol import Estimator, Request
from amr_policy._hosts.protocol import Host, Warn
from amr_policy._mesh.frames import Frames, element_frames
from amr_policy._mesh.snapshot import MeshSnapshot, check_finite, mesh_snapshot
from amr_policy._options import Options, whole
from amr_policy._plan.allocation import Goal, Plan
from amr_policy._plan.budget import affordable, eligible, split, splits_for, total_count
from amr_policy._plan.directions import Directions
from amr_policy._plan.marking import top_k
from amr_policy._plan.passes import Outlook, Passes
from amr_policy._plan.regions import Regions
from amr_policy._plan.steadiness import Steadiness
from amr_policy._plan.trust import Trust
from amr_policy._support.clock import Clock
from amr_policy._support.heap import return_free_memory
from amr_policy._support.interrupts import uninterrupted


@dataclass(frozen=True)
class AdaptResult:
    """What a call did, summed over all ranks. It is true if the mesh changed.

    `reason` says why it stopped: "marked" (the k elements are refined), "max_elements",
    "max_depth", "min_depth" (which the budget cannot pay for), "tolerance", "resolved" (no error
    is left worth an element), "growth" (this field cannot tell how much finer the mesh must be:
    solve again), "unreachable" (the error falls too slowly ever to meet the tolerance) or "waiting"
    (`step` did not try to remesh).
    """

    refined: int  # elements marked and split, without those that they forced
    coarsened: int  # families of siblings merged
    elements: int
    reason: str
    smallest: float = field(default=np.nan, compare=False)  # the least volume^(1/dim), or side

    def __bool__(self) -> bool:
        return self.refined > 0 or self.coarsened > 0


class Core:
    """Every method is collective over the host's team."""

    def __init__(
        self, host: Host, estimator: Estimator, options: Options, clock: Clock, warn: Warn
    ) -> None:
        self.host, self.options, self.clock = host, options, clock
        self.estimator, self._team, self._warn = estimator, host.team, warn
        if options.remeshes_fully or options.norm != "l2":
            self._need_errors("max_elements alone, tolerance or norm", "give k or fraction")
        if options.weight is not None or host.relative:
            self._need_errors("a weight or several fields", "leave those out")
        self.regions = Regions(host, options)
        self.regions.check()
        self.regions.weight()
        self.regions.by_axis = options.anisotropic and self._can_choose_axes()
        if self.regions.limits_depth:
            host.depths(np.arange(0))  # a mesh without a tree counts them from now on
        self.reset()

    def reset(self) -> None:
        self._steadiness, self._reason = Steadiness(self.host), ""
        self._trust = Trust(self._team, self.host.dim, self.options.max_elements)
        self.expected = 0.0  # the squared error that the last remesh foresaw

    def score(self, *ahead: Any) -> np.ndarray:
        """`ahead`, here and below, is the velocity, the horizon and the wave speed."""
        model = self._errors(self.begin("score", ahead)).whole()
        return model.gain * model.unit

    def mark(self, k: Any, *ahead: Any) -> np.ndarray:
        motion = self.begin("mark", ahead)
        with self._team.together():
            k = whole("k", k, 0)
        self._team.agree(k=k)
        scores = self._errors(motion).whole().gain
        with self.clock.stage("marking"):
            return top_k(eligible(self.regions, scores, k), k, self._team)

    def adapt(self, *ahead: Any) -> AdaptResult:
        motion = self.begin("adapt", ahead)
        if self.options.remeshes_fully:
            look = self.look(paths=motion is not None)
            estimate = self.estimate(look, resolve=True)
            return self.remesh(look, estimate, self.flow(look.mesh, motion), motion)
        scores = self._errors(motion).gain
        with uninterrupted(), self.host.changing(True, self.options.rebalance, self._warn):
            refined, reason = self._refine_once(scores)
            self._balance(refined)
        return self.result(refined, 0, reason)

    def apply(self) -> bool:
        """Refine the mesh alone, once, unless the tolerance is met; whether it did."""
        model, tolerance = self._errors(self.begin("Apply")), self.options.tolerance
        scores = model.gain
        if tolerance and self.total(model) <= tolerance**2:
            scores = np.full_like(scores, -np.inf)  # min_depth may still ask for some
        with uninterrupted(), self.host.changing(False, False, self._warn):
            return self._refine_once(scores)[0] > 0

    def begin(self, call: str, ahead: tuple[Any, ...] = (None, None, 0.0)) -> Motion | None:
        """Check the inputs of a call."""
        self.clock.reset()
        with self.clock.stage("snapshot"):
            self._team.agree(call=call)
            self.host.refresh()
            self.regions.check()
            with self._team.together():
                motion = read_motion(self.host, *ahead)
                if motion is not None:
                    self._need_errors("a velocity", "leave out velocity and horizon")
            summary = motion and motion.summary(self.host.partitioned)
            self._team.agree(**{"velocity, horizon or wave_speed": summary})
        return motion

    def look(self, paths: bool) -> Look:
        """With `paths`, errors can be carried over the mesh."""
        host, mesh = self.host, self._mesh(paths or self.regions.by_axis)
        with self.clock.stage("snapshot"):
            with self._team.together():
                fields = host.fields()
                for observed in fields:
                    check_finite(observed.function)
            depths = host.depths(np.arange(mesh.count)) if self.estimator.ranks_only else None
            return Look(mesh, fields, ranges(fields, self._team) if host.relative else None, depths)

    def estimate(self, look: Look, resolve: bool) -> Estimate:
        """The later levels are left out if the mesh will be neither swept nor `resolve`d."""
        options, later = self.options, resolve or look.mesh.across is not None
        request = Request(options.norm, options.threads, self.clock, self.regions.by_axis, later)
        estimate = estimate_all(self.estimator, look, request, resolve)
        if look.mesh.across is not None:
            return_free_memory(look.mesh.count)
        return estimate

    def flow(self, mesh: MeshSnapshot, motion: Motion | None) -> Carrier | None:
        if motion is None:
            return None
        with self.clock.stage("transport"):
            return fit_flow(mesh, motion)

    def outlook(self, model: ErrorModel, mesh: MeshSnapshot, flow: Carrier | None) -> Outlook:
        return Outlook(
            model,
            flow,
            None if flow is None else self._sweep(model, flow, mesh),
            self.regions.weight(),
        )

    def total(self, model: ErrorModel) -> float:
        """The squared error of the whole mesh."""
        return float(self._team.sum(model.error.sum()) * model.unit)

    def volumes(self) -> np.ndarray:
        return self._frames().volume

    def result(self, refined: int, coarsened: int, reason: str) -> AdaptResult:
        with self.clock.stage("snapshot"):
            frames = self._frames()
            smallest = frames.volume.min(initial=np.inf) ** (1 / self.host.dim)
            if self.regions.by_axis:
                sides = np.linalg.norm(frames.edges()[~self.regions.tied()], axis=2)
                smallest = sides.min(initial=smallest)
            smallest = float(-self._team.max(-smallest))
        return AdaptResult(refined, coarsened, total_count(self.host), reason, smallest)

    def remesh(
        self, look: Look, estimate: Estimate, flow: Carrier | None, motion: Motion | None
    ) -> AdaptResult:
        """Coarsen and refine, to the budget or the tolerance. `motion` is what the user gave."""
        host, steadiness = self.host, self._steadiness
        steadiness.compare(look, motion, anticipating=flow is not None)
        if steadiness.untouched and not self.regions.varies:
            return self.result(0, 0, self._reason)
        outlook = self.outlook(estimate.model, look.mesh, flow)
        count, self.expected = total_count(host), self.total(outlook.errors())
        goal, error = self._goal(outlook.errors(), estimate.rate), self.expected
        if goal is None:
            return self.result(0, 0, "unreachable")
        passes = Passes(host, goal, self.regions, outlook, self._sweep)
        with uninterrupted(), self.clock.stage("marking"), host.changing(True, True, self._warn):
            if self._may_coarsen():
                passes.coarsen(steadiness.demand)
            reason = passes.refine()
            if reason == "max_elements" and goal.budget != self.options.max_elements:
                reason = "growth"
            self._reason, self.expected = reason, passes.error * estimate.model.unit
            self._balance(passes.refined + passes.coarsened)
        self._trust.remember(count, error, reason)
        steadiness.remember(passes.refined + passes.coarsened > 0, estimate.resolution)
        self._caution(reason)
        return self.result(passes.refined, passes.coarsened, reason)

    def propose(self, look: Look, model: ErrorModel, flow: Carrier) -> Plan:
        """What a `remesh` to the budget would come to. It changes nothing."""
        outlook, goal = (
            self.outlook(model, look.mesh, flow),
            Goal(self.options.max_elements or 0, None),
        )
        return Passes(self.host, goal, self.regions, outlook, self._sweep).propose()

    def _need_errors(self, what: str, remedy: str) -> None:
        if self.estimator.ranks_only:
            raise ValueError(
                f"policy {self.estimator.name} only ranks elements and cannot work with {what}: "
                f'{remedy}, or use the policy "default"'
            )

    def _can_choose_axes(self) -> bool:
        """Whether the mesh has quads or hexes, or else an error if they must be split whole."""
        host = self.host
        if getattr(self.estimator, "axes", None) is None:
            raise ValueError(
                f"policy {self.estimator.name} cannot choose the direction of a split: leave out "
                'anisotropic, or use the policy "default" or one fine-tuned from it'
            )
        with self._team.together():
            boxes = bool(host.coordinates().boxes().any())
            if boxes and (obstacle := host.obstacle_to_anisotropy()):
                raise ValueError(f"{obstacle}: leave out anisotropic")
        return bool(self._team.max(boxes))

    def _frames(self) -> Frames:
        return element_frames(self.host.coordinates(), self.host.dim, self.host.count(), 1)

    def _mesh(self, paths: bool) -> MeshSnapshot:
        host, threads = self.host, self.options.threads
        with self.clock.stage("snapshot"):
            mesh = mesh_snapshot(host.coordinates(), host.connectivity(), host.dim, threads, paths)
            return_free_memory(mesh.count)
        return mesh

    def _sweep(
        self, model: ErrorModel, flow: Carrier, mesh: MeshSnapshot | None = None
    ) -> ErrorModel:
        mesh = mesh or self._mesh(paths=True)
        with self.clock.stage("transport"):
            return sweep(model, mesh, flow, self.options.threads)

    def _errors(self, motion: Motion | None) -> ErrorModel:
        """Over the horizon, if there is one."""
        look = self.look(paths=motion is not None)
        model = self.estimate(look, resolve=False).model
        return self.outlook(model, look.mesh, self.flow(look.mesh, motion)).errors()

    def _refine_once(self, scores: np.ndarray) -> tuple[int, str]:
        host, options = self.host, self.options
        with self.clock.stage("marking"):
            count = total_count(host)
            k = min(options.how_many(count), count)
            directions = splits = None
            if scores.ndim == 2:
                directions = Directions.of(scores, self.regions.room(), self.regions.tied())
                scores = directions.prices()
            scores = eligible(self.regions, scores, k)
            counts = [np.count_nonzero(scores > -np.inf), np.count_nonzero(scores == np.inf)]
            allowed, owed = np.minimum(self._team.sum(np.array(counts)), k)
            if directions is not None:
                splits = splits_for(self.regions, directions, scores, k, self._team)
            marks, total = affordable(host, scores, int(allowed), options.max_elements, splits)
            if total:
                split(host, marks, splits)
        if total < allowed:
            return total, self._caution("min_depth" if total < owed else "max_elements")
        return total, "max_depth" if total < k else "marked"

    def _goal(self, model: ErrorModel, rate: int) -> Goal | None:
        """None if the tolerance is out of all reach."""
        options, trust = self.options, self._trust
        if options.tolerance is None:
            final = self.regions.by_axis and self.host.dim == 3  # no split can be taken back
            most = 2 * total_count(self.host) + 7 if final else np.inf
            return Goal(int(min(options.max_elements or 0, most)), None, cap=options.max_elements)
        if trust.hopeless(total_count(self.host), self.expected, options.tolerance**2):
            return None
        tolerance = options.tolerance**2 / (model.unit or 1e-300)
        budget = trust.budget(model, self.regions, tolerance, rate)
        return Goal(budget, tolerance, self._steadiness.aim, options.max_elements)

    def _balance(self, changes: int) -> None:
        if changes and self.options.rebalance:
            self.host.rebalance()

    def _caution(self, reason: str) -> str:
        if reason == "min_depth":
            self._warn(
                f"max_elements={self.options.max_elements} is too small for min_depth, so some "
                "elements stay coarser: raise the one or lower the other"
            )
        return reason

    def _may_coarsen(self) -> bool:
        with self._team.together():  # the user may have made warnings errors
            if obstacle := self.host.obstacle_to_coarsening():
                self._warn(f"refining only, without coarsening: {obstacle}")
        return not self._team.max(obstacle is not None)
