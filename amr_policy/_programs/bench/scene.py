"""The mesh and field that are timed. They look alike, cell by cell, at every size."""

import numpy as np

from amr_policy._programs.sim.fields import interpolate, new_field
from amr_policy._programs.sim.meshes import SHAPES, box, centres, refine

PER_CELL = {"quad": 1, "triangle": 2, "hex": 1, "tet": 6}
GROWTH = 1.6  # elements over root elements
WAVELENGTH = 12  # in root cells
TRAVEL = 2  # root cells per horizon, which is 8 cells at depth 2


class Scene:
    """A train of wavy fronts, on a mesh of about `elements` that is refined once along them.

    With `uniform`, the mesh is not refined and has exactly that many, if they fill a box.
    """

    def __init__(
        self, shape: str, order: int, elements: int, family: str = "H1", uniform: bool = False
    ) -> None:
        dimension = SHAPES[shape][0]
        roots = elements if uniform else elements / GROWTH
        self._cells = max(round((roots / PER_CELL[shape]) ** (1 / dimension)), 2)
        direction = np.array([0.8, 0.5, 0.3])[:dimension]
        self.velocity = direction / np.linalg.norm(direction)
        self.horizon = TRAVEL / self._cells
        self._time = 0.0
        self._rng = np.random.default_rng(0)
        self.mesh = box(self._cells, shape)
        self.field = new_field(self.mesh, order, family)
        if (splits := (elements - self.mesh.GetNE()) // (2**dimension - 1)) > 0 and not uniform:
            refine(self.field, np.argsort(np.abs(self._fronts(centres(self.mesh))))[:splits])
        interpolate(self.field, self._fronts)

    def touch(self) -> None:
        """Refine one element, so that nothing computed for the last mesh is valid."""
        refine(self.field, self._rng.integers(self.mesh.GetNE(), size=1))

    def advance(self) -> None:
        """Move the fronts on by one horizon."""
        self._time += self.horizon
        interpolate(self.field, self._fronts)

    def _fronts(self, points: np.ndarray) -> np.ndarray:
        x = (points - self._time * self.velocity) * (2 * np.pi * self._cells / WAVELENGTH)
        return np.tanh(4 * np.sin(x @ self.velocity + np.sin(0.43 * x[:, 1])))
