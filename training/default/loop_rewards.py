"""Fine-tune the forecast on the true final error of whole time loops, at equal total cost."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from amr_policy._workshop import forecast_weight
from amr_policy.training.default import episodes, search
from amr_policy.training.default.network import PolicyNet
from amr_policy.training.default.rehearsals import Rehearsal, Terms
from amr_policy.training.default.search import Search

SETTINGS = Search(
    {
        "weight": dict.fromkeys(
            ["coarseness", "sharpness", "unexplained", "slowness", "breadth"], 0.28
        ),
        "growth": {"bias": 0.12, "sharpness": 0.12, "horizon": 0.08, "solid": 0.12},
        "later_growth": {"bias": 0.15, "solid": 0.15},
        "decay": {"bias": 0.15, "sharpness": 0.12},
        "spreading": {"bias": 0.35, "horizon": 0.2, "turning": 0.3, "solid": 0.4},
        "path": {"bias": 0.05, "ending": 0.06},
        "reach": {"bias": 0.1},
        "extent": {"bias": 0.16, "undirected": 0.2, "horizon": 0.12, "solid": 0.25, "ending": 0.35},
        "lateness": {"bias": 0.3, "ending": 0.7, "undirected": 0.4},
        "budget": {"expansion": 0.35, "opening": 0.45},
        "endurance": {"bias": 0.1, "horizon": 0.06},
    },
    rate=0.85,
    clip=0.25,
    trials=8,
)

_APART = 1.25  # the budgets that tell how the error falls with the cost, over the usual one
_DECAY = 0.004  # of the weights with each case, so that those which hardly matter do not wander
_BUDGET = forecast_weight("budget", "bias")[0]


class Case:
    """One rehearsal with its reference, which rewards weights of the forecast."""

    def __init__(self, network: PolicyNet, rehearsal: Rehearsal, weights: np.ndarray) -> None:
        self._network, self.rehearsal, self._reference = network, rehearsal, rehearsal.reference()
        budgets = round(rehearsal.budget / _APART), round(rehearsal.budget * _APART)
        player = search.Player(weights)
        cheap, dear = (self._logarithms(Terms(n, rehearsal.remesh_cost), player) for n in budgets)
        error, cost = dear - cheap
        self.slope = float(np.clip(-error / max(cost, 0.1), 0.8, 6.0))

    def reward(self, terms: Terms, player: search.Player) -> float:
        """Minus the logarithm of the error that the run would have at unit cost."""
        return -float(self._logarithms(terms, player) @ [1, self.slope])

    def _logarithms(self, terms: Terms, player: search.Player) -> np.ndarray:
        policy = episodes.explorer(self._network, forecast=player)
        outcome = self.rehearsal.run(policy, terms, self._reference)
        return np.log([outcome.error + 1e-12, outcome.cost]).mean(axis=1)


def step(network: PolicyNet, seed: int, number: int, weights: np.ndarray) -> np.ndarray:
    """The change of the weights, from several runs of one case, each on its own terms."""
    rehearsal = Rehearsal(seed, episodes.LOOPS, number)
    case = Case(network, rehearsal, weights)
    # Where the error falls steeply with the cost, it is also noisy.
    settings = replace(SETTINGS, rate=SETTINGS.rate * math.sqrt(2 / case.slope))
    trials: list[search.Trial] = [
        partial(case.reward, rehearsal.terms()) for _ in range(SETTINGS.trials)
    ]
    new = (1 - _DECAY) * weights + settings.step(weights, trials, rehearsal.rng)
    # More than the whole budget has no effect, so no gradient would lead back from there.
    np.minimum(budget := new[:, _BUDGET : _BUDGET + 1], 0, out=budget)
    return new - weights
