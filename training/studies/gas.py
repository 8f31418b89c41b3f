"""The 2D Euler equations on the periodic unit square: nodal DG, and a spectral reference.

The state is (ρ, ρu, ρv, E), with pressure p = (γ - 1)(E - ρ|u|²/2).
"""

import math

import mfem.ser as mfem
import numpy as np
from scipy import fft, ndimage, signal

from amr_policy._programs.sim.box_dg import BoxDG
from amr_policy._programs.sim.box_kernels import EULER, GAMMA
from amr_policy._programs.sim.fields import Function
from amr_policy._programs.sim.tree import Tree

COURANT = 0.18  # three-stage Runge-Kutta with quadratics is stable up to 0.209


def conserved(density: np.ndarray, velocity: np.ndarray, pressure: np.ndarray) -> np.ndarray:
    """The state (n, 4) from density (n,), velocity (n, 2) and pressure (n,)."""
    energy = pressure / (GAMMA - 1) + density * (velocity**2).sum(axis=1) / 2
    return np.column_stack([density, density[:, None] * velocity, energy])


def _pressure(state: np.ndarray) -> np.ndarray:
    return (GAMMA - 1) * (state[3] - (state[1] ** 2 + state[2] ** 2) / (2 * state[0]))


def _fastest_wave(state: np.ndarray) -> np.ndarray:
    """The sum over both axes of |u_i| + c."""
    sound = np.sqrt(GAMMA * _pressure(state) / state[0])
    return (np.abs(state[1]) + np.abs(state[2])) / state[0] + 2 * sound


class Euler(BoxDG):
    """DG with the Rusanov flux for smooth flow, in as many equal parts of a step as are stable."""

    def __init__(self, state: mfem.GridFunction, tree: Tree) -> None:
        super().__init__(state, tree, EULER)

    def step(self, t: float, dt: float) -> None:
        rate = _fastest_wave(self.field.GetDataArray().reshape(4, -1)).max() / self.smallest
        parts = math.ceil(dt * rate / COURANT)
        for _ in range(parts):
            super().step(t, dt / parts)


def velocities(state: mfem.GridFunction) -> np.ndarray:
    """The flow's velocity in each element: (elements, 2)."""
    sums = state.GetDataArray().reshape(4, state.FESpace().GetNE(), -1).sum(axis=2)
    return (sums[1:3] / sums[0]).T


def reference_density(initial: Function, duration: float, side: int = 192) -> Function:
    """The density after `duration`, by Fourier collocation on side × side points."""
    axis = np.arange(side) / side
    points = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
    state = initial(points).T.reshape(4, side, side).copy()
    ik = 2j * np.pi * fft.rfftfreq(side, 1 / side)

    def slope(state: np.ndarray) -> np.ndarray:
        pressure, total = _pressure(state), np.zeros_like(state)
        for direction, wavenumbers in ((1, ik[:, None]), (2, ik)):
            speed = state[direction] / state[0]
            flux = state * speed
            flux[direction] += pressure
            flux[3] += pressure * speed
            total -= fft.irfft(wavenumbers * fft.rfft(flux, axis=direction), side, axis=direction)
        return total

    _runge_kutta(state, slope, duration, 2.0 / (np.pi * side * _fastest_wave(state).max()))
    fine = signal.resample(signal.resample(state[0], 4 * side, axis=0), 4 * side, axis=1)
    spline = ndimage.spline_filter(fine, mode="grid-wrap")
    return lambda x: ndimage.map_coordinates(
        spline, x.T * len(spline), mode="grid-wrap", prefilter=False
    )


def _runge_kutta(state: np.ndarray, slope: Function, duration: float, limit: float) -> None:
    steps = math.ceil(duration / limit)
    dt = duration / steps
    for _ in range(steps):
        k1 = slope(state)
        k2 = slope(state + dt / 2 * k1)
        k3 = slope(state + dt / 2 * k2)
        k4 = slope(state + dt * k3)
        state += dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
