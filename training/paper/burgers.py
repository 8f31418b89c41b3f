"""DG with flux-corrected transport for u_t + div(c u^2) = 0, c = (1, 0.3), on the periodic square.

Each forward Euler stage of the SSP Runge-Kutta 3 scheme takes
1. a high-order DG step, with Godunov's flux;
2. a low-order step, Godunov's scheme on the element means, which makes no new extremum;
3. as much of the difference of their face fluxes as keeps each mean in its bounds (Zalesak);
4. as much of the high-order variation about the mean as keeps each coefficient in them.
An element's bounds are the extreme coefficients of itself and its face neighbours. Bernstein
polynomials lie in the hull of their coefficients, so the bounds hold at every point.
"""

import math

import numpy as np

from amr_policy._programs.sim.box_kernels import gauss
from amr_policy._workshop import inline, kernel
from amr_policy.training.paper.cells import (
    MASS,
    PART,
    PART_LENGTH,
    Cells,
    bernstein,
)

DIRECTION = (1.0, 0.3)
COURANT = 0.2  # RK3 with quadratics is stable up to 0.209

_FACE_POINTS, _FACE_WEIGHTS = gauss(3)
_TRACE = bernstein(_FACE_POINTS) @ PART  # [part, q, k]: B_k at the points of a face


def _element_matrices() -> tuple[np.ndarray, np.ndarray]:
    """u -> its values at 4x4 points; (u^2 there, 4 x 3 moments of side fluxes) -> h du/dt."""
    x, w = gauss(4)
    value = bernstein(x)
    slope = np.stack([2 * x - 2, 2 - 4 * x, 2 * x], axis=1)
    gradient = DIRECTION[0] * np.kron(value, slope) + DIRECTION[1] * np.kron(slope, value)
    eye = np.eye(3)
    first, last = eye[:1], eye[2:]
    sides = [-np.kron(eye, last), np.kron(eye, first), -np.kron(last, eye), np.kron(first, eye)]
    weak = np.vstack([np.kron(w, w)[:, None] * gradient, *sides])
    return np.kron(value, value).T.copy(), weak @ np.linalg.inv(np.kron(MASS, MASS))


_VALUES, _RATES = _element_matrices()


def burgers(cells: Cells, duration: float, finest: float, largest: float | None = None) -> Cells:
    """Advance by `duration`, in steps that are stable for side `finest` and |u| <= `largest`."""
    largest = float(np.abs(cells.u).max()) if largest is None else largest
    steps = max(1, math.ceil(duration * 2 * largest * sum(DIRECTION) / (COURANT * finest)))
    u = _integrate(cells.u.reshape(-1, 9), cells.size, cells.faces(), duration / steps, steps)
    return cells.with_values(u.reshape(-1, 3, 3))


@inline
def _godunov(before: float, after: float) -> float:
    """The exact Riemann flux of u^2."""
    upwind = max(max(before, 0.0), -after)
    return upwind * upwind


@inline
def _share(room: float, wanted: float) -> float:
    """The share of a change `wanted` >= 0 that fits into `room`."""
    return min(max(room, 0.0) / (wanted + 1e-300), 1.0)


@kernel
def _integrate(
    start: np.ndarray, size: np.ndarray, faces: np.ndarray, dt: float, steps: int
) -> np.ndarray:
    u = start.copy()
    for _ in range(steps):
        stage = u
        for weight in (1.0, 1 / 4, 2 / 3):
            change, flux = _high_order(stage, faces)
            stage = _corrected(stage, change, flux, size, faces, dt)
            old, new = u.reshape(-1), stage.reshape(-1)
            for k in range(len(new)):
                new[k] = old[k] + weight * (new[k] - old[k])
        u = stage
    return u


