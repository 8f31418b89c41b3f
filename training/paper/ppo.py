"""Proximal policy optimisation with generalised advantage estimation.

loss = -min(rho A, clip(rho, 1 - c, 1 + c) A) + value (V - R)^2 - entropy H,    rho = pi / pi_old
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from amr_policy.training.paper.envs import Observation
from amr_policy.training.paper.learner import Learner, Settings, mean_over_processes
from amr_policy.training.paper.networks import Network
from amr_policy.training.paper.rollout import (
    Decision,
    Envs,
    Group,
    collect,
    decide,
    discounted,
    entropy,
    relative,
)


@dataclass(frozen=True)
class PPOSettings(Settings):
    gae_lambda: float = 0.95
    clip: float = 0.2
    value: float = 0.5  # weight of the value network's loss
    epochs: int = 2  # passes over each batch
    minibatches: int = 10  # per pass


def generalised_advantages(
    rewards: np.ndarray, values: np.ndarray, discount: float, gae_lambda: float
) -> np.ndarray:
    """A_t = sum_k (discount lambda)^k (r + discount V' - V)_(t+k), with V = 0 after the end."""
    following = np.concatenate([values[1:], np.zeros_like(values[:1])])
    return discounted(rewards + discount * following - values, discount * gae_lambda)


class ValueNetwork(nn.Module):
    """V(s) in units of `scale`, from the policy's mean embedding and the episode's progress."""

    scale: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(width + 1, 64), nn.ReLU(), nn.Linear(64, 1))
        self.register_buffer("scale", torch.zeros(()))

    def forward(self, decision: Decision, progress: Tensor) -> Tensor:
        pooled = torch.stack([mesh.mean(dim=0) for mesh in decision.embeddings])
        return self.layers(torch.cat([pooled, progress[:, None]], dim=1))[:, 0]

    def rescale(self, returns: np.ndarray) -> None:
        """Follow the size of returns: surrogate rewards are a thousand times below exact ones."""
        size = mean_over_processes(torch.tensor(np.abs(returns).mean() + 1e-12).float())
        self.scale.lerp_(size, 0.05 if self.scale > 0 else 1.0)


@dataclass(frozen=True)
class _Samples:
    """The steps of one group, flattened."""

    observations: list[Observation]
    progress: Tensor
    actions: Tensor
    log_old: Tensor
    advantages: Tensor
    targets: Tensor


class PPO(Learner):
    def __init__(self, network: Network, settings: PPOSettings) -> None:
        self.network, self.settings = network, settings
        self.critic = ValueNetwork(network.output.in_features)
        super().__init__(nn.ModuleDict({"policy": network, "value": self.critic}), settings)

    def update(self, envs: Envs, rngs: Sequence[np.random.Generator], done: int) -> float:
        settings = self.settings
        with torch.no_grad():
            groups = [collect(self.network, envs, rng) for rng in rngs]
            rewards = np.concatenate([group.rewards for group in groups], axis=1)
            self.critic.rescale(discounted(rewards, settings.discount))
            samples = [self._samples(group) for group in groups]
        steps = groups[0].rewards.size
        for _ in range(settings.epochs):
            # Every minibatch draws equally on all groups, whichever process holds them.
            count = min(settings.minibatches, steps)
            for parts in zip(
                *(np.array_split(r.permutation(steps), count) for r in rngs), strict=True
            ):
                for group_samples, part in zip(samples, parts, strict=True):
                    (self._loss(group_samples, part.tolist()) / len(rngs)).backward()
                self.descend()
        return float(rewards.sum(axis=0).mean())

    def _samples(self, group: Group) -> _Samples:
        length, episodes = group.rewards.shape
        progress = torch.linspace(-1, 1, length)[:, None].expand(length, episodes)
        values = torch.stack(list(map(self.critic, group.decisions, progress))).numpy()
        rewards = group.rewards / float(self.critic.scale)
        advantages = generalised_advantages(
            rewards, values, self.settings.discount, self.settings.gae_lambda
        )
        return _Samples(
            [observation for step in group.observations for observation in step],
            progress.flatten(),
            group.actions.flatten(),
            group.log_behaviour.flatten(),
            relative(advantages).flatten(),
            torch.from_numpy(advantages + values).float().flatten(),
        )

    def _loss(self, samples: _Samples, part: list[int]) -> Tensor:
        settings = self.settings
        decision = decide(self.network, [samples.observations[k] for k in part])
        log_new = decision.log_policy.gather(1, samples.actions[part, None])[:, 0]
        ratio, advantages = (log_new - samples.log_old[part]).exp(), samples.advantages[part]
        clipped = ratio.clamp(1 - settings.clip, 1 + settings.clip)
        gain = torch.minimum(ratio * advantages, clipped * advantages)
        misfit = (self.critic(decision, samples.progress[part]) - samples.targets[part]) ** 2
        return (settings.value * misfit - gain - settings.entropy * entropy(decision)).mean()
