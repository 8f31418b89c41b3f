"""Marks that respect the limits on depth and on the number of elements."""

import numpy as np

from amr_policy._hosts.protocol import Host
from amr_policy._plan.marking import top_k
from amr_policy._plan.regions import Regions


def total_count(host: Host) -> int:
    return int(host.team.sum(host.count()))


def eligible(regions: Regions, scores: np.ndarray, k: int) -> np.ndarray:
    """The scores, with inf below `min_depth`, and -inf at `max_depth` wherever that matters.

    Depths can be costly, so only candidates for the top k are asked for theirs.
    """
    scores, wanted, owed = scores.copy(), k, regions.owed()
    if owed is not None:
        scores[owed > 0] = np.inf
    while regions.limits_depth:
        candidates = top_k(scores, wanted)
        too_deep = regions.room(candidates) < 1
        scores[candidates[too_deep]] = -np.inf
        if len(candidates) < wanted or np.count_nonzero(~too_deep) >= k:
            break
        wanted *= 4
    return scores


def affordable(
    host: Host, scores: np.ndarray, k: int, budget: int | None
) -> tuple[np.ndarray, int]:
    """As many of the top k as fit the budget, with all that they force; and how many in all."""
    team = host.team
    spare = 0 if budget is None else budget - total_count(host)
    if budget is not None:
        k = min(k, max(spare // (2**host.dim - 1), 0))
    forces = budget is not None and team.max(host.forces_refinements())
    while True:
        marks = top_k(scores, k, team)
        k = int(team.sum(len(marks)))
        if k == 0 or not forces:
            return marks, k
        added = int(team.sum(host.trial(marks) - host.count()))
        if added <= spare:
            return marks, k
        k = min(k * spare // added, k - 1) or int(k > 1)
