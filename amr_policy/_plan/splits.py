"""Rows of the table for splits, over several levels.

An element has one or more ways to split: whole, or along each of its axes. Each split multiplies
its pieces, so the next one costs more. It takes its ways in the order of their gains, and may come
back to a way for another level before it takes the next.
"""

from dataclasses import dataclass

import numpy as np

from amr_policy._estimate.errors import ErrorModel
from amr_policy._plan.moves import LATER, SPLIT, Moves, Totals
from amr_policy._support.kernels import lean_kernel, stack
from amr_policy._tuning import LEVELS, NEGLIGIBLE


@dataclass(frozen=True)
class Ways:
    """How each element can be split."""

    model: ErrorModel  # the part of its error that each way reduces
    room: np.ndarray  # (ways, n) how many more times it may be split in that way
    whole: np.ndarray  # (n,) whether its one way halves all axes; if not, way a halves axis a
    dim: int

    @classmethod
    def isotropic(cls, model: ErrorModel, room: np.ndarray, dim: int) -> "Ways":
        return cls(model, room[None], np.ones(len(room), np.bool_), dim)

    @classmethod
    def by_axis(cls, model: ErrorModel, room: np.ndarray, whole: np.ndarray) -> "Ways":
        """From (dim, n) arrays. An element that is split `whole` gathers its axes in the first."""
        if whole.any():
            first = np.arange(len(room))[:, None] == 0
            model = model.mapped(lambda column: np.where(whole, column.sum(axis=0) * first, column))
            room = np.where(whole, np.where(first, room.min(axis=0), 0), room)
        return cls(model, room, whole, len(room))

    def withheld(self) -> float:
        return float(np.sum(np.atleast_2d(self.model.gain), where=self.room < 1))


def splits(ways: Ways, now: Totals) -> Moves:
    """Every split that there is room for. An element's negligible ones share one row."""
    gain, decay, later = ways.model.gain, ways.model.decay, ways.model.later_decay
    second = gain * decay * (1 - later) / (1 - decay)
    floor = NEGLIGIBLE * now.error / now.size
    return _tabulate(ways, gain, second, later, np.minimum(ways.room, LEVELS), floor)


def single_splits(ways: Ways, left_out: np.ndarray | None = None) -> Moves:
    """The splits that one pass can make, but for those of the elements `left_out`."""
    gain, room = ways.model.gain, np.minimum(ways.room, 1)
    return _tabulate(ways, gain, gain, gain, room if left_out is None else room * ~left_out, 0.0)


def owed_splits(ways: Ways, owed: np.ndarray) -> Moves:
    """A row for each element, for all the ways that are true in (ways, n). The gain ranks them."""
    element = np.flatnonzero(owed.any(axis=0))
    owed, whole = owed[:, element], ways.whole[element]
    kind = np.where(whole, SPLIT, 2 ** np.arange(len(owed)) @ owed).astype(np.int8)
    cost = 2.0 ** np.where(whole, ways.dim, owed.sum(axis=0)) - 1
    gain = ways.model.whole().gain[element]
    return Moves(element, kind, np.ones(len(element), np.bool_), gain, cost, gain)


def _tabulate(
    ways: Ways,
    gain: np.ndarray,
    second: np.ndarray,
    later: np.ndarray,
    room: np.ndarray,
    floor: float,
) -> Moves:
    given = [np.ascontiguousarray(np.atleast_2d(each)) for each in (gain, second, later, room)]
    needed, capacity = 4 * room.size, -1
    while needed > capacity:
        capacity = needed
        columns = [np.empty(capacity, t) for t in (np.int64, np.int8, bool, float, float, float)]
        needed = _list_splits(*given, ways.whole, ways.dim, floor, *columns)
    return Moves(*(column[:needed] for column in columns))


@lean_kernel
def _list_splits(
    first_gain: np.ndarray,
    second_gain: np.ndarray,
    decay: np.ndarray,
    room: np.ndarray,
    whole: np.ndarray,
    dim: int,
    floor: float,
    element: np.ndarray,
    kind: np.ndarray,
    first: np.ndarray,
    gain: np.ndarray,
    cost: np.ndarray,
    price: np.ndarray,
) -> int:
    """Fills the columns as far as they go, and returns the number of rows that there are."""
    ways, rows = len(room), 0
    offered, done = stack(np.float64, 3), stack(np.float64, 3)
    for e in range(len(whole)):
        for way in range(ways):
            offered[way], done[way] = first_gain[way, e] if room[way, e] >= 1 else -np.inf, 0
        children, pieces, last_price = 1 << dim if whole[e] else 2, 1.0, np.inf
        for move in range(LEVELS * ways):
            way = 0
            for other in range(1, ways):
                way = other if offered[other] > offered[way] else way
            if not offered[way] > (0 if move else -np.inf):
                break
            added = pieces * (children - 1)
            if move < 2 or last_price >= floor:
                last_price = min(last_price, offered[way] / added)
                if rows < len(element):
                    element[rows], first[rows], price[rows] = e, move == 0, last_price
                    kind[rows] = LATER if done[way] else SPLIT if whole[e] else 1 << way
                    gain[rows] = cost[rows] = 0.0
                rows += 1
            if rows <= len(element):
                gain[rows - 1] += offered[way]
                cost[rows - 1] += added
            pieces, done[way] = pieces * children, done[way] + 1
            offered[way] = second_gain[way, e] if done[way] == 1 else offered[way] * decay[way, e]
            offered[way] *= room[way, e] >= done[way] + 1
    return rows
