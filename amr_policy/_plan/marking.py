"""Scores -> the elements to refine. Pure arrays; over ranks by reductions alone."""

import numpy as np

from amr_policy._support.team import ALONE, Team


def top_k(scores: np.ndarray, k: int, team: Team = ALONE) -> np.ndarray:
    """This rank's share of the k highest scores, best first.

    Ties go to the lower rank, then to the lower index. A score of -inf is never chosen.
    """
    # The global winners are among each rank's own top k.
    candidates = _local_top(scores, k)
    if team.size > 1:
        candidates = candidates[: _share(scores[candidates], k, team)]
    return candidates


def _local_top(scores: np.ndarray, k: int) -> np.ndarray:
    if k <= 0:
        return np.empty(0, np.int64)
    lowest = np.partition(scores, -k)[-k] if k < len(scores) else -np.inf
    above = np.flatnonzero(scores > lowest)
    above = above[np.argsort(-scores[above], kind="stable")]
    if lowest == -np.inf:
        return above
    return np.concatenate([above, np.flatnonzero(scores == lowest)[: k - len(above)]])


def _share(falling: np.ndarray, k: int, team: Team) -> int:
    """How many of these sorted scores are in the global top k: a radix search, a byte a round."""
    bits = (0.0 - falling.astype(np.float64)).view(np.uint64)
    keys = np.where(bits >> 63 == 1, ~bits, bits | np.uint64(1 << 63))  # rise as the scores fall
    prefix, taken, tied = 0, 0, 0
    for shift in range(56, -8, -8):
        last = np.uint64(prefix + (1 << shift) - 1) + (np.arange(256, dtype=np.uint64) << shift)
        local = np.searchsorted(keys, last, side="right")  # keys up to the end of each bucket
        total = team.sum(local)
        bucket = min(int(np.searchsorted(total, k)), 255)
        if total[bucket] <= k:
            return int(local[bucket])
        if bucket:
            taken = int(local[bucket - 1])
        tied = int(local[bucket]) - taken
        prefix += bucket << shift
    places = k - int(team.sum(taken)) - team.before(tied)
    return taken + min(max(places, 0), tied)
