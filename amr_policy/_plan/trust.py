"""How far one call may go towards its goal.

A mesh that does not resolve the field predicts that its error falls slowly. Extrapolated over many
levels, that asks for hundreds of times the elements that are needed, and a solution on such a mesh
can itself be far off. So a call may double the elements, and go further only as far as they would
be needed even at the best rate that the space has.
"""

from dataclasses import dataclass, replace

import numpy as np

from amr_policy._estimate.errors import ErrorModel
from amr_policy._plan.balance import Goal, balance
from amr_policy._plan.moves import Totals
from amr_policy._plan.splits import Ways, single_splits, splits
from amr_policy._support.team import Team
from amr_policy._tuning import BULK, GROWTH, HOPELESS, LARGE, OVERESTIMATE, SPARE


@dataclass(frozen=True)
class Growth:
    """The mesh at the start of a call that was held back."""

    elements: float
    error: float

    def is_hopeless(self, count: float, error: float, tolerance: float) -> bool:
        """Whether, at the rate seen since then, no machine would hold the mesh that is needed."""
        if count < max(LARGE, 1.5 * self.elements) or error <= tolerance:
            return False
        rate = np.log(self.error / error) / np.log(count / self.elements)
        room = max(HOPELESS[0], HOPELESS[1] / count)
        return bool(rate * np.log(room) < np.log(error / tolerance))


def trusted_size(ways: Ways, now: Totals, goal: Goal, best_decay: float, team: Team) -> int:
    """At best, one refinement leaves the share `best_decay` of the error. Collective."""
    model = ways.model.whole()
    gain = np.maximum(model.gain, model.error * (1 - best_decay))
    hopeful = Ways.isotropic(ErrorModel(model.error, gain, model.loss), ways.room.max(0), ways.dim)
    need = balance(splits(hopeful, now), now, Goal(tolerance=goal.tolerance), team).size
    always, if_needed, most = (factor * now.size for factor in GROWTH)
    trusted = min(max(need / OVERESTIMATE, min(SPARE * need, if_needed), always), most)
    return int(max(trusted, now.size + 2**ways.dim))


def safe_price(ways: Ways, now: Totals, goal: Goal, team: Team) -> float:
    """The least price of a split that is made for good. Collective.

    Near the goal these are the best splits that together make the share BULK of all gains, as in
    Dörfler's marking. While the mesh is only a part of what it will be, a split that is wasted is
    a smaller part of it too, so the price is lower by that factor.
    """
    moves = single_splits(ways)
    gain = float(team.sum(moves.gain.sum()))
    rest = gain - BULK * (gain + now.withheld)
    if rest <= 0:  # max_depth decides the error, whatever becomes of these
        return 0.0
    bulk = balance(moves, replace(now, error=gain), Goal(tolerance=rest, aim=1.0), team)
    final = balance(splits(ways, now), now, goal, team)
    return bulk.price * min(now.size / final.size, 0.9)  # below 1, as a price is read off a bin
