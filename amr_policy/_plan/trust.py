"""How far one call may go towards a tolerance.

A mesh that does not resolve the field predicts that its error falls slowly. Extrapolated over many
levels, that asks for hundreds of times the elements that are needed. So a call multiplies the
elements by a few at most, unless more are needed even at the best rate that the space has.
"""

import numpy as np

from amr_policy._estimate.errors import ErrorModel
from amr_policy._plan.allocation import Goal, plan
from amr_policy._support.team import Team

_GROWTH = 3.0
_OVERESTIMATE = 2.0  # by which a coarse mesh's predicted error may inflate even the least need
_MOST = 16, 100_000  # without max_elements a call stops at the larger: a factor, a number
_HOPELESS = 100, 1e8  # a need above both this factor and this number is not pursued


class Trust:
    def __init__(self, team: Team, dim: int, max_elements: int | None) -> None:
        self._team, self._dim, self._max_elements = team, dim, max_elements
        self._last: tuple[float, float] | None = None  # elements and error when growth last ended

    def budget(self, model: ErrorModel, room: np.ndarray, tolerance: float, rate: int) -> int:
        """One refinement divides a smooth field's squared error by 2^rate. Collective."""
        count = int(self._team.sum(len(room)))
        most = self._max_elements or max(_MOST[0] * count, _MOST[1])
        best = np.maximum(model.gain, model.error * (1 - 2.0**-rate))
        hopeful, goal = ErrorModel(model.error, best, model.loss), Goal(2**62, tolerance)
        need = plan(hopeful, room, None, self._dim, goal, self._team).final_elements
        return int(min(most, max(_GROWTH * count, need / _OVERESTIMATE, count + 2**self._dim)))

    def hopeless(self, count: int, error: float, tolerance: float) -> bool:
        """Whether, at the rate seen since the last call, no machine would hold the mesh needed."""
        if self._last is None or self._max_elements or count < _MOST[1] / 2:
            return False
        more, less = count / self._last[0], self._last[1] / error
        if more < 2 or error <= tolerance:
            return False
        room = max(_HOPELESS[0], _HOPELESS[1] / count)
        return bool(np.log(less) / np.log(more) * np.log(room) < np.log(error / tolerance))

    def remember(self, count: int, error: float, reason: str) -> None:
        self._last = (count, error) if reason == "growth" else None
