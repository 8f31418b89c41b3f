"""With `max_order`: elements that cost dofs and change their order, and the goals of a call.

A polynomial that was only interpolated tells nothing of the next level. So a call adds one move to
an element, and only to those with most of the error. The others wait for a better solution. Moves
that free dofs come in once the budget binds, or the tolerance is met.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from amr_policy._core import calls, kinds, regions, remesh
from amr_policy._core.driver import Progress, drive
from amr_policy._core.elements import AxisElements, Elements
from amr_policy._core.observe import STILL, sample
from amr_policy._core.predict import Prediction
from amr_policy._core.result import AdaptResult
from amr_policy._core.setting import Core
from amr_policy._core.state import State
from amr_policy._estimate.errors import ErrorModel
from amr_policy._mesh.observed import Snapshot
from amr_policy._plan import orders
from amr_policy._plan.balance import Goal
from amr_policy._plan.choice import Plan
from amr_policy._plan.marking import top_k
from amr_policy._plan.moves import LOWER, MERGE, RAISE, SPLIT, Moves, Totals
from amr_policy._plan.trust import Growth
from amr_policy._tuning import FULL, HP_BULK, TRADE

_MOST_FITS = 100


class OrderElements(Elements):
    """On one rank. Sizes and budgets are in true dofs."""

    by_order = True

    @property
    def max_order(self) -> int:
        assert self._options.max_order is not None
        return self._options.max_order

    @cached_property
    def budget(self) -> tuple[float, str]:
        return self._options.max_dofs or math.inf, "max_dofs"

    @cached_property
    def layout(self) -> orders.Layout:
        host, pairs = self.host, self.host.connectivity().face_elements.T
        pairs, field = pairs[:, pairs.min(axis=0) >= 0], host.fields()[0].function
        assert field.orders is not None
        triangles = ~field.boxes()
        both_ways = np.hstack([pairs, pairs[::-1]])
        return orders.Layout(
            field.orders, both_ways, triangles, host.dim, field.continuous, host.components()
        )

    def offers(self, model: ErrorModel, goal: Goal) -> kinds.Table:
        moves, now = self.additions(model), self.totals(model)
        if goal.k is not None:
            return moves, now
        if goal.demand is None:  # one move that is too large must not keep the others out
            fits = moves.cost <= self.budget[0] - self.dofs
            return Moves(*(column[fits] for column in vars(moves).values())), now
        families, (joined, depths) = self.families, self.mergeable(model)
        mergeable = families.allowed & (depths > self.least_depths())
        mergeable &= self.host.obstacle_to_coarsening() is None
        if self.owed is not None:
            mergeable &= families.reduce(self.owed.sum(axis=0)) == 0
        moves = replace(moves, price=np.minimum(moves.price, 1e300))
        freeing = orders.reductions(self.layout, model, self.max_order, families, mergeable, joined)
        return moves + freeing, now

    def totals(self, model: ErrorModel) -> Totals:
        error = model.whole().error
        stuck = (self.layout.orders >= self.max_order) & ~self.splittable()
        return Totals(self.dofs, float(error.sum()), float(error[stuck].sum()), 1)

    def overrun(self, marks: np.ndarray, kinds: np.ndarray, budget: float) -> tuple[float, float]:
        splitting, most = kinds & SPLIT > 0, self._options.max_elements
        split = marks[splitting], self.axes(kinds[splitting] & SPLIT)
        if most is not None and splitting.any():
            added = self.host.trial(*split) - self.total
            if added > most - self.total:
                return most - self.total, added
        if self._options.max_dofs is None:
            return 0, 0
        target, layout = self._after(marks, kinds), self.layout
        # Every new true dof is one of a changed element, or of a face that such a one lies on.
        pieces = (target != layout.orders).astype(float)
        pieces[split[0]] = 2**layout.dim
        at_most = 2 * layout.components * pieces @ (target + 2.0) ** layout.dim
        spare = self._options.max_dofs - self.dofs
        if at_most <= spare and not self.host.forces_refinements():
            return 0, 0
        return spare, self.host.trial_dofs(*split, target) - self.dofs

    def execute(self, plan: Plan, passes: int) -> kinds.Carry | None:
        if plan.frees:
            return self._free(plan.elements, plan.kinds)
        target, splitting = self._after(plan.elements, plan.kinds), plan.kinds & SPLIT > 0
        change, split = target - self.layout.orders, None
        if splitting.any():
            split = self.split(plan.elements[splitting], plan.kinds[splitting] & SPLIT)
            target, change = target[split[0]], change[split[0]]
        self.host.reorder(target)

        def carry(old: Prediction) -> Prediction:
            new = old if split is None else old.split(split[0], split[1], split[2], passes)
            return new.reordered(change, spent=np.ones(len(change), np.bool_))

        return carry

    def _free(self, marks: np.ndarray, moves: np.ndarray) -> kinds.Carry | None:
        before, families, merging = self.layout.orders, self.families, moves & MERGE > 0
        target, now, done = before.copy(), self.layout, None
        target[marks[~merging]] -= 1
        if merging.any():
            merged = np.zeros(len(families.size), np.bool_)
            wanted = families.reduce(before, np.minimum)
            merged[chosen := families.family_of[marks[merging]]] = True
            wanted[chosen] += moves[merging] & RAISE > 0
            members = families.spread(merged)
            target[members] = wanted[families.family_of[members]]
            self.host.reorder(np.maximum(before, target))  # a parent gets its children's highest
            if (done := self.merge(merged)) is None:
                self.host.reorder(before)
                return None
            target, before = done[0].carry(target, np.maximum), done[0].carry(before, np.minimum)
            now = self.anew().layout
        self.host.reorder(target := np.minimum(now.levelled(target), now.orders))
        change = target - before
        return lambda old: (old.merged(*done) if done else old).reordered(change, change != 0)

    def _after(self, marks: np.ndarray, kinds: np.ndarray) -> np.ndarray:
        """The order of each element, or of its children, once these moves are made."""
        target = self.layout.orders.copy()
        target[marks] += (kinds & RAISE > 0).astype(int) - (kinds & LOWER > 0)
        return self.layout.levelled(target)

    def additions(self, model: ErrorModel) -> Moves:
        """Where `max_elements` has no room for all splits, the best ones take it."""
        highest, room = self.max_order, np.atleast_2d(self.room()) >= 1
        room = room & np.atleast_2d((model.gain > 0) | (model.error == 0))  # or no digits are left
        owed = None if self.owed is None else self.owed > 0
        moves = orders.additions(self.layout, model, highest, room, owed)
        if self._options.max_elements is None:
            return moves
        fitting = (self._options.max_elements - self.total) // (2**self.host.dim - 1)
        best = top_k(np.where(moves.kind & SPLIT > 0, moves.price, -np.inf), fitting)
        may = np.isin(np.arange(self.count), moves.element[best])
        return orders.additions(
            self.layout, model, highest, room & may, None if owed is None else owed & may
        )


class AxisOrderElements(OrderElements, AxisElements):
    """Whose quads and hexes may also be split along some axes."""


def remesh_with_orders(
    core: Core, state: State, progress: Progress, snapshot: Snapshot
) -> tuple[Progress, State]:
    """One round of refinement towards the budget or the tolerance, and what pays for it."""
    options, prediction, elements = core.options, progress.prediction, progress.elements
    assert isinstance(elements, OrderElements)
    steadiness = state.steadiness.compared(snapshot, None, False)
    if steadiness.untouched and not (steadiness.coarser or regions.varying(options)):
        reason = "unchanged" if steadiness.reason == "growth" else steadiness.reason
        return replace(progress, reason=reason), replace(state, steadiness=steadiness)
    steadiness = steadiness.credited(error := prediction.total(core.team))

    goal, budget, growth = Goal(), elements.budget[0], state.growth
    if options.tolerance is not None:
        if growth and growth.is_hopeless(elements.dofs, error, options.tolerance**options.power):
            return replace(progress, reason="unreachable"), replace(state, steadiness=steadiness)
        tolerance = options.tolerance**options.power / (prediction.unit or 1e-300)
        goal = Goal(math.inf, tolerance, steadiness.aim**options.power)
    moves, now = elements.additions(prediction.errors), elements.totals(prediction.errors)
    goal = replace(goal, budget=now.size + _bulk(moves))
    too_coarse = now.error > (goal.tolerance or 0)
    growing = too_coarse and goal.budget < budget
    with remesh.changing(core, tracked=True, several=True):
        if elements.exceeds_max_depth() and remesh.may_coarsen(core):
            progress = drive(core, progress, Goal(0, demand=1.0), kinds.excesses)
        progress = remesh.pay_debts(core, progress)
        if progress.reason != "min_depth":
            if not growing:
                demand = min(steadiness.demand, TRADE)
                progress = drive(core, progress, replace(goal, demand=demand))
            progress = _add(core, progress, goal, too_coarse)
    if progress.reason == "resolved" and now.error > 0 and options.has_budget:
        progress = replace(progress, reason="max_dofs" if len(moves.cost) else "max_elements")
    progress = remesh.explained(core, progress, goal)

    left, counts = sample(core.host, options.has_adjoint)[0], (progress.refined, progress.coarsened)
    trades = steadiness.calls  # a call that only grows is none
    steadiness = steadiness.after(left, progress.reason, *counts, prediction.resolution)
    if not growing:
        return progress, replace(state, steadiness=steadiness, growth=None)
    if not options.has_budget and (growth is None or elements.dofs > 2 * growth.elements):
        growth = Growth(elements.dofs, error)  # a rate needs sizes that are well apart
    return progress, replace(state, steadiness=replace(steadiness, calls=trades), growth=growth)


def _add(core: Core, progress: Progress, goal: Goal, too_coarse: bool) -> Progress:
    """The one pass that adds dofs, unless the few that are left would not be worth a solve."""
    budget = progress.elements.budget[0]
    full = 0 <= budget - progress.elements.dofs < FULL * budget
    if full and too_coarse and not progress.coarsened:
        return replace(progress, reason="budget")
    added = drive(core, progress, goal)
    return replace(added, reason="budget") if added.refined > progress.refined else added


def fit_with_orders(
    core: Core, state: State, project: Callable[[], object]
) -> tuple[AdaptResult, State]:
    """`fit` without a margin, since `step` cannot follow."""
    state, refined, coarsened = State(applied=state.applied, calls=state.calls), 0, 0
    for rounds in range(_MOST_FITS + 1):
        with core.host.projecting():
            project()
        if rounds == _MOST_FITS:
            break
        result, state = calls.adapt(core, state, STILL)
        refined, coarsened = refined + result.refined, coarsened + result.coarsened
        if not result:
            break
    return replace(result, refined=refined, coarsened=coarsened), state


def _bulk(moves: Moves) -> float:
    """The dofs of the best moves that together make up the share HP_BULK of all the gain."""
    order = np.argsort(-moves.price, kind="stable")
    gains = np.cumsum(moves.gain[order])
    count = np.searchsorted(gains, HP_BULK * gains[-1]) + 1 if len(gains) else 0
    return float(moves.cost[order[:count]].sum()) + 1
