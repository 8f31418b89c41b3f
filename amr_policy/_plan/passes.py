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
from amr_policy._plan.allocation import Goal, Merges, Plan, plan
from amr_policy._plan.budget import affordable, total_count
from amr_policy._plan.conservation import Ledger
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
        if self.weight is None:
            return model
        error, gain, loss = (column * self.weight for column in model.columns())
        return ErrorModel(error, gain, loss, model.unit)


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
        self._added = 2**host.dim - 1  # by one split
        self.refined = self.coarsened = 0
        self.error = 0.0  # the total squared error foreseen for the mesh that they leave

    def coarsen(self, demand: float) -> None:
        """Merge families, if the whole plan cuts the error or the elements to `demand`."""
        host, goal = self._host, self._goal
        if (owed := self._regions.owed()) is not None:  # make room for what min_depth will add
            need = host.team.sum((2.0 ** (host.dim * owed) - 1).sum())
            goal = replace(goal, budget=goal.budget - int(need))
        for number in range(_MOST_PASSES):
            families, ours, merges = self._mergeable()
            proposal = plan(self._ahead(), self._regions.room(), merges, host.dim, goal, host.team)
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
            proposal = plan(ahead, room, None, host.dim, goal, host.team)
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
            scores = np.where(room >= 1, ahead.gain, -np.inf)
            marks, total = affordable(host, scores, proposal.splits, goal.budget)
            if total == 0:
                return "max_elements"
            self._split(marks, number)
            self.error, self.refined = proposal.final_error, self.refined + total
        return "max_elements"

    def propose(self) -> Plan:
        """What the passes would come to. It changes nothing."""
        host, merges = self._host, self._mergeable()[2]
        return plan(self._ahead(), self._regions.room(), merges, host.dim, self._goal, host.team)

    def _mergeable(self) -> tuple[Families, np.ndarray, Merges]:
        """All families; those that this rank may merge; and what that would cost."""
        families, ahead = self._host.families(), self._ahead()
        levels = self._regions.spare_levels(families)
        ours = np.flatnonzero(families.ours & families.allowed & (levels > 0))
        error, loss = (families.reduce(column)[ours] for column in (ahead.error, ahead.loss))
        return families, ours, Merges(families.size[ours], error, loss, levels[ours])

    def _reach_min_depth(self) -> bool:
        host, goal = self._host, self._goal
        while (owed := self._regions.owed()) is not None:
            wanted = int(host.team.sum(np.count_nonzero(owed)))
            if wanted == 0:
                break
            scores = np.where(owed > 0, self._outlook.errors().gain, -np.inf)
            budget = goal.budget if goal.tolerance is None else goal.cap
            marks, total = affordable(host, scores, wanted, budget)
            if total == 0:
                return False
            self._split(marks, 0)
            self.refined += total
        return True

    def _ahead(self) -> ErrorModel:
        outlook = self._outlook
        if outlook.flow is not None and outlook.ahead is None:
            self._outlook = replace(outlook, ahead=self._sweep(outlook.present, outlook.flow))
        return self._outlook.errors()

    def _slight(self, proposal: Plan, count: int) -> bool:
        few = proposal.splits * self._added < _WORTHWHILE * count
        return few and proposal.final_error > (1 - 2 * _WORTHWHILE) * proposal.error

    def _split(self, marks: np.ndarray, number: int) -> None:
        parent, old = self._host.refine(marks), self._outlook
        present = old.present.taken(parent)
        present.resize(1 / np.bincount(parent)[parent], self._host.dim)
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
        ledger = Ledger(host)
        origin = host.coarsen(families, merged)
        if origin is None:
            return False
        merge = Merge(families, merged, origin)
        ledger.restore(merge)

        def carried(model: ErrorModel) -> ErrorModel:
            error, gain, loss = map(merge.mean, model.columns())
            return ErrorModel(error, gain, loss, model.unit).resize(merge.children, host.dim)

        flow = old.flow and old.flow.moved(merge.mean)
        weight = None if old.weight is None else merge.mean(old.weight)
        self._outlook = Outlook(
            carried(old.present), flow, old.ahead and carried(old.ahead), weight
        )
        self.coarsened += int(host.team.sum(len(chosen)))
        return True
