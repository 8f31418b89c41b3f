"""Drawing values towards their mean until they are within bounds, and keeping their relations.

A linear relation between components, such as fractions that sum to one, holds for the mean too. So
it survives v -> m + θ (v - m) if all the components in it have the same θ.
"""

import numpy as np

from amr_policy._support.team import Team

ROUNDING = 1e-13  # relative to the largest value
_RELATED = 1e-10  # the share of their variance that a combination of components may have left


def headroom(
    spanned: np.ndarray, mean: np.ndarray, bounds: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """The largest θ ≤ 1 for which mean + θ (v - mean) is within bounds: Zhang and Shu's limiter.

    `spanned`, of v, and `bounds` are (elements, 2, components): the highest value, and minus the
    lowest. The mean must lie within the bounds. Components with one number in `groups` share θ,
    except that an excess at the level of the group's rounding holds back only its own component.
    """
    signed = np.stack([mean, -mean], axis=1)
    wanted, allowed = spanned - signed, np.maximum(bounds - signed, 0)
    noise = ROUNDING * np.abs(bounds).max(axis=1, keepdims=True)
    ratio = np.divide(allowed, wanted, out=np.ones_like(wanted), where=wanted > allowed + noise)
    theta = ratio.min(axis=1)
    for group in np.flatnonzero(np.bincount(groups) > 1).tolist():
        own = groups == group
        matters = (wanted - allowed)[..., own] > noise[..., own].max(axis=2, keepdims=True)
        shared = ratio[..., own].min(axis=(1, 2), where=matters, initial=1)
        theta[:, own] = np.minimum(theta[:, own], shared[:, None])
    return theta


def related(values: np.ndarray, team: Team) -> np.ndarray:
    """(components, components): which are in a combination that is constant on all ranks.

    `values` is (points, components). Every component counts as related to itself. Collective.
    """
    count = values.shape[1]
    if count < 2:
        return np.ones((count, count), np.bool_)
    ends = np.array([values.max(axis=0, initial=-np.inf), -values.min(axis=0, initial=np.inf)])
    high, low = np.clip(team.max(np.nan_to_num(ends, nan=np.inf)), -1e150, 1e150) * [[1], [-1]]
    size = np.maximum(high, -low)
    varying = np.flatnonzero((high - low > ROUNDING * size) & (size < 1e150))
    scaled = (values[:, varying] - low[varying]) / (high - low)[varying]
    scaled = np.column_stack([scaled, np.ones(len(values))])
    products = team.sum(scaled.T @ scaled)
    covariance = products[:-1, :-1] - np.outer(*[products[-1, :-1]] * 2) / products[-1, -1]
    spread = np.sqrt(covariance.diagonal())
    variances, combinations = np.linalg.eigh(covariance / spread / spread[:, None])
    constant = combinations[:, variances < _RELATED]
    links = np.eye(count)
    links[np.ix_(varying, varying)] += np.abs(constant @ constant.T) > _RELATED**0.75
    return team.max(_closure(links)) > 0  # so that rounding cannot set the ranks apart


def limited_together(relations: np.ndarray, widths: list[int]) -> np.ndarray:
    """`groups` for `headroom`: the components of one field, and fields that are `related`."""
    field = np.repeat(np.arange(len(widths)), widths)
    return _closure(relations | (field[:, None] == field)).argmax(axis=1)


def _closure(links: np.ndarray) -> np.ndarray:
    for _ in range(len(links).bit_length()):
        links = links @ links > 0
    return links
