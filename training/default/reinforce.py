"""Fine-tune on whole episodes by REINFORCE.

The action is the network's output plus Gaussian noise e of deviation s, and the controller acts
on it as usual. So grad log pi = sum over elements of (e / s^2) grad output. Each case is played
twice, with opposite noise, and the mean of the two returns is the baseline.
"""

from dataclasses import dataclass

import numpy as np
import torch

from amr_policy.training.default import episodes
from amr_policy.training.default.network import FeatureNet


@dataclass(frozen=True)
class Reinforce:
    cases: int = 8  # per update
    deviation: float = 0.5  # of the logarithm of an element's predicted errors
    learning_rate: float = 3e-5
    anchor: float = 1.0  # weight of the mean squared change of the outputs: keeps the calibration


def update(
    network: FeatureNet,
    start: FeatureNet,
    optimiser: torch.optim.Optimizer,
    draw: episodes.Draw,
    settings: Reinforce,
    number: int,
    seed: int,
) -> None:
    optimiser.zero_grad()
    for case in range(number * settings.cases, (number + 1) * settings.cases):
        plays = []
        for sign in 1, -1:
            rng = episodes.generator(seed, episodes.FINE_TUNING, case)
            problem = draw(rng)
            policy = episodes.Explorer(network, sign * settings.deviation, rng)
            plays.append((policy, episodes.episode_return(problem, policy)))
        baseline = (plays[0][1] + plays[1][1]) / 2
        for policy, reward in plays:
            if not policy.features:  # a field with no error: the network was never asked
                continue
            features = torch.from_numpy(np.concatenate(policy.features))
            noise = torch.from_numpy(np.concatenate(policy.noise))
            outputs = network(features)
            log_probability = (
                noise * outputs.mean(dim=1, keepdim=True)
            ).sum() / settings.deviation**2
            drift = (outputs - start(features).detach()).square().mean()
            advantage = float(np.clip(reward - baseline, -0.2, 0.2))
            (settings.anchor * drift - advantage * log_probability).backward()
    optimiser.step()


def validate(network: FeatureNet, draw: episodes.Draw, count: int, seed: int) -> list[float]:
    """The returns without noise, on episodes that nothing trains on."""
    returns = []
    for case in range(count):
        rng = episodes.generator(seed, episodes.VALIDATION, case)
        returns.append(episodes.episode_return(draw(rng), episodes.Explorer(network, 0.0, rng)))
    return returns
