"""The conservation laws u_t + ∇·F(u) = 0, and the compiled time step of nodal DG on boxes."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from amr_policy._support.kernels import inline, kernel

ADVECTION, BURGERS, SOUND, EULER = range(4)
COMPONENTS = {ADVECTION: 1, BURGERS: 1, SOUND: 3, EULER: 4}
GAMMA = 1.4

State = tuple[float, float, float, float]  # padded with zeros, which the compiler drops


@inline
def _flux(law: int, u: State, axis: int, v: float) -> tuple[State, float]:
    """F along an axis, and the fastest wave's speed. v is the given velocity along that axis."""
    x, y = (1.0, 0.0) if axis == 0 else (0.0, 1.0)
    if law == ADVECTION:
        return (v * u[0], 0.0, 0.0, 0.0), abs(v)
    if law == BURGERS:
        return (v * u[0] * u[0] / 2, 0.0, 0.0, 0.0), abs(v * u[0])
    along = u[1] if axis == 0 else u[2]
    if law == SOUND:  # pressure and velocity
        return (along, x * u[0], y * u[0], 0.0), 1.0
    w, p = along / u[0], _pressure(u)  # density, momentum and energy
    flux = along, w * u[1] + x * p, w * u[2] + y * p, w * (u[3] + p)
    return flux, abs(w) + np.sqrt(GAMMA * p / u[0])


@inline
def _pressure(u: State) -> float:
    return (GAMMA - 1) * (u[3] - (u[1] * u[1] + u[2] * u[2]) / (2 * u[0]))


@inline
def _state(u: np.ndarray, at: Any, stride: Any, count: int) -> State:
    return (
        u[at],
        u[at + stride] if count > 1 else 0.0,
        u[at + stride + stride] if count > 2 else 0.0,
        u[at + stride + stride + stride] if count > 3 else 0.0,
    )


@inline
def _plus(a: State, factor: float, b: State) -> State:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2], a[3] + factor * b[3]


@inline
def _minmod(a: float, b: float, c: float) -> float:
    return max(min(a, b, c), 0.0) + min(max(a, b, c), 0.0)


