"""One `adapt` to a budget or a tolerance: coarsening passes, then refining passes.

The estimator looks at the field once, because a field that was only interpolated tells nothing new.
Its predictions follow the elements through every pass, and are swept anew over each finer mesh.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from amr_policy._anticipate.flow import Flow
from amr_policy._estimate.errors import ErrorModel, rounded
from amr_policy._hosts.protocol import Host
from amr_policy._mesh.families import Families, Merge
from amr_policy._plan.allocation import Goal, Merges, Plan, plan
from amr_policy._plan.budget import affordable, total_count
from amr_policy._plan.conservation import Ledger
from amr_policy._plan.marking import top_k

# A pass costs the same however little it does. After the first of its kind, one that would move
# less than this share of the elements and of the squared error is left out.
_WORTHWHILE = 0.01
_MOST_PASSES = 40  # of each kind


@dataclass(frozen=True)
class Outlook:
    """All that follows the elements through the passes."""

    present: ErrorModel
    flow: Flow | None
    ahead: ErrorModel | None  # over the horizon; None until it has been swept over this mesh


class Passes:
    """Collective. `room` and `sweep` work on the host's mesh as it then is.

    The first says how many more times each element may be split; the second carries errors along
    a flow.
    """

    def __init__(
        self,
        host: Host,
        goal: Goal,
        room: Callable[[], np.ndarray],
        outlook: Outlook,
        sweep: Callable[[ErrorModel, Flow], ErrorModel],
    ) -> None:
        self._host, self._goal, self._room = host, goal, room
        self._outlook, self._sweep = outlook, sweep
        self._added = 2**host.dim - 1  # by one split
        self.refined = self.coarsened = 0

    def coarsen(self, demand: float) -> None:
        """Merge families, if the whole plan cuts the error or the elements to `demand`."""
        host, goal = self._host, self._goal
        for number in range(_MOST_PASSES):
            families, ahead = host.families(), self._ahead()
            ours = np.flatnonzero(families.ours & families.allowed)
            merges = Merges(
                families.size[ours],
                families.reduce(ahead.error)[ours],
                families.reduce(ahead.loss)[ours],
                host.depths(families.first[ours]),
            )
            proposal = plan(ahead, self._room(), merges, host.dim, goal, host.team)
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
        for number in range(_MOST_PASSES):
            count = total_count(host)
            full = goal.budget - count < self._added
            if full and goal.tolerance is None:
                return "max_elements"
            room, ahead = self._room(), self._ahead()
            proposal = plan(ahead, room, None, host.dim, goal, host.team)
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
            self.refined += total
        return "max_elements"

    def _ahead(self) -> ErrorModel:
        present, flow, ahead = self._outlook.present, self._outlook.flow, self._outlook.ahead
        if flow is None:
            return present
        if ahead is None:
            ahead = self._sweep(present, flow)
            self._outlook = Outlook(present, flow, ahead)
        return ahead

    def _slight(self, proposal: Plan, count: int) -> bool:
        few = proposal.splits * self._added < _WORTHWHILE * count
        return few and proposal.final_error > (1 - 2 * _WORTHWHILE) * proposal.error

    def _split(self, marks: np.ndarray, number: int) -> None:
        parent, flow = self._host.refine(marks), self._outlook.flow
        present = self._outlook.present.taken(parent)
        present.resize(1 / np.bincount(parent)[parent], self._host.dim)
        # Siblings inherit equal gains. Their order decides, which no partition changes.
        index = np.arange(len(parent))
        eldest = np.maximum.accumulate(np.where(np.diff(parent, prepend=-1) != 0, index, 0))
        present.gain[:] *= 1 - (index - eldest) * (1e-6 / 9**number)
        self._outlook = Outlook(present, flow and flow.moved(lambda rows: rows[parent]), None)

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
        self._outlook = Outlook(carried(old.present), flow, old.ahead and carried(old.ahead))
        self.coarsened += int(host.team.sum(len(chosen)))
        return True
