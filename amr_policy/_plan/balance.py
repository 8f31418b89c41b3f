"""The price at which a table of moves meets a budget or a tolerance.

The best mesh makes all moves that add elements above one price, and all that free elements below
it. That price is read off a histogram of the table, which one reduction shares among the ranks.
"""

import math
from dataclasses import dataclass

import numpy as np

from amr_policy._plan.moves import Moves, Totals
from amr_policy._support.team import Team
from amr_policy._tuning import AIMS, HYSTERESIS, NEGLIGIBLE, REST

# Bins of falling price, from 2^_HEADROOM times the total error down.
_BINS, _PER_OCTAVE, _HEADROOM = 640, 8, 16


@dataclass(frozen=True)
class Goal:
    """What a pass is for, in the units of the table."""

    budget: float = math.inf
    tolerance: float | None = None
    aim: float = AIMS[0] ** 2  # of the tolerance, so that small changes do not cross it again
    k: int | None = None  # if given, the first moves of so many elements and no more
    # If given, the pass frees elements, provided that the whole plan then cuts the error or the
    # size of the mesh to this share.
    demand: float | None = None
    reserved: float = 0.0  # of the budget, for moves that are still to come
    price: float = 0.0  # with max_order: no move that adds dofs at a lower one is offered


@dataclass(frozen=True)
class Balance:
    """The mesh once all moves on the right side of the price are made, on every level."""

    price: float
    size: float
    error: float
    least_error: float  # with every move that adds elements
    adding: float  # the number of first moves that add elements
    freeing: float  # and of those that free some
    freed_later: float  # elements, by the other moves
    sizes: np.ndarray  # at falling prices,
    errors: np.ndarray  # and their errors

    def error_at(self, size: float) -> float:
        """Under a smaller budget."""
        return self.error if size >= self.size else float(np.interp(size, self.sizes, self.errors))

    def size_for(self, error: float) -> float:
        """The least that has no more than this error, if any has."""
        cut = _crossing(-self.errors, -error)
        return float(np.interp(cut, np.arange(len(self.sizes)), self.sizes))


def balance(moves: Moves, now: Totals, goal: Goal, team: Team) -> Balance:
    """Collective."""
    top, frees = math.log2(now.error or 1.0) + _HEADROOM, moves.cost < 0
    price = np.where(frees, HYSTERESIS * moves.price, moves.price)
    position = (top - np.log2(np.maximum(price, 1e-300))) * _PER_OCTAVE
    bins = np.minimum(np.maximum(position, 0), _BINS - 1).astype(np.int64) + _BINS * frees
    columns = moves.cost, moves.gain, moves.first, moves.cost * ~moves.first
    histogram = team.sum(np.array([np.bincount(bins, each, 2 * _BINS) for each in columns]))
    # Entry b of each curve is for the price at the upper edge of bin b.
    above, below = np.zeros((2, len(columns), _BINS + 1))
    np.cumsum(histogram[:, :_BINS], axis=1, out=above[:, 1:])
    np.cumsum(histogram[:, : _BINS - 1 : -1], axis=1, out=below[:, -2::-1])
    sizes, errors = now.size + above[0] + below[0], now.error - above[1] - below[1]

    cut = min((_HEADROOM - math.log2(NEGLIGIBLE / now.size)) * _PER_OCTAVE, _BINS - 1) // 1
    cut = min(cut, _crossing(sizes, goal.budget))
    least = float(errors[-1])
    if goal.tolerance is not None:
        aim = max(goal.tolerance * goal.aim, least + REST * goal.tolerance)
        cut = min(cut, _crossing(-errors, -aim))

    def at_cut(curve: np.ndarray) -> float:
        b = int(cut)
        return float(curve[b] + (cut - b) * (curve[b + 1] - curve[b]))

    return Balance(
        price=2 ** (top - cut / _PER_OCTAVE),
        size=at_cut(sizes),
        error=at_cut(errors),
        least_error=least,
        adding=at_cut(above[2]),
        freeing=at_cut(below[2]),
        freed_later=-at_cut(below[3]),
        sizes=sizes,
        errors=errors,
    )


def _crossing(rising: np.ndarray, limit: float) -> float:
    """The fractional index at which a curve first exceeds the limit."""
    b = int(np.argmax(rising > limit))
    if not rising[b] > limit:
        return math.inf
    return b - (rising[b] - limit) / (rising[b] - rising[b - 1]) if b else 0.0
