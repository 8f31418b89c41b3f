"""Values at quadrature points: to polynomials and back, without new extrema.

A child's outer points lie beyond its parent's, so even a linear function has new extrema there, and
no rule can be both exact and bounded. So a component that is one polynomial over the whole mesh is
evaluated, and every other is bounded.
"""

from dataclasses import dataclass

import numpy as np

from amr_policy._mesh.function import CHUNK
from amr_policy._mesh.reference import Shape, monomials
from amr_policy._support.team import Team

_EXACT = 1e-11  # what a polynomial may miss by, relative to a component's largest value


def determined_degree(shape: Shape, points: np.ndarray, most: int) -> int:
    """The highest order whose polynomials these reference points pin down stably."""
    gauss, weights = shape.quadrature(most + 2)
    for degree in range(most, 0, -1):
        exponents = shape.exponents(degree)
        if len(exponents) <= len(points):
            exact = np.sqrt(weights)[:, None] * monomials(shape.local(gauss), exponents)
            to_orthonormal = np.linalg.inv(np.linalg.qr(exact, mode="r"))
            if np.linalg.cond(monomials(shape.local(points), exponents) @ to_orthonormal) < 30:
                return degree
    return 0


@dataclass(frozen=True)
class Trend:
    """The components that are polynomials in space, of a degree in each coordinate."""

    columns: np.ndarray
    degree: int
    centre: np.ndarray
    half: np.ndarray  # of the box around the points
    coefficients: np.ndarray  # (terms, columns) of products of Legendre polynomials

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """(points, columns)."""
        chunks = np.array_split((x - self.centre) / self.half, len(x) // CHUNK + 1)
        return np.vstack([_legendre(y, self.degree) @ self.coefficients for y in chunks])


def find_trend(
    x: np.ndarray, values: np.ndarray, degree: int, relations: np.ndarray, team: Team
) -> Trend | None:
    """From (points, sdim) and (points, components). Constants need none. Collective.

    A component is left out if `relations` ties it to one that has no trend, and so is limited.
    """
    both = np.hstack([x, values])
    ends = np.array([both.max(axis=0, initial=-np.inf), -both.min(axis=0, initial=np.inf)])
    high, low = team.max(np.where(np.isnan(ends), np.inf, ends)) * [[1], [-1]]
    sdim, size = x.shape[1], np.maximum(np.abs(high), np.abs(low))
    columns = np.flatnonzero((size < 1e150)[sdim:] & (high > low)[sdim:])
    terms = (degree + 1) ** sdim
    if degree == 0 or team.sum(len(x)) < 2 * terms:  # so few points fit anything
        return None
    centre, half = (high[:sdim] + low[:sdim]) / 2, (high[:sdim] - low[:sdim]) / 2
    half = np.maximum(half, 1e-6 * half.max())
    trend = None
    for stride in len(x) // (16 * terms) + 1, 1:  # a sample rules out most data cheaply
        if len(columns) == 0:
            return None
        points, given = x[::stride], values[::stride, columns]
        fit = _least_squares((points - centre) / half, given, degree, team)
        missed = np.abs(Trend(columns, degree, centre, half, fit)(points) - given)
        good = team.max(missed.max(axis=0, initial=0)) <= _EXACT * size[sdim:][columns]
        good &= ~np.delete(relations[columns], columns[good], axis=1).any(axis=1)
        columns = columns[good]
        trend = Trend(columns, degree, centre, half, fit[:, good])
    return trend if len(columns) else None


def _legendre(y: np.ndarray, degree: int) -> np.ndarray:
    """(points, (degree + 1)^sdim)."""
    table = np.ones((len(y), 1))
    for axis in y.T:
        factors = np.polynomial.legendre.legvander(axis, degree)
        table = (table[:, :, None] * factors[:, None]).reshape(
            len(y), table.shape[1] * (degree + 1)
        )
    return table


def _least_squares(y: np.ndarray, values: np.ndarray, degree: int, team: Team) -> np.ndarray:
    """By normal equations, which add up over ranks, solved again for what they leave."""
    chunks = [slice(start, start + CHUNK) for start in range(0, max(len(y), 1), CHUNK)]
    tables = (_legendre(y[rows], degree) for rows in chunks)
    inverse = np.linalg.pinv(team.sum(sum(t.T @ t for t in tables)), 1e-14, hermitian=True)
    fit = np.zeros((len(inverse), values.shape[1]))
    for _ in range(3):
        left = np.zeros_like(fit)
        for rows in chunks:
            table = _legendre(y[rows], degree)
            left += table.T @ (values[rows] - table @ fit)
        fit += inverse @ team.sum(left)
    return fit