@kernel
def _high_order(u: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """h du/dt of the DG scheme, and the mean flux through each face."""
    values = u @ _VALUES
    terms = np.zeros((len(u), 28))
    for e in range(len(u)):
        for q in range(16):
            terms[e, q] = values[e, q] * values[e, q]
    flux = np.empty(len(faces))
    for f in range(len(faces)):
        axis, a, b, part_a, part_b = faces[f, 0], faces[f, 1], faces[f, 2], faces[f, 3], faces[f, 4]
        if axis == 0:
            trace_a, trace_b = (u[a, 2], u[a, 5], u[a, 8]), (u[b, 0], u[b, 3], u[b, 6])
        else:
            trace_a, trace_b = (u[a, 6], u[a, 7], u[a, 8]), (u[b, 0], u[b, 1], u[b, 2])
        f0 = DIRECTION[axis] * _weighted_flux(trace_a, part_a, trace_b, part_b, 0)
        f1 = DIRECTION[axis] * _weighted_flux(trace_a, part_a, trace_b, part_b, 1)
        f2 = DIRECTION[axis] * _weighted_flux(trace_a, part_a, trace_b, part_b, 2)
        flux[f] = f0 + f1 + f2
        for k in range(3):
            terms[a, 16 + 6 * axis + k] += _moment(f0, f1, f2, part_a, k)
            terms[b, 19 + 6 * axis + k] += _moment(f0, f1, f2, part_b, k)
    return terms @ _RATES, flux


@inline
def _weighted_flux(a: tuple, part_a: int, b: tuple, part_b: int, q: int) -> float:
    before = _TRACE[part_a, q, 0] * a[0] + _TRACE[part_a, q, 1] * a[1] + _TRACE[part_a, q, 2] * a[2]
    after = _TRACE[part_b, q, 0] * b[0] + _TRACE[part_b, q, 1] * b[1] + _TRACE[part_b, q, 2] * b[2]
    return _FACE_WEIGHTS[q] * _godunov(before, after)


@inline
def _moment(f0: float, f1: float, f2: float, part: int, k: int) -> float:
    """The integral of flux * B_k over one part of a unit side."""
    total = _TRACE[part, 0, k] * f0 + _TRACE[part, 1, k] * f1 + _TRACE[part, 2, k] * f2
    return PART_LENGTH[part] * total


@kernel
def _corrected(
    u: np.ndarray,
    change: np.ndarray,
    flux: np.ndarray,
    size: np.ndarray,
    faces: np.ndarray,
    dt: float,
) -> np.ndarray:
    """Steps 2 to 4. `change` becomes the result, and `flux` the antidiffusive transfers."""
    n = len(u)
    mean, least, most = np.empty(n), np.empty(n), np.empty(n)
    for e in range(n):
        total = smallest = greatest = u[e, 0]
        for k in range(1, 9):
            total += u[e, k]
            smallest, greatest = min(smallest, u[e, k]), max(greatest, u[e, k])
        mean[e], least[e], most[e] = total / 9, smallest, greatest

    area = size * size
    mass, lower, upper = mean * area, least.copy(), most.copy()
    gain, loss = np.zeros(n), np.zeros(n)
    for f in range(len(faces)):
        a, b = faces[f, 1], faces[f, 2]
        lower[a], lower[b] = min(lower[a], least[b]), min(lower[b], least[a])
        upper[a], upper[b] = max(upper[a], most[b]), max(upper[b], most[a])
        swept = dt * min(size[a], size[b])
        low = swept * DIRECTION[faces[f, 0]] * _godunov(mean[a], mean[b])
        mass[a] -= low
        mass[b] += low
        flux[f] = swept * flux[f] - low
        forward, backward = max(flux[f], 0.0), max(-flux[f], 0.0)
        loss[a] += forward
        gain[b] += forward
        gain[a] += backward
        loss[b] += backward

    for e in range(n):
        gain[e] = _share(upper[e] * area[e] - mass[e], gain[e])
        loss[e] = _share(mass[e] - lower[e] * area[e], loss[e])
    for f in range(len(faces)):
        a, b = faces[f, 1], faces[f, 2]
        moved = flux[f] * (min(loss[a], gain[b]) if flux[f] > 0 else min(gain[a], loss[b]))
        mass[a] -= moved
        mass[b] += moved

    for e in range(n):
        total = 0.0
        for k in range(9):
            change[e, k] = u[e, k] + dt / size[e] * change[e, k]
            total += change[e, k]
        target, above, below = mass[e] / area[e], 0.0, 0.0
        for k in range(9):  # clip, then scale the larger side down so that the sum is zero again
            change[e, k] = min(max(change[e, k] - total / 9, lower[e] - target), upper[e] - target)
            above += max(change[e, k], 0.0)
            below -= min(change[e, k], 0.0)
        up, down = _share(below, above), _share(above, below)
        for k in range(9):
            change[e, k] = target + up * max(change[e, k], 0.0) + down * min(change[e, k], 0.0)
    return change
