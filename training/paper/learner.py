"""What REINFORCE and PPO share: their common settings, and Adam over any number of processes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
import torch
from torch import distributed, nn

from amr_policy.training.paper.rollout import Envs

_FRACTIONS = {"discount", "gae_lambda", "epsilon_start", "epsilon_end"}


@dataclass(frozen=True)
class Settings:
    learning_rate: float = 1e-4
    discount: float = 0.99
    entropy: float = 0.0  # weight of the bonus for an undecided policy
    batch: int = 8  # episodes per update; raised until all processes have equally many groups
    group: int = 4  # episodes that share a true solution, and are each other's baseline

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            least = 2 if field.name == "group" else 1 if field.type is int else 0
            most = 1 if field.name in _FRACTIONS else math.inf
            if not (least <= value <= most and math.isfinite(value)):
                raise ValueError(f"{field.name} must be between {least} and {most}, got {value}")


def processes() -> tuple[int, int]:
    """This process's rank, and how many there are."""
    if distributed.is_initialized():
        return distributed.get_rank(), distributed.get_world_size()
    return 0, 1


def mean_over_processes(values: torch.Tensor) -> torch.Tensor:
    """In place."""
    if distributed.is_initialized():
        distributed.all_reduce(values)
        values /= distributed.get_world_size()
    return values


class Learner:
    """Improves a policy. `model` is all that it learns: the policy, and any value network."""

    def __init__(self, model: nn.Module, settings: Settings) -> None:
        self.model = model
        parameters = list(model.parameters())
        self.optimiser = torch.optim.Adam(parameters, settings.learning_rate, fused=True)
        # All gradients view one buffer, so that a single reduction averages them.
        sizes = [parameter.numel() for parameter in parameters]
        self._gradient = torch.zeros(sum(sizes))
        for parameter, part in zip(parameters, self._gradient.split(sizes), strict=True):
            parameter.grad = part.view_as(parameter)

    def update(self, envs: Envs, rngs: Sequence[np.random.Generator], done: int) -> float:
        """Learn from one group per generator, after `done` episodes; gives their mean return."""
        raise NotImplementedError

    def descend(self) -> None:
        """Step along the gradient accumulated since the last call, clipped to unit norm."""
        mean_over_processes(self._gradient)
        self._gradient /= self._gradient.norm().clamp(min=1.0)
        self.optimiser.step()
        self._gradient.zero_()
