"""Fine-tune the forecast on the true final error of whole time loops, at equal total cost."""

from functools import partial

import numpy as np

from amr_policy.training.default import episodes, search
from amr_policy.training.default.network import PolicyNet
from amr_policy.training.default.rehearsals import Reference, Rehearsal, Terms
from amr_policy.training.default.search import Search

_SHAPE = ["coarseness", "sharpness"]
_PRODUCTS = ["high_order_coarseness", "high_order_sharpness"]

SETTINGS = Search(
    {
        "weight": (0.15, [*_SHAPE, *_PRODUCTS, "unexplained"]),
        "growth": (0.08, ["bias", "high_order", "continuous", "system", "sharpness"]),
        "later_growth": (0.12, ["bias", "high_order", "system"]),
        "decay": (0.08, ["bias", "high_order", "sharpness"]),
        "spreading": (0.2, ["bias", "high_order", "continuous", "system"]),
        "path": (0.025, ["bias", "high_order"]),
        "reach": (0.08, ["bias"]),
        "extent": (0.08, ["bias", "high_order", "undirected"]),
    },
    rate=0.9,
    clip=0.16,
    trials=5,
)

# The error of these problems falls about as the cost to this power, by the order of the elements.
_SLOPE = {1: 1.4, 2: 2.4}


def reward(
    network: PolicyNet,
    rehearsal: Rehearsal,
    reference: Reference,
    terms: Terms,
    weights: np.ndarray,
) -> float:
    """Minus the logarithm of the error that the run would have at unit cost."""
    policy = episodes.explorer(network, 0.0, rehearsal.rng, forecast=search.as_network(weights))
    outcome = rehearsal.run(policy, terms, reference)
    return -float(np.log(outcome.error * outcome.cost ** _SLOPE[rehearsal.simulation.order]).mean())


def update(
    network: PolicyNet, weights: np.ndarray, rehearsal: Rehearsal, reference: Reference
) -> np.ndarray:
    """From several runs of one case, each on its own terms."""
    trials: list[search.Trial] = [
        partial(reward, network, rehearsal, reference, rehearsal.terms())
        for _ in range(SETTINGS.trials)
    ]
    return SETTINGS.update(weights, trials, rehearsal.rng)
