"""The chooser: a table of moves and a goal in, the plan for one pass of MFEM out.

It knows a move by its gain and its cost alone. MFEM changes one level at a time, so a plan holds
only the moves that can be made on the mesh as it is.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from amr_policy._estimate.errors import rounded
from amr_policy._plan.balance import Balance, Goal, balance
from amr_policy._plan.marking import top_k
from amr_policy._plan.moves import LATER, Moves, Totals
from amr_policy._support.team import ALONE, Team
from amr_policy._tuning import REST, WORTHWHILE


@dataclass(frozen=True)
class Plan:
    """The arrays are this rank's share, best first. The rest is alike on all ranks."""

    reason: str  # why it does no more
    error: float  # foreseen for the mesh that this plan and those after it will make
    count: int = 0  # of the elements or families
    last: bool = True  # whether no further pass is worth planning
    elements: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    kinds: np.ndarray = field(default_factory=lambda: np.empty(0, np.int8))
    frees: bool = False  # whether its moves free elements; if not, they add some


def choose(
    moves: Moves,
    now: Totals,
    goal: Goal,
    team: Team = ALONE,
    passes: int = 0,
    most: float = math.inf,
) -> Plan:
    """After so many `passes` for this goal, a plan for at `most` so many elements. Collective."""
    if goal.k is not None:
        return _best_k(moves, now, goal, team, goal.k, most)
    met = balance(moves, now, goal, team)
    if goal.demand is not None:
        return _free(moves, now, goal, team, met, passes, goal.demand)
    if reason := _reason_to_stop(now, goal, met, passes):
        return Plan(reason, now.error)
    wanted = min(math.ceil(met.adding - 1e-6), most)
    plan = _add(moves, now, goal, team, int(wanted), met.price)
    return replace(plan, error=met.error, last=False) if plan.count else plan


def fewer(count: int, spare: float, added: float) -> int:
    """How many moves to try next, if `count` of them add more than there is to `spare`."""
    return min(int(count * spare // added), count - 1) or int(count > 1)


def _reason_to_stop(now: Totals, goal: Goal, met: Balance, passes: int) -> str | None:
    if goal.tolerance is not None and now.size <= goal.budget:
        if now.error <= goal.tolerance:
            return "tolerance"
        if now.error <= met.least_error + 2 * REST * goal.tolerance:
            return "max_depth"
    if goal.budget - now.size < now.grain:
        return "budget"
    adding = math.ceil(met.adding - 1e-6)
    if adding == 0:
        return "max_depth" if now.withheld > 0 else "resolved"
    few = adding * now.grain < WORTHWHILE * now.size
    slight = few and met.error > (1 - 2 * WORTHWHILE) * now.error
    return "budget" if passes and slight and met.size > goal.budget - 1 else None


def _best_k(moves: Moves, now: Totals, goal: Goal, team: Team, k: int, most: float) -> Plan:
    """A move beside an element's first is made if it is as good as the last of the k."""
    prices = moves.price[moves.first]
    offered, owed = team.sum(np.array([len(prices), np.count_nonzero(prices == np.inf)]))
    price = -math.inf
    if team.max(len(prices) < len(moves.price)):
        price = -team.max(-prices[top_k(prices, k, team)].min(initial=np.inf))
    plan = _add(moves, now, goal, team, int(min(k, offered, most)), price)
    if plan.count < min(k, offered):
        return replace(plan, reason="min_depth" if plan.count < owed else "budget")
    return replace(plan, reason="max_depth" if plan.count < k else "marked")


def _add(moves: Moves, now: Totals, goal: Goal, team: Team, wanted: int, price: float) -> Plan:
    """The best `wanted` first moves, with those beside them that are worth the price.

    It takes fewer if they would overrun the budget.
    """
    firsts = np.flatnonzero(moves.first & (moves.cost > 0))
    elements, kinds, costs = moves.element[firsts], moves.kind[firsts], moves.cost[firsts]
    beside = np.flatnonzero((moves.kind != LATER) & ~moves.first & (moves.price >= price))
    if len(beside):  # an element's rows stand together, behind its first
        leader = np.searchsorted(firsts, beside) - 1
        np.bitwise_or.at(kinds, leader, moves.kind[beside])
        np.add.at(costs, leader, moves.cost[beside])
    spare, prices = max(goal.budget - now.size, 0), moves.price[firsts]
    wanted = int(min(wanted, spare / now.grain))
    while True:
        best = top_k(prices, wanted, team)
        count, added = team.sum(np.array([len(best), costs[best].sum()]))
        if added <= spare:
            return Plan("budget", now.error, int(count), True, elements[best], kinds[best])
        wanted = fewer(int(count), spare, added)


def _free(
    moves: Moves, now: Totals, goal: Goal, team: Team, met: Balance, passes: int, demand: float
) -> Plan:
    nothing, within = Plan("budget", now.error), now.size <= goal.budget
    count = math.floor(met.freeing + 1e-6) if within else math.ceil(met.freeing - 1e-6)
    promise = min(met.error / (now.error or 1.0), 1.0)
    if goal.tolerance is not None or now.error == 0:
        promise = min(promise, met.size / now.size)
    worthwhile = count * now.grain >= WORTHWHILE * now.size if passes else promise <= demand
    if count == 0 or (within and not worthwhile):
        return nothing
    firsts = np.flatnonzero(moves.first & (moves.cost < 0))
    best = firsts[top_k(-rounded(moves.price[firsts]), count, team)]
    last = within and met.freed_later < WORTHWHILE * now.size
    elements, kinds = moves.element[best], moves.kind[best]
    return Plan(nothing.reason, met.error, count, last, elements, kinds, frees=True)
