"""Upwind DG for u_t + u_x = 0 on the periodic square, with classical Runge-Kutta 4.

The operator is the one MFEM assembles from ConvectionIntegrator and DGTraceIntegrator, applied
without a matrix: assembling it after every refinement would cost more than the time steps.
Along each row of coefficients, with t the upstream trace projected on this element's side,

    h M du/dt = (D - e2 e2^T) u + e0 t,        D_ik = integral of B_i' B_k.
"""

import math

import numpy as np

from amr_policy._workshop import kernel
from amr_policy.training.paper.cells import MASS, PART, PART_LENGTH, Cells

COURANT = 0.2  # RK4 with quadratics is stable up to 0.235

_INVERSE = np.linalg.inv(MASS)
_D = np.array([[-3.0, -2.0, -1.0], [2.0, 0.0, -2.0], [1.0, 2.0, 3.0]]) / 6
_INTERIOR = _INVERSE @ (_D - np.diag([0.0, 0.0, 1.0]))
_LIFT = _INVERSE[:, 0].copy()
# L2 projection onto a whole side of what lives on one part of it.
_EXTEND = PART_LENGTH[:, None, None] * (_INVERSE @ PART.transpose(0, 2, 1) @ MASS)


def advect(cells: Cells, duration: float, finest: float) -> Cells:
    """Advance by `duration`, in steps that are stable for elements of side `finest`."""
    steps = math.ceil(duration / (COURANT * finest) - 1e-9)
    faces = cells.faces()
    faces = faces[faces[:, 0] == 0]
    transfer = _EXTEND[faces[:, 4]] @ PART[faces[:, 3]]
    courant = duration / steps / cells.size
    return cells.with_values(_integrate(cells.u, courant, faces, transfer, steps))


@kernel
def _integrate(
    start: np.ndarray, courant: np.ndarray, faces: np.ndarray, transfer: np.ndarray, steps: int
) -> np.ndarray:
    """For a linear operator L, RK4 is u + dt L (u + dt/2 L (u + dt/3 L (u + dt/4 L u)))."""
    u, stage = start.copy(), start.copy()
    inflow = np.empty((len(u), 3))
    for _ in range(steps):
        for divisor in range(4, 0, -1):
            inflow[:] = 0.0
            for f in range(len(faces)):
                upstream, e = faces[f, 1], faces[f, 2]
                for j in range(3):
                    total = 0.0
                    for k in range(3):
                        total += transfer[f, j, k] * stage[upstream, k, 2]
                    inflow[e, j] += total
            for e in range(len(u)):
                factor = courant[e] / divisor
                for j in range(3):
                    a, b, c, t = stage[e, j, 0], stage[e, j, 1], stage[e, j, 2], inflow[e, j]
                    for i in range(3):
                        rate = _INTERIOR[i, 0] * a + _INTERIOR[i, 1] * b + _INTERIOR[i, 2] * c
                        stage[e, j, i] = u[e, j, i] + factor * (rate + _LIFT[i] * t)
        u = stage.copy()
    return u
