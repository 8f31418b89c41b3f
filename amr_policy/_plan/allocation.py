"""Which elements to split and which families to merge, for a budget or a tolerance. Pure arrays.

Every move has a price: the squared error that it removes per element added, or adds per element
freed. The best mesh takes all splits above one price and all merges below it. That price is read
off a histogram of all moves, over several levels, which one reduction shares among the ranks.
MFEM changes one level at a time, so only the first move of each element is returned.
"""

from dataclasses import dataclass

import numpy as np

from amr_policy._estimate.errors import ErrorModel
from amr_policy._support.kernels import kernel
from amr_policy._support.team import Team

HYSTERESIS = 1.5  # a merge must be this much cheaper than the split that it pays for
# Where max_depth puts the tolerance out of reach, the rest of the mesh still gets down to this
# share of its square, and is left alone up to twice that.
_REST = 0.1
_NEGLIGIBLE = 1e-8  # of the mean squared error per element: no split is worth less
_LEVELS = 12  # the most that one element is planned to move

# Bins of falling price, from 2^_HEADROOM times the total squared error down.
_BINS, _PER_OCTAVE, _HEADROOM = 640, 8, 16
_SUMS = 7
_ADDED, _GAINED, _SPLITS, _FREED, _LOST, _MERGES, _LATER = range(_SUMS)


@dataclass(frozen=True)
class Goal:
    budget: int
    tolerance: float | None  # squared, in the unit of the errors
    aim: float = 0.95  # of the tolerance, so that rounding and small changes do not cross it again
    cap: int | None = None  # what min_depth may take, beyond the trusted budget


@dataclass(frozen=True)
class Merges:
    """The families that could be merged, each on one rank only."""

    size: np.ndarray
    loss: np.ndarray
    growth: np.ndarray  # of the loss, with each further level
    depth: np.ndarray


@dataclass(frozen=True)
class Plan:
    splits: int  # now, on all ranks: those of the highest gain
    merges: int  # now, on all ranks: those of the lowest loss per element freed
    error: float  # the total squared error now
    final_error: float  # once every level of the plan is carried out
    final_elements: float
    later_freed: float  # by merges beyond the first level
    least_error: float  # with every split that the depth allows
    enough: bool  # whether the error meets the tolerance, or is as near to that as depth allows
    price: float  # of the last element added


def plan(
    model: ErrorModel,
    room: np.ndarray,
    merges: Merges | None,
    dim: int,
    goal: Goal,
    team: Team,
    tied: np.ndarray | None = None,
) -> Plan:
    """`room` is how many more times each element, or axis, may be split. See `directions`."""
    count, error = team.sum(np.array([room.shape[-1], model.error.sum()]))
    top = np.log2(error or 1.0) + _HEADROOM
    histogram = np.zeros((_BINS, _SUMS))
    gain, (decay, _, later, _) = model.gain, model.factors()
    second = gain * decay * (1 - later) / (1 - decay)  # the gain of the second level
    if tied is not None:
        by_axis = map(np.ascontiguousarray, (gain, second, later, np.where(tied, 0, room)))
        _add_halvings(top, *by_axis, histogram)  # one layout, so one compilation
        gain, second = (column[:, tied].sum(axis=0) for column in (gain, second))
        later, room = later[:, tied].mean(axis=0), room[:, tied].min(axis=0)
    with np.errstate(divide="ignore"):
        octaves = top - np.log2(np.array([gain, second / 2**dim]) / (2**dim - 1))
        _add_splits(octaves, gain, second, later, room, dim, histogram)
        if merges is not None:
            price = np.log2(HYSTERESIS * merges.loss / (merges.size - 1))
            columns = merges.loss, merges.growth, merges.size, merges.depth
            _add_merges(top - price, *columns, histogram)
    # Entry b of each curve is for the price at the upper edge of bin b.
    histogram = team.sum(histogram)
    above, below = np.zeros((2, _BINS + 1, _SUMS))
    np.cumsum(histogram, axis=0, out=above[1:])
    np.cumsum(histogram[::-1], axis=0, out=below[-2::-1])
    elements = count + above[:, _ADDED] - below[:, _FREED]
    errors = error - above[:, _GAINED] + below[:, _LOST]

    cut = min((_HEADROOM - np.log2(_NEGLIGIBLE / count)) * _PER_OCTAVE, _BINS - 1) // 1
    cut = min(cut, _crossing(elements, goal.budget))
    least, enough = float(errors[-1]), False
    if goal.tolerance is not None:
        rest = _REST * goal.tolerance
        enough = error <= max(goal.tolerance, least + 2 * rest)
        cut = min(cut, _crossing(-errors, -max(goal.tolerance * goal.aim**2, least + rest)))

    def at_cut(curve: np.ndarray) -> float:
        return float(np.interp(cut, np.arange(_BINS + 1), curve))

    splits, merged = at_cut(above[:, _SPLITS]), at_cut(below[:, _MERGES])
    merged = np.ceil(merged - 1e-6) if count > goal.budget else np.floor(merged + 1e-6)
    return Plan(
        int(np.ceil(splits - 1e-6)),
        int(merged),
        error,
        at_cut(errors),
        at_cut(elements),
        at_cut(below[:, _LATER]),
        least,
        enough,
        float(2 ** (top - cut / _PER_OCTAVE)),
    )


