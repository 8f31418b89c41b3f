"""Marks that respect the limits on depth and on the number of elements."""

import numpy as np

from amr_policy._hosts.protocol import Host
from amr_policy._plan.directions import Directions, added_by
from amr_policy._plan.marking import top_k
from amr_policy._plan.regions import Regions
from amr_policy._support.team import Team


def total_count(host: Host) -> int:
    return int(host.team.sum(host.count()))


def eligible(regions: Regions, scores: np.ndarray, k: int) -> np.ndarray:
    """The scores, with inf below `min_depth`, and -inf at `max_depth` wherever that matters.

    Depths can be costly, so only candidates for the top k are asked for theirs.
    """
    scores, wanted, owed = scores.copy(), k, regions.owed()
    if owed is not None:
        scores[np.atleast_2d(owed).any(axis=0)] = np.inf
    while regions.limits_depth:
        candidates = top_k(scores, wanted)
        too_deep = ~regions.splittable(candidates)
        scores[candidates[too_deep]] = -np.inf
        if len(candidates) < wanted or np.count_nonzero(~too_deep) >= k:
            break
        wanted *= 4
    return scores


def splits_for(
    regions: Regions, directions: Directions, scores: np.ndarray, k: int, team: Team
) -> np.ndarray:
    """For refining once: the price is that of the last of the top k `eligible` scores."""
    price = -team.max(-scores[top_k(scores, k, team)].min(initial=np.inf))
    splits, owed = directions.splits(price), regions.owed()
    return splits if owed is None else np.where(owed.any(0), directions.halving(owed > 0), splits)


def affordable(
    host: Host, scores: np.ndarray, k: int, budget: int | None, splits: np.ndarray | None = None
) -> tuple[np.ndarray, int]:
    """As many of the top k as fit the budget, with all that they force; and how many in all.

    `splits` says along which axes each element would be split, if not along all.
    """
    team = host.team
    spare = 0 if budget is None else budget - total_count(host)
    if budget is not None:
        k = min(k, max(spare // (2**host.dim - 1 if splits is None else 1), 0))
    forces = budget is not None and team.max(host.forces_refinements())
    while True:
        marks = top_k(scores, k, team)
        k = int(team.sum(len(marks)))
        if k == 0 or budget is None:
            return marks, k
        added = 0 if splits is None else int(team.sum(added_by(splits[marks], host.dim)))
        if forces and added <= spare:
            count = host.trial(marks) if splits is None else host.trial(marks, splits[marks])
            added = int(team.sum(count - host.count()))
        if added <= spare:
            return marks, k
        k = min(k * spare // added, k - 1) or int(k > 1)


def split(host: Host, marks: np.ndarray, splits: np.ndarray | None) -> np.ndarray:
    """Returns each element's parent. Collective."""
    return host.refine(marks) if splits is None else host.refine(marks, splits[marks])
