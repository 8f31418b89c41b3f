"""The 2D Euler equations on the periodic unit square: nodal DG, and a spectral reference.

The state is (ρ, ρu, ρv, E), with pressure p = (γ - 1)(E - ρ|u|²/2).
"""

import math

import mfem.ser as mfem
import numpy as np
from scipy import fft, ndimage, signal

from amr_policy._programs.sim.box_dg import BoxDG
from amr_policy._programs.sim.box_kernels import EULER, GAMMA
from amr_policy._programs.sim.fields import Function, new_field, node_points
from amr_policy._programs.sim.tree import tree_of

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


class Euler:
    """DG with the Rusanov flux for smooth flow. `state` is a 4-component field on square cells."""

    def __init__(self, mesh: mfem.Mesh, order: int, max_depth: int = 0) -> None:
        self.mesh, self._tree = mesh, tree_of(mesh, max_depth)
        self.state = new_field(mesh, order, "L2", 4)
        self.density = new_field(mesh, order)
        self._solver = BoxDG(self.state, self._tree, EULER)

    def start(self, initial: Function) -> None:
        self._values()[:] = initial(node_points(self.density.FESpace())).T
        self.density.GetDataArray()[:] = self._values()[0]

    def velocities(self) -> np.ndarray:
        """The flow's velocity in each element: (elements, 2)."""
        sums = self._values().reshape(4, self.mesh.GetNE(), -1).sum(axis=2)
        return (sums[1:3] / sums[0]).T

    def advance(self, duration: float) -> None:
        """On the mesh as it is now. `density` follows the state."""
        leaves, state = self._tree.read(self.mesh), self._values()
        self._solver.rebuild(leaves)
        rate = _fastest_wave(state).max() / self._tree.size[leaves.node].min()
        steps = math.ceil(duration * rate / COURANT)
        for _ in range(steps):
            self._solver.step(0.0, duration / steps)
        self.density.GetDataArray()[:] = state[0]

    def _values(self) -> np.ndarray:
        return self.state.GetDataArray().reshape(4, -1)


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
