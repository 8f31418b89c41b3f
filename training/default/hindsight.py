"""Fit the forecast to where the error really went.

At every remesh of a rehearsal, the forecast says how the error will be spread over the mesh during
the horizon. The label is how it was spread on the finest mesh, and the loss is the cross-entropy.
"""

from dataclasses import dataclass, replace

import numpy as np

from amr_policy._workshop import Forecast
from amr_policy.training.default import episodes, search
from amr_policy.training.default.network import PolicyNet
from amr_policy.training.default.rehearsals import DEPTH, MOMENTS, Reference, Rehearsal
from amr_policy.training.default.search import Search

SETTINGS = Search(
    {
        "weight": {"unexplained": 0.15},
        "spreading": {"bias": 0.2},
        "path": {"bias": 0.04},
        "reach": {"bias": 0.08},
    },
    rate=2.0,
    clip=0.1,
)
PASSES = 8  # over the lessons
_FLOOR = 0.02  # the share of a forecast that is spread evenly, so that the loss is bounded


@dataclass(frozen=True)
class Lesson:
    """One remesh. Errors are those that the elements would have at the finest size."""

    forecast: Forecast
    label: np.ndarray  # each element's share of the error to come

    def reward(self, network: search.Player) -> float:
        swept = self.forecast.spread(network)
        return float(self.label @ np.log(swept / swept.sum() + _FLOOR * self.forecast.mesh.volume))


def lessons(network: PolicyNet, rehearsal: Rehearsal, reference: Reference) -> list[Lesson]:
    policy, found = episodes.explorer(network, 0.0, rehearsal.rng), []
    times, tree = rehearsal.interval * np.arange(1, MOMENTS + 1), rehearsal.tree

    def witness(look: Forecast) -> None:
        if look.start < times[0] or look.start + look.horizon > times[-1]:
            return
        during = np.linspace(look.start, look.start + look.horizon, 32)
        weights = np.maximum(1 - np.abs(during[:, None] - times) / rehearsal.interval, 0)
        depth = np.rint(-np.log2(look.mesh.volume * tree.roots) / 2).astype(int)
        label = np.bincount(tree.leaves(depth).owner, weights.sum(axis=0) @ reference.errors)
        error = look.error * look.decay ** (DEPTH - depth)
        found.append(Lesson(replace(look, error=error), label / label.sum()))

    rehearsal.run(policy, replace(rehearsal.terms(), last=None), reference, witness)
    return found


def fit(network: PolicyNet, found: list[Lesson], rng: np.random.Generator) -> dict[str, float]:
    """Sets the network's forecast, and returns the mean loss before and after."""
    path = [search.weights_of(network.forecast)]
    order = np.concatenate([rng.permutation(len(found)) for _ in range(PASSES)])
    for first in range(0, len(order), SETTINGS.trials):
        trials: list[search.Trial] = [
            found[n].reward for n in order[first : first + SETTINGS.trials]
        ]
        path.append(path[-1] + SETTINGS.step(path[-1], trials, rng))
    stages = {"before": path[0], "after": search.averaged(path)}
    search.assign(network.forecast, stages["after"])
    return {
        stage: -sum(lesson.reward(search.Player(weights)) for lesson in found) / max(len(found), 1)
        for stage, weights in stages.items()
    }