def _crossing(rising: np.ndarray, limit: float) -> float:
    """The fractional index at which a curve first exceeds the limit."""
    over = np.flatnonzero(rising > limit)
    if len(over) == 0:
        return np.inf
    b = over[0]
    return b - (rising[b] - limit) / (rising[b] - rising[b - 1]) if b else 0.0


@kernel
def _add_splits(
    octaves: np.ndarray,
    gain: np.ndarray,
    second: np.ndarray,
    decay: np.ndarray,
    room: np.ndarray,
    dim: int,
    histogram: np.ndarray,
) -> None:
    """`octaves` places the first two levels, and `decay` is that of the gains after them."""
    children = 2**dim
    for e in range(len(gain)):
        if room[e] < 1 or not gain[e] > 0:
            continue
        position = octaves[0, e] * _PER_OCTAVE
        step = (dim - np.log2(np.float32(decay[e]))) * _PER_OCTAVE
        added, gained = children - 1.0, gain[e]
        for level in range(int(min(room[e], _LEVELS))):
            if position >= _BINS:
                break
            b = int(max(position, 0.0))
            histogram[b, _ADDED] += added
            histogram[b, _GAINED] += gained
            histogram[b, _SPLITS] += level == 0
            position = position + step if level else max(position, octaves[1, e] * _PER_OCTAVE)
            added, gained = added * children, gained * decay[e] if level else second[e]


@kernel
def _add_halvings(
    top: float,
    gain: np.ndarray,
    second: np.ndarray,
    decay: np.ndarray,
    room: np.ndarray,
    histogram: np.ndarray,
) -> None:
    dim = len(gain)
    offered, done = np.empty(dim), np.empty(dim)
    for e in range(gain.shape[1]):
        for axis in range(dim):
            offered[axis], done[axis] = gain[axis, e] * (room[axis, e] >= 1), 0
        position, pieces = 0.0, 1.0
        for move in range(_LEVELS * dim):
            axis = int(np.argmax(offered))
            if not offered[axis] > 0:
                break
            position = max(position, (top - np.log2(offered[axis] / pieces)) * _PER_OCTAVE)
            if position >= _BINS:
                break
            histogram[int(position), _ADDED] += pieces
            histogram[int(position), _GAINED] += offered[axis]
            histogram[int(position), _SPLITS] += move == 0
            pieces, done[axis] = 2 * pieces, done[axis] + 1
            offered[axis] = second[axis, e] if done[axis] == 1 else offered[axis] * decay[axis, e]
            offered[axis] *= room[axis, e] >= done[axis] + 1


@kernel
def _add_merges(
    octaves: np.ndarray,
    loss: np.ndarray,
    growth: np.ndarray,
    size: np.ndarray,
    depth: np.ndarray,
    histogram: np.ndarray,
) -> None:
    # Beyond the first level a family counts as its share of a merge that its cousins may refuse.
    # That errs towards merging too little, which the next pass corrects and which loses nothing.
    for f in range(len(loss)):
        position, children = octaves[f] * _PER_OCTAVE, size[f]
        step = np.log2(np.float32(children * growth[f])) * _PER_OCTAVE
        freed, lost = size[f] - 1.0, loss[f]
        for level in range(int(min(depth[f], _LEVELS))):
            b = int(min(max(position, 0.0), _BINS - 1.0))
            histogram[b, _FREED] += freed
            histogram[b, _LOST] += lost
            histogram[b, _MERGES] += level == 0
            histogram[b, _LATER] += freed if level else 0.0
            position, freed, lost = position - step, freed / children, lost * growth[f]
