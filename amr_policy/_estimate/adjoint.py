"""The error in one output, from the errors of a field and of its adjoint solution.

By Galerkin orthogonality the error in an output is a(u - uₕ, z - zₕ), where z solves the adjoint
problem. So an element's part of it is at most ‖u - uₕ‖ ‖z - zₕ‖ there, and these parts add up.
Refining lowers both factors, each at its own rate, so the product is formed on every level.
"""

import numpy as np

from amr_policy._estimate.errors import ErrorModel, rounded
from amr_policy._mesh.function import Function
from amr_policy._mesh.observed import squared_norms
from amr_policy._support.team import Team

_TRACE = 1e-12  # of a field's mean error, which stands in where it has none


def product(field: ErrorModel, adjoint: ErrorModel) -> ErrorModel:
    """From the squared errors of the two. Its errors are not squared."""
    count = 3 + min(len(field.later), len(adjoint.later))
    levels = np.sqrt(field.levels(count) * adjoint.levels(count))
    return ErrorModel.of_levels(levels, field.unit**0.5 * adjoint.unit**0.5).mapped(rounded)


def paired(
    fields: list[ErrorModel],
    adjoints: list[ErrorModel],
    total: ErrorModel,
    ranges: np.ndarray,
    team: Team,
) -> ErrorModel:
    """One adjoint for several fields, whose `total` counts each relative to its range. Collective.

    Its product with the total is the sum of each field's product with its own adjoint.
    """
    count = len(total.columns())
    *totals, size = team.sum(np.array([*(each.error.sum() for each in fields), total.error.size]))
    products, sums = np.zeros((2, count, *total.error.shape))
    for field, adjoint, own, span in zip(fields, adjoints, totals, ranges, strict=True):
        levels = (field.levels(count) + _TRACE * own / size) * field.unit
        products += np.sqrt(levels) * np.sqrt(adjoint.levels(count) * adjoint.unit)
        sums += levels / span**2
    return ErrorModel.of_levels(np.square(products / np.sqrt(sums + 1e-300)), 1.0)


def as_it_stands(adjoint: Function, volume: np.ndarray, like: ErrorModel) -> ErrorModel:
    """For an adjoint that is not solved for anew: its whole size counts, on every level.

    Its error could not be estimated, since on a refined mesh it is only interpolated.
    """
    size = np.broadcast_to(squared_norms(adjoint, volume), like.error.shape)
    return ErrorModel.of_levels(np.array([size] * len(like.columns())), 1.0)