@cache
def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def lagrange(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """l_j(points[i]) for the Lagrange basis on these nodes."""
    return np.vander(points, len(nodes)) @ np.linalg.inv(np.vander(nodes))


@cache
def stage_kernel(law: int, dim: int, order: int) -> Callable[..., None]:
    """u ← keep · start + (1 - keep) (u + dt L(u)), compiled with every size as a constant.

    On Gauss nodes x_k with weights w_k, along each axis of an element of side h,

        h w_i L_i = Σ_k w_k l_i'(x_k) F_k + l_i(0) F*(0) - l_i(1) F*(1),

    with Rusanov's flux F* = (F⁻ + F⁺)/2 - speed · (u⁺ - u⁻)/2. On a hanging face F* is taken at
    the small side's points and projected onto the large side, which conserves u.

    Work arrays hold the elements last, so that loops over them vectorise.
    """
    P, C = order + 1, COMPONENTS[law]
    Q, N = P ** (dim - 1), P**dim  # nodes of a face and of an element
    x, w = gauss(P)
    slopes = np.vander(x, P) @ np.diag(np.arange(order, 0, -1.0), -1) @ np.linalg.inv(np.vander(x))
    weak = slopes.T * w / w[:, None]
    ends = lagrange(x, np.array([0.0, 1.0]))
    lift = ends / w * [[1.0], [-1.0]]
    numbers = np.arange(N).reshape((P,) * dim)  # x runs fastest
    lines = np.array([np.moveaxis(numbers, dim - 1 - a, -1).reshape(Q, P) for a in range(dim)])
    index = np.uint64  # spares numba's test for negative indices

    def stage(
        u: np.ndarray,  # (component, node, element)
        start: np.ndarray,
        keep: float,
        steps: np.ndarray,  # dt / h
        velocity: np.ndarray,  # (axis, node, element)
        faces: np.ndarray,  # rows (small element, its side, large element, its side, mortar)
        face_velocity: np.ndarray,  # (face, point)
        mortars: np.ndarray,  # (mortar, interpolation or projection, small point, large point)
        trace: np.ndarray,  # (side, component, point, element); side = 2 axis + end
        common: np.ndarray,  # F*, likewise
        change: np.ndarray,  # like u
    ) -> None:
        n = len(steps)
        for side in range(2 * dim):
            for c in range(C):
                for q in range(Q):
                    for e in range(n):
                        value = 0.0
                        for k in range(P):
                            value += ends[side % 2, k] * u[c, lines[side // 2, q, k], e]
                        trace[side, c, q, e] = value
        common[:] = 0.0
        traces, fluxes, stride = trace.ravel(), common.ravel(), index(Q * n)
        for f in range(len(faces)):
            side, mortar = faces[f, 1], index(faces[f, 4])
            small = side * C * Q * n + faces[f, 0]
            large = faces[f, 3] * C * Q * n + faces[f, 2]
            for q in range(Q):
                inner = _state(traces, index(small + q * n), stride, C)
                if mortar == 0:
                    outer = _state(traces, index(large + q * n), stride, C)
                else:
                    outer = (0.0, 0.0, 0.0, 0.0)
                    for r in range(Q):
                        there = _state(traces, index(large + r * n), stride, C)
                        outer = _plus(outer, mortars[mortar, 0, q, r], there)
                flux, speed = _flux(law, inner, side >> 1, face_velocity[f, q])
                other, other_speed = _flux(law, outer, side >> 1, face_velocity[f, q])
                signed = max(speed, other_speed) * (1 - 2 * (side & 1))
                twice = _plus(_plus(flux, 1.0, other), signed, _plus(outer, -1.0, inner))
                for c in range(C):
                    fluxes[index(small + (c * Q + q) * n)] = twice[c] / 2
                if mortar == 0:
                    for c in range(C):
                        fluxes[index(large + (c * Q + q) * n)] = twice[c] / 2
                else:
                    for r in range(Q):
                        for c in range(C):
                            part = mortars[mortar, 1, q, r] * twice[c] / 2
                            fluxes[index(large + (c * Q + r) * n)] += part
        values, nodal, stride = u.ravel(), trace.ravel(), index(N * n)
        change[:] = 0.0
        for axis in range(dim):
            for node in range(N):  # the traces are used up: their array takes F
                for e in range(n):
                    at = index(node * n + e)
                    flux, _ = _flux(
                        law, _state(values, at, stride, C), axis, velocity[axis, node, e]
                    )
                    for c in range(C):
                        nodal[at + index(c) * stride] = flux[c]
            for c in range(C):
                for q in range(Q):
                    for i in range(P):
                        node = lines[axis, q, i]
                        for e in range(n):
                            total = lift[0, i] * common[2 * axis, c, q, e]
                            total += lift[1, i] * common[2 * axis + 1, c, q, e]
                            for k in range(P):
                                total += (
                                    weak[i, k] * nodal[index((c * N + lines[axis, q, k]) * n + e)]
                                )
                            change[c, node, e] += total
        for c in range(C):
            for node in range(N):
                for e in range(n):
                    moved = u[c, node, e] + steps[e] * change[c, node, e]
                    u[c, node, e] = keep * start[c, node, e] + (1 - keep) * moved

    return kernel(stage)


@kernel
def limit(u: np.ndarray, faces: np.ndarray, shares: np.ndarray, gas: bool) -> None:
    """Minmod on bilinear quads: no side's mean value passes the mean of what lies beyond it.

    `shares` is the part of the large side that each face covers. A gas whose density or pressure
    would not be positive at a corner is made constant in that element.
    """
    n, root = u.shape[2], np.sqrt(3.0)
    modes = np.empty((len(u), 4, n))  # u = mean + a ξ + b η + twist ξη on [-1, 1]²
    beyond = np.empty((4, n))
    for c in range(len(u)):
        mean = modes[c, 0]
        for e in range(n):
            mean[e] = (u[c, 0, e] + u[c, 1, e] + u[c, 2, e] + u[c, 3, e]) / 4
        beyond[:] = 0.0
        for f in range(len(faces)):
            rise = mean[faces[f, 2]] - mean[faces[f, 0]]
            beyond[faces[f, 1], faces[f, 0]] += rise
            beyond[faces[f, 3], faces[f, 2]] -= shares[f] * rise
        for e in range(n):
            a = root * (u[c, 1, e] - u[c, 0, e] + u[c, 3, e] - u[c, 2, e]) / 4
            b = root * (u[c, 2, e] - u[c, 0, e] + u[c, 3, e] - u[c, 1, e]) / 4
            twist = 3 * (u[c, 0, e] - u[c, 1, e] - u[c, 2, e] + u[c, 3, e]) / 4
            a, b = _minmod(a, -beyond[0, e], beyond[1, e]), _minmod(b, -beyond[2, e], beyond[3, e])
            bound = min(abs(a), abs(b))
            modes[c, 1, e], modes[c, 2, e] = a, b
            modes[c, 3, e] = min(max(twist, -bound), bound)
    if gas:
        flat, stride = modes.ravel(), np.uint64(4 * n)
        for e in range(n):
            middle = _state(flat, np.uint64(e), stride, 4)
            along_x = _state(flat, np.uint64(n + e), stride, 4)
            along_y = _state(flat, np.uint64(2 * n + e), stride, 4)
            mixed = _state(flat, np.uint64(3 * n + e), stride, 4)
            physical = True
            for corner in range(4):
                x, y = 2.0 * (corner & 1) - 1, (corner & 2) - 1.0
                s = _plus(_plus(_plus(middle, x, along_x), y, along_y), x * y, mixed)
                physical &= (s[0] > 0) & (2 * s[0] * s[3] > s[1] * s[1] + s[2] * s[2])
            if not physical:
                modes[:, 1:, e] = 0.0
    for c in range(len(u)):
        for node in range(4):
            x, y = (2 * (node & 1) - 1) / root, ((node & 2) - 1) / root
            for e in range(n):
                slopes = x * modes[c, 1, e] + y * modes[c, 2, e] + x * y * modes[c, 3, e]
                u[c, node, e] = modes[c, 0, e] + slopes
