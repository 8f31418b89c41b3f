"""How far one call may go towards a tolerance.

A mesh that does not resolve the field predicts that its error falls slowly. Extrapolated over many
levels, that asks for hundreds of times the elements that are needed, and a solution on such a mesh
can itself be far off. So a call may double the elements, and go further only as far as they would
be needed even at the best rate that the space has.
"""

import numpy as np

from amr_policy._estimate.errors import ErrorModel
from amr_policy._plan.allocation import Goal, plan
from amr_policy._plan.regions import Regions
from amr_policy._support.team import Team

_GROWTH = 2.0, 4.2, 8.0  # the factor that a call may always take, if it needs it, and at most
_OVERESTIMATE = 2.0  # by which a coarse mesh's predicted error may inflate even the least need
_LARGE = 50_000  # elements, from which on the rate of convergence is taken seriously
_HOPELESS = 100, 1e8  # a need above both this factor and this number is not pursued


class Trust:
    def __init__(self, team: Team, dim: int, max_elements: int | None) -> None:
        self._team, self._dim, self._max_elements = team, dim, max_elements
        self._last: tuple[float, float] | None = None  # elements and error when growth last ended

    def budget(self, model: ErrorModel, regions: Regions, tolerance: float, rate: int) -> int:
        """One refinement divides a smooth field's squared error by 2^rate. Collective."""
        model, room = model.whole(), np.atleast_2d(regions.room()).max(axis=0)
        count = int(self._team.sum(len(room)))
        best = np.maximum(model.gain, model.error * (1 - 2.0**-rate))
        hopeful, goal = ErrorModel(model.error, best, model.loss), Goal(2**62, tolerance)
        need = plan(hopeful, room, None, self._dim, goal, self._team).final_elements
        always, if_needed, most = (factor * count for factor in _GROWTH)
        trusted = np.clip(max(need / _OVERESTIMATE, min(1.1 * need, if_needed)), always, most)
        return int(min(max(trusted, count + 2**self._dim), self._max_elements or np.inf))

    def hopeless(self, count: int, error: float, tolerance: float) -> bool:
        """Whether, at the rate seen since the last call, no machine would hold the mesh needed."""
        if self._last is None or self._max_elements or count < _LARGE or error <= tolerance:
            return False
        more, less = count / self._last[0], self._last[1] / error
        if more < 1.5:
            return False
        room = max(_HOPELESS[0], _HOPELESS[1] / count)
        return bool(np.log(less) / np.log(more) * np.log(room) < np.log(error / tolerance))

    def remember(self, count: int, error: float, reason: str) -> None:
        self._last = (count, error) if reason == "growth" else None
