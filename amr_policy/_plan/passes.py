"""One `adapt` to a budget or a tolerance: coarsening passes, then refining passes.

The estimator looks at the field once, because a field that was only interpolated tells nothing new.
Its predictions follow the elements through every pass, and are swept anew over each finer mesh.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from amr_policy._anticipate.transport import Carrier
from amr_policy._estimate.errors import ErrorModel, rounded
from amr_policy._hosts.protocol import Host
from amr_policy._mesh.families import Families, Merge
from amr_policy._mesh.frames import element_frames
from amr_policy._plan.allocation import Goal, Merges, Plan, plan
from amr_policy._plan.budget import affordable, split, total_count
from amr_policy._plan.directions import Directions, joined_axes
from amr_policy._plan.marking import top_k
from amr_policy._plan.regions import Regions

# A pass costs the same however little it does. After the first of its kind, one that would move
# less than this share of the elements and of the squared error is left out.
_WORTHWHILE = 0.01
_MOST_PASSES = 40  # of each kind


@dataclass(frozen=True)
class Outlook:
    """All that follows the elements through the passes."""

    present: ErrorModel
    flow: Carrier | None
    ahead: ErrorModel | None  # over the horizon; None until it has been swept over this mesh
    weight: np.ndarray | None  # it belongs to the place, so it comes after the sweep

    def errors(self) -> ErrorModel:
        """Those that count."""
        model = self.ahead or self.present
        return model if self.weight is None else model.mapped(lambda column: column * self.weight)


class Passes:
    """Collective. `sweep` carries errors along a flow, over the host's mesh as it then is."""

    def __init__(
        self,
        host: Host,
        goal: Goal,
        regions: Regions,
        outlook: Outlook,
        sweep: Callable[[ErrorModel, Carrier], ErrorModel],
    ) -> None:
        self._host, self._goal, self._regions = host, goal, regions
        self._outlook, self._sweep = outlook, sweep
        self._added = 1 if regions.by_axis else 2**host.dim - 1  # by one split, at least
        self.refined = self.coarsened = 0
        self.error = 0.0  # the total squared error foreseen for the mesh that they leave

    def coarsen(self, demand: float) -> None:
        """Merge families, if the whole plan cuts the error or the elements to `demand`."""
        host, goal = self._host, self._goal
        if (owed := self._regions.owed()) is not None:  # make room for what min_depth will add
            halvings = owed.sum(axis=0) if owed.ndim == 2 else host.dim * owed
            need = host.team.sum((2.0**halvings - 1).sum())
            goal = replace(goal, budget=goal.budget - int(need))
        for number in range(_MOST_PASSES):
            families, ours, merges = self._mergeable()
            proposal = self._plan(self._ahead(), self._regions.room(), merges, goal)
            count = total_count(host)
            if proposal.merges == 0:
                return
            if count <= goal.budget:
                promise = min(proposal.final_error / (proposal.error or 1.0), 1.0)
                if goal.tolerance is not None or proposal.error == 0:
                    promise = min(promise, proposal.final_elements / count)
                if number == 0 and promise > demand:
                    return
                if number > 0 and proposal.merges * self._added < _WORTHWHILE * count:
                    return
            price = rounded(merges.loss / (merges.size - 1))
            if not self._merge(families, ours[top_k(-price, proposal.merges, host.team)]):
                return
            if count <= goal.budget and proposal.later_freed < _WORTHWHILE * count:
                return

    def refine(self) -> str:
        """Split elements until the goal is reached, and return why that ended."""
        host, goal = self._host, self._goal
        self.error = float(host.team.sum(self._ahead().error.sum()))
        if not self._reach_min_depth():
            return "min_depth"
        for number in range(_MOST_PASSES):
            count = total_count(host)
            full = goal.budget - count < self._added
            if full and goal.tolerance is None:
                return "max_elements"
            room, ahead = self._regions.room(), self._ahead()
            proposal = self._plan(ahead, room, None, goal)
            self.error = proposal.error
            if goal.tolerance is not None and proposal.enough and count <= goal.budget:
                return "tolerance" if proposal.error <= goal.tolerance else "max_depth"
            if full:
                return "max_elements"
            if proposal.splits == 0:
                held = host.team.sum(ahead.gain[room < 1].sum())
                return "max_depth" if held > 0 else "resolved"
            fills_budget = proposal.final_elements > goal.budget - 1
            if number and fills_budget and self._slight(proposal, count):
                return "max_elements"
            if ahead.by_axis:
                directions = Directions.of(ahead.gain, room, self._regions.tied())
                scores, splits = directions.prices(), directions.splits(proposal.price)
            else:
                scores, splits = np.where(room >= 1, ahead.gain, -np.inf), None
            marks, total = affordable(host, scores, proposal.splits, goal.budget, splits)
            if total == 0:
                return "max_elements"
            self._split(marks, splits, number)
            self.error, self.refined = proposal.final_error, self.refined + total
        return "max_elements"

    def propose(self) -> Plan:
        """What the passes would come to. It changes nothing."""
        merges = self._mergeable()[2]
        return self._plan(self._ahead(), self._regions.room(), merges, self._goal)

    def _plan(self, model: ErrorModel, room: np.ndarray, merges: Merges | None, goal: Goal) -> Plan:
        tied = self._regions.tied() if model.by_axis else None
        return plan(model, room, merges, self._host.dim, goal, self._host.team, tied)

    def _mergeable(self) -> tuple[Families, np.ndarray, Merges]:
        """All families; those that this rank may merge; and what that would cost."""
        host, ahead, joined = self._host, self._ahead(), None
        families = host.families()
        if ahead.by_axis:
            frames = element_frames(host.coordinates(), host.dim, host.count(), 1)
            joined = joined_axes(families, frames)
            ahead = ahead.mapped(lambda column: column * joined).whole()
        levels = self._regions.spare_levels(families, joined)
        ours = np.flatnonzero(families.ours & families.allowed & (levels > 0))
        together = ahead.mapped(lambda column: families.reduce(column)[ours])
        _, growth, _, later = together.factors()
        rise = growth * (later - 1) / (growth - 1)
        return families, ours, Merges(families.size[ours], together.loss, rise, levels[ours])

    def _reach_min_depth(self) -> bool:
        host, goal = self._host, self._goal
        while (owed := self._regions.owed()) is not None:
            errors, owing, splits = self._outlook.errors(), np.atleast_2d(owed).any(axis=0), None
            wanted = int(host.team.sum(np.count_nonzero(owing)))
            if wanted == 0:
                break
            if errors.by_axis:
                splits = Directions(errors.gain, self._regions.tied()).halving(owed > 0)
            scores = np.where(owing, errors.whole().gain, -np.inf)
            marks, total = affordable(host, scores, wanted, goal.cap, splits)
            if total == 0:
                return False
            self._split(marks, splits, 0)
            self.refined += total
        return True

    def _halvings(self) -> np.ndarray | None:
        regions = self._regions
        return regions.depths(np.arange(self._host.count())) if regions.by_axis else None

    def _ahead(self) -> ErrorModel:
        outlook = self._outlook
        if outlook.flow is not None and outlook.ahead is None:
            self._outlook = replace(outlook, ahead=self._sweep(outlook.present, outlook.flow))
        return self._outlook.errors()

    def _slight(self, proposal: Plan, count: int) -> bool:
        few = proposal.splits * self._added < _WORTHWHILE * count
        return few and proposal.final_error > (1 - 2 * _WORTHWHILE) * proposal.error

    def _split(self, marks: np.ndarray, splits: np.ndarray | None, number: int) -> None:
        before, old = self._halvings(), self._outlook
        parent = split(self._host, marks, splits)
        if before is None:
            children = np.bincount(parent)[parent]
            share, levels = 1 / children, np.log2(children) / self._host.dim
        else:
            levels = self._halvings() - before[:, parent]
            share = 0.5 ** levels.sum(axis=0)
        present = old.present.taken(parent).resized(share, levels)
        # Siblings inherit equal gains. Their order decides, which no partition changes.
        index = np.arange(len(parent))
        eldest = np.maximum.accumulate(np.where(np.diff(parent, prepend=-1) != 0, index, 0))
        present.gain[:] *= 1 - (index - eldest) * (1e-6 / 9**number)
        flow = old.flow and old.flow.moved(lambda rows: rows[parent])
        weight = None if old.weight is None else old.weight[parent]
        self._outlook = Outlook(present, flow, None, weight)

    def _merge(self, families: Families, chosen: np.ndarray) -> bool:
        """Whether the host could merge these families, for which this rank speaks."""
        host, old = self._host, self._outlook
        merged = np.zeros(len(families.size), np.bool_)
        merged[chosen] = True
        merged = families.highest(merged)
        before = self._halvings()
        origin = host.coarsen(families, merged)
        if origin is None:
            return False
        merge = Merge(families, merged, origin)
        if before is None:
            levels = np.where(merge.children > 1, -1.0, 0.0)
        else:
            levels = self._halvings() - before[:, origin]

        def carried(model: ErrorModel) -> ErrorModel:
            means = model.mapped(lambda column: merge.mean(column.T).T)
            return means.resized(merge.children, levels)

        flow = old.flow and old.flow.moved(merge.mean)
        weight = None if old.weight is None else merge.mean(old.weight)
        self._outlook = Outlook(
            carried(old.present), flow, old.ahead and carried(old.ahead), weight
        )
        self.coarsened += int(host.team.sum(len(chosen)))
        return True
