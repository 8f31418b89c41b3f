"""Policy gradients with parameter-based exploration, for the `forecast` network.

A trial plays the same case with the weights w + s e and w - s e, e standard normal. Half the
difference of the two rewards, times e, estimates the gradient of the expected reward in units of s.
The steps have a constant size, and the result is their mean over the second half of the search.

Weights are (kinds, outputs, inputs + 1): for each kind of field, a matrix and then its bias.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from amr_policy._workshop import FORECAST, forecast_weight
from amr_policy.training.default.network import FAMILIES, ForecastNet, kinds_of_field

Trial = Callable[["Player"], float]  # the reward of a forecast network on one case

# The share of one kind's step that the others take too: all of them, and those of its family.
_SHARED, _RELATED = 0.2, 0.4


class Player:
    """The network with these weights. It notes which of them it has used."""

    def __init__(self, weights: np.ndarray) -> None:
        self._weights = weights.astype(np.float32)
        self.kind, self.used = 0, np.arange(weights.shape[2]) == weights.shape[2] - 1

    def __call__(self, motion: np.ndarray) -> np.ndarray:
        """For the elements of one mesh, which are all of one kind."""
        if len(self._weights) > 1:
            self.kind = int(kinds_of_field(torch.from_numpy(motion[:1])).argmax())
        weights, motion = self._weights[self.kind], motion[:, : len(self.used) - 1]
        self.used[:-1] |= motion.any(axis=0)
        return motion @ weights[:, :-1].T + weights[:, -1]


@dataclass(frozen=True)
class Search:
    deviations: dict[str, dict[str, float]]  # s, by output and by each input that it may use
    rate: float  # for one trial
    clip: float  # on the difference of two rewards
    trials: int = 6  # per step

    def scales(self, outputs: int, inputs: int) -> np.ndarray:
        """A network of format 2 has only the first outputs and inputs."""
        scales = np.zeros((FORECAST.outputs, FORECAST.inputs + 1))
        for output, sources in self.deviations.items():
            for source, deviation in sources.items():
                scales[forecast_weight(output, source)] = deviation
        return scales[:outputs, [*range(inputs), -1]]

    def step(
        self, weights: np.ndarray, trials: list[Trial], rng: np.random.Generator
    ) -> np.ndarray:
        """A weight whose input was zero throughout has had no effect, and would only drift."""
        scales, step = self.scales(weights.shape[1], weights.shape[2] - 1), np.zeros_like(weights)
        kinds = np.arange(len(weights))
        for reward in trials:
            noise = scales * rng.standard_normal(scales.shape)
            more, less = Player(weights + noise), Player(weights - noise)
            difference = np.clip(reward(more) - reward(less), -self.clip, self.clip)
            related = kinds % FAMILIES == more.kind % FAMILIES
            shares = np.where(kinds == more.kind, 1, np.where(related, _RELATED, _SHARED))
            own = self.rate * difference / 2 * noise * (more.used | less.used)
            step += shares[:, None, None] * own
        return step


def averaged(path: list[np.ndarray]) -> np.ndarray:
    return np.mean(path[len(path) // 2 :], axis=0)


def weights_of(layer: torch.nn.Linear) -> np.ndarray:
    weights = torch.column_stack([layer.weight, layer.bias])[None]
    own = layer.own if isinstance(layer, ForecastNet) else 0
    return (weights + own).detach().double().numpy()


@torch.no_grad()
def assign(layer: torch.nn.Linear, weights: np.ndarray) -> None:
    shared = torch.from_numpy(weights.mean(axis=0))
    layer.weight.copy_(shared[:, :-1])
    layer.bias.copy_(shared[:, -1])
    if isinstance(layer, ForecastNet):
        layer.own.copy_(torch.from_numpy(weights) - shared)
