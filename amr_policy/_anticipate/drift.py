"""A motion that belongs to the features, and not to the places that they pass.

A velocity that was read from the solution exists only where a feature is. So each element's
particle keeps its own, and does not look it up in the elements ahead.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from amr_policy._anticipate.flow import Ray, directions
from amr_policy._mesh.snapshot import MeshSnapshot


@dataclass(frozen=True)
class Drift:
    """Over the horizon, for each element: a share of its error spreads, and the rest moves."""

    displacement: np.ndarray  # (n, sdim)
    spreading: np.ndarray  # (n,) that share
    reach: np.ndarray  # (n,) how far it goes, in every direction
    importance: np.ndarray  # (n,) how much the element's motion counts in a merge
    tilt: float = 0.0  # as in `Ray`

    @classmethod
    def all_ways(cls, mesh: MeshSnapshot, reach: float) -> "Drift":
        ones = np.ones(mesh.count)
        return cls(np.zeros((mesh.count, mesh.sdim)), ones, reach * ones, ones)

    def moved(self, carry: Callable[[np.ndarray], np.ndarray]) -> "Drift":
        """After a remesh, through which `carry` takes rows of element values."""
        weight = self.importance + 1e-100
        rows = np.column_stack(
            [self.displacement, self.spreading, self.reach, np.ones(len(weight))]
        )
        rows = carry(rows * weight[:, None])
        weight, rows = rows[:, -1], rows / rows[:, -1:]
        return Drift(rows[:, :-3], rows[:, -3], rows[:, -2], weight, self.tilt)

    def rays(self, mesh: MeshSnapshot) -> Iterator[Ray]:
        still = np.zeros((1, mesh.sdim, 1))
        yield Ray(1 - self.spreading, still, self.displacement, self.tilt)
        fan = directions(mesh.sdim)
        for direction in fan:
            yield Ray(self.spreading / len(fan), still, self.reach[:, None] * direction, self.tilt)
