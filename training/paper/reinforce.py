"""REINFORCE with the paper's decaying floor on exploration.

    gradient = mean over steps of A_t grad log b(a_t | s_t),    b = (1 - epsilon) pi + epsilon / N

A_t is the discounted return from step t, relative to the other episodes of its group.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from amr_policy.training.paper.learner import Learner, Settings
from amr_policy.training.paper.networks import Network
from amr_policy.training.paper.rollout import Envs, collect, discounted, entropy, relative


@dataclass(frozen=True)
class ReinforceSettings(Settings):
    epsilon_start: float = 0.5
    epsilon_end: float = 0.05
    epsilon_episodes: int = 500  # over which epsilon falls linearly

    def epsilon(self, done: int) -> float:
        ends = self.epsilon_start, self.epsilon_end
        return float(np.interp(done, (0, self.epsilon_episodes), ends))


class Reinforce(Learner):
    def __init__(self, network: Network, settings: ReinforceSettings) -> None:
        super().__init__(network, settings)
        self.network, self.settings = network, settings

    def update(self, envs: Envs, rngs: Sequence[np.random.Generator], done: int) -> float:
        settings, returns = self.settings, []
        for rng in rngs:
            # Acting records the graph, so no window goes through the network twice.
            group = collect(self.network, envs, rng, settings.epsilon(done))
            advantages = relative(discounted(group.rewards, settings.discount))
            loss = -(advantages * group.log_behaviour).mean()
            if settings.entropy:
                loss -= settings.entropy * torch.cat([entropy(d) for d in group.decisions]).mean()
            (loss / len(rngs)).backward()
            returns.append(group.rewards.sum(axis=0))
        self.descend()
        return float(np.mean(returns))
