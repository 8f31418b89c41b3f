"""Orthonormal polynomials on segments, triangles, quads and hexes, and bases written in them.

Monomials lose half of all digits at order 8 on a hex. These lose none. The modes of one order come
before those of the next, so the projection to a lower order is a truncation.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from amr_policy._mesh.reference import TRIANGLE, Basis, Shape


@cache
def degrees(shape: Shape, order: int) -> np.ndarray:
    """(modes, dim): each mode's degree along each axis."""
    every = np.array(list(itertools.product(range(order + 1), repeat=shape.dim)))
    needed = order_of(shape, every)
    return every[np.argsort(needed, kind="stable")[: np.count_nonzero(needed <= order)]]


def order_of(shape: Shape, powers: np.ndarray) -> np.ndarray:
    """The lowest order whose space has the polynomials of these degrees."""
    return powers.sum(axis=-1) if shape.code == TRIANGLE else powers.max(axis=-1)


def legendre(t: np.ndarray, order: int) -> np.ndarray:
    """(..., order + 1), orthonormal on 0 ≤ t ≤ 1."""
    values = np.polynomial.legendre.legvander(2 * t - 1, order)
    return values * np.sqrt(2 * np.arange(order + 1) + 1)


def modes(shape: Shape, order: int, z: np.ndarray) -> np.ndarray:
    """(points, modes). The mean of each one's square over the element is 1."""
    powers = degrees(shape, order)
    if shape.code == TRIANGLE:
        y, _, x = (1 - shape.planes @ z.T) / 3
        return _dubiner(x, y, order)[powers[:, 0], powers[:, 1]].T
    return legendre(z + 0.5, order)[:, np.arange(shape.dim), powers].prod(axis=2)


def mode_gradients(shape: Shape, order: int, z: np.ndarray) -> np.ndarray:
    """(dim, points, modes), in z. For a polynomial, a small imaginary step is exact."""
    return np.array([modes(shape, order, z + 1e-30j * a).imag * 1e30 for a in np.eye(shape.dim)])


@cache
def rule(shape: Shape, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss points z, `count` along each axis, and weights that sum to 1."""
    points, weights = shape.quadrature(count)
    return shape.local(points), weights / weights.sum()


@cache
def analysis(shape: Shape, order: int, count: int) -> np.ndarray:
    """(modes, points): values at the points of `rule` -> the coefficients of the modes."""
    z, weights = rule(shape, count)
    return modes(shape, order, z).T * weights


def _dubiner(x: np.ndarray, y: np.ndarray, order: int) -> np.ndarray:
    """[i, j] is Pᵢ((2x + y - 1) / (1 - y)) (1 - y)ⁱ times the Jacobi Pⱼ^(2i+1, 0)(2y - 1)."""
    table = np.zeros((order + 1, order + 1, len(x)), x.dtype)
    s, t, before, scaled = 2 * x + y - 1, 2 * y - 1, np.zeros_like(x), np.ones_like(x)
    for i in range(order + 1):
        a, earlier, jacobi = 2 * i + 1, np.zeros_like(x), np.ones_like(x)
        for j in range(order + 1 - i):
            table[i, j] = np.sqrt((2 * i + 1) * (i + j + 1)) * scaled * jacobi
            m = 2 * j + a
            rise = (m + 1) * (m * (m + 2) * t + a * a) * jacobi
            fall = 2 * j * (j + a) * (m + 2) * earlier
            earlier, jacobi = jacobi, (rise - fall) / (2 * (j + 1) * (j + a + 1) * m)
        before, scaled = scaled, ((2 * i + 1) * s * scaled - i * (1 - y) ** 2 * before) / (i + 1)
    return table


@dataclass(frozen=True, eq=False)
class SpectralBasis(Basis):
    """A nodal basis whose `exponents` and `coefficients` are of the `modes`. It has no `taylor`."""

    @classmethod
    def fit(
        cls, shape: Shape, order: int, evaluate: Callable[[np.ndarray], np.ndarray]
    ) -> "SpectralBasis":
        """`evaluate` takes MFEM's reference points to (points, dofs) values."""
        matrix = analysis(shape, order, order + 1) @ evaluate(shape.quadrature(order + 1)[0])
        return cls(shape, order, degrees(shape, order), matrix, matrix)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return modes(self.shape, self.order, z) @ self.modes

    def gradients(self, z: np.ndarray) -> np.ndarray:
        return mode_gradients(self.shape, self.order, z) @ self.modes

    @cached_property
    def synthesis(self) -> np.ndarray:
        """(dofs, modes): the inverse of `modes`."""
        return np.linalg.inv(self.modes)

    @cached_property
    def nodes(self) -> np.ndarray:
        """(dofs, dim) in z."""
        count = self.order + 1
        return self.synthesis @ analysis(self.shape, self.order, count) @ rule(self.shape, count)[0]
