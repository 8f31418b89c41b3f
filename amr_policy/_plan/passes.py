"""One `adapt` to a budget or a tolerance: coarsening passes, then refining passes.

The policy looks at the field once, because a field that was only interpolated tells nothing new.
Its predictions follow the elements through every pass, and are swept anew over each finer mesh.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from amr_policy._anticipate.flow import Flow
from amr_policy._anticipate.transport import sweep
from amr_policy._estimate.errors import ErrorModel, rounded
from amr_policy._hosts.pymfem.remesh import Columns, Remesher
from amr_policy._hosts.pymfem.tree import Depths, Families
from amr_policy._mesh.snapshot import MeshSnapshot
from amr_policy._plan import conservation as _conservation
from amr_policy._plan.allocation import Goal, Merges, Plan, plan
from amr_policy._plan.marking import top_k
from amr_policy._support.clock import Clock

# A pass costs the same however little it does. After the first of its kind, one that would move
# less than this share of the elements and of the squared error is left out.
_WORTHWHILE = 0.01
_MOST_PASSES = 40  # of each kind


@dataclass
class Passes:
    remesher: Remesher
    depths: Depths
    max_depth: int | None
    goal: Goal
    mesh: MeshSnapshot
    present: ErrorModel
    flow: Flow | None
    threads: int
    clock: Clock

    def __post_init__(self) -> None:
        self.refined = self.coarsened = 0
        self._team = self.remesher.team
        self._swept: ErrorModel | None = None

    @property
    def ahead(self) -> ErrorModel:
        """The errors over the horizon."""
        if self.flow is None:
            return self.present
        if self._swept is None:
            with self.clock.stage("transport"):
                self._swept = sweep(self.present, self.mesh, self.flow, self.threads)
        return self._swept

    def _room(self) -> np.ndarray:
        if self.max_depth is None:
            return np.full(self.mesh.count, np.inf)
        return self.max_depth - self.depths.of(np.arange(self.mesh.count), self.mesh) + 1e-9

    def _slight(self, moves: int, count: int, proposal: Plan) -> bool:
        few = moves * (2**self.mesh.dim - 1) < _WORTHWHILE * count
        return few and proposal.final_error > (1 - 2 * _WORTHWHILE) * proposal.error

    def coarsen(self, fields: list[Any], demand: float) -> None:
        """Merge families, if the whole plan cuts the error or the elements to `demand`."""
        at_risk = self._team.max(_conservation.loses_mass(self.mesh))
        fields = [field for field in fields if at_risk and _conservation.has_mass(field)]
        for number in range(_MOST_PASSES):
            families = Families(self.remesher.mesh, self._team, self.remesher.nc_limit)
            attribute = self.mesh.attributes.astype(float)
            error, loss, first, second = families.sums(
                [self.ahead.error, self.ahead.loss, attribute, attribute**2]
            )
            one_material = second * families.size == first**2
            ours = np.flatnonzero(families.ours & one_material)
            size, leaders = families.size[ours], families.first[ours]
            merges = Merges(size, error[ours], loss[ours], self.depths.of(leaders, self.mesh))
            proposal = plan(self.ahead, self._room(), merges, self.mesh.dim, self.goal, self._team)

            count = self.remesher.count()
            if proposal.merges == 0:
                return
            if count <= self.goal.budget:
                promise = min(proposal.final_error / (proposal.error or 1.0), 1.0)
                if self.goal.tolerance is not None or proposal.error == 0:
                    promise = min(promise, proposal.final_elements / count)
                if number == 0 and promise > demand:
                    return
                if number > 0 and proposal.merges * (2**self.mesh.dim - 1) < _WORTHWHILE * count:
                    return
            cheapest = top_k(-rounded(merges.loss / (size - 1)), proposal.merges, self._team)
            self._merge(leaders[cheapest], fields)
            self.coarsened += int(self._team.sum(len(cheapest)))
            if count <= self.goal.budget and proposal.later_freed < _WORTHWHILE * count:
                return

    def refine(self) -> str:
        """Split elements until the goal is reached, and return why that ended."""
        goal = self.goal
        for number in range(_MOST_PASSES):
            count = self.remesher.count()
            full = goal.budget - count < 2**self.mesh.dim - 1
            if full and goal.tolerance is None:
                return "max_elements"
            room = self._room()
            proposal = plan(self.ahead, room, None, self.mesh.dim, goal, self._team)
            if (
                goal.tolerance is not None
                and proposal.error <= goal.tolerance
                and count <= goal.budget
            ):
                return "tolerance"
            if full:
                return "max_elements"
            if proposal.splits == 0:
                held = self._team.sum(self.ahead.gain[room < 1].sum())
                return "max_depth" if held > 0 else "resolved"
            fills_budget = proposal.final_elements > goal.budget - 1
            if number and fills_budget and self._slight(proposal.splits, count, proposal):
                return "max_elements"
            scores = np.where(room >= 1, self.ahead.gain, -np.inf)
            marks, total = self.remesher.affordable(scores, proposal.splits, goal.budget)
            if total == 0:
                return "max_elements"
            self._swept = None
            self._split(marks, number)
            self.refined += total
        return "max_elements"

    def _split(self, marks: np.ndarray, number: int) -> None:
        marked = np.zeros(self.mesh.count, np.bool_)
        marked[marks] = True
        own = [np.arange(self.mesh.count), marked]
        (parent, marked), *moved = self._remesh(partial(self.remesher.refine, marks), [own])
        children = np.bincount(parent)[parent]
        # Only a marked element is sure to have been split evenly, and once.
        once = marked & (children == 2**self.mesh.dim)
        self._settle(moved, 1 / children, np.where(children == 1, 0, np.where(once, 1, np.nan)))
        # Siblings inherit equal gains. Their order decides, which no partition changes.
        index = np.arange(len(parent))
        eldest = np.maximum.accumulate(np.where(np.diff(parent, prepend=-1) != 0, index, 0))
        self.present.gain[:] *= 1 - (index - eldest) * (1e-6 / 9**number)

    def _merge(self, leaders: np.ndarray, fields: list[Any]) -> None:
        with self.clock.stage("mfem"):
            masses = [_conservation.integrals(field) for field in fields]
        leads = np.zeros(self.mesh.count)  # averaged over a merged family, it is 1 / its size
        leads[leaders] = 1
        extra = [[leads, self.mesh.attributes.astype(float)], *masses]
        (leads, attributes), *moved = self._remesh(partial(self.remesher.coarsen, leaders), extra)
        merged = (leads > 0) & (leads < 1)
        self._settle(moved[len(fields) :], 1 / np.where(merged, leads, 1), -1.0 * merged)
        self.remesher.restore_attributes(self.mesh.attributes, np.rint(attributes))
        with self.clock.stage("mfem"):
            for field, before in zip(fields, moved, strict=False):
                _conservation.restore_means(field, before, merged, self.mesh)

    def _remesh(
        self, operation: Callable[[Columns], Columns], extra: list[Columns]
    ) -> list[Columns]:
        """Run one operation; return the extra columns after it, then those for `_settle`."""
        self.depths.follow()
        groups = [
            *extra,
            [self.depths.known],
            self.present.columns(),
            self._swept.columns() if self._swept else [],
            self.flow.columns() if self.flow else [],
        ]
        moved = iter(operation([column for group in groups for column in group]))
        with self.clock.stage("snapshot"):
            self.mesh = MeshSnapshot(self.remesher.mesh, self.threads, self._team)
        return [[next(moved) for _ in group] for group in groups]

    def _settle(self, moved: list[Columns], ratio: np.ndarray, levels: np.ndarray) -> None:
        """Take up the moved columns, for elements `ratio` times as large and `levels` deeper."""
        (depth,), present, swept, flow = moved
        self.depths.keep(np.round(depth) + levels)

        def resized(columns: Columns) -> ErrorModel:
            error, gain, loss = columns
            return ErrorModel(error, gain, loss, self.present.unit).resize(ratio, self.mesh.dim)

        self.present = resized(present)
        self._swept = resized(swept) if swept else None
        self.flow = self.flow and self.flow.moved(flow)
