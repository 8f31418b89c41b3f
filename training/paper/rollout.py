"""Play a group of episodes in lockstep, scoring their meshes as one ragged batch.

Axes: T steps, G episodes of the group, A actions (do nothing, then the largest mesh's elements).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import gymnasium
import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from amr_policy.training.paper.envs import Observation
from amr_policy.training.paper.networks import Network

Envs = Sequence[gymnasium.Env]


@dataclass(frozen=True)
class Decision:
    """What a network makes of some meshes."""

    log_policy: Tensor  # (meshes, A); hugely negative where an action is not allowed
    allowed: Tensor  # (meshes, A)
    embeddings: Sequence[Tensor]  # per mesh (elements, width)


def decide(network: Network, observations: Sequence[Observation]) -> Decision:
    """One forward pass over all elements, then a softmax over each mesh's own actions."""

    def joined(name: str) -> np.ndarray:
        return np.concatenate([observation[name] for observation in observations])

    sizes = [len(observation["windows"]) for observation in observations]
    graph = []
    if network.needs_graph:
        neighbours = joined("neighbours")
        used = (neighbours >= 0).any(axis=0)
        first = np.repeat(np.cumsum([0, *sizes[:-1]]), sizes)[:, None]
        neighbours = np.where(neighbours >= 0, neighbours + first, -1)
        graph = [torch.from_numpy(t[:, used]) for t in (neighbours, joined("depth_difference"))]
    embeddings = network.embed(torch.from_numpy(joined("windows")), sizes, *graph)
    logits = pad_sequence(list(network.output(embeddings)[:, 0].split(sizes)), batch_first=True)

    allowed = np.zeros((len(sizes), 1 + max(sizes)), bool)
    for row, observation, size in zip(allowed, observations, sizes, strict=True):
        row[0], row[1 : 1 + size] = True, observation["refinable"][:, 0]
    mask = torch.from_numpy(allowed)
    logits = torch.nn.functional.pad(logits, (1, 0)).masked_fill(~mask, -1e9)
    return Decision(logits.log_softmax(dim=1), mask, embeddings.split(sizes))


@dataclass(frozen=True)
class Group:
    """Episodes that began alike, and so differ only by their actions."""

    observations: list[list[Observation]]  # [T][G]
    decisions: list[Decision]  # [T]
    actions: Tensor  # (T, G)
    log_behaviour: Tensor  # (T, G), of the actions taken; with gradients if they were enabled
    rewards: np.ndarray  # (T, G)


def collect(network: Network, envs: Envs, rng: np.random.Generator, epsilon: float = 0.0) -> Group:
    """Act by (1 - epsilon) pi + epsilon / (allowed actions). All episodes must end together."""
    seed = int(rng.integers(2**63))
    current = [env.reset(seed=seed)[0] for env in envs]
    observations, decisions, actions, log_behaviour, rewards = [], [], [], [], []
    finished = False
    while not finished:
        decision = decide(network, current)
        uniform = decision.allowed / decision.allowed.sum(dim=1, keepdim=True)
        behaviour = (1 - epsilon) * decision.log_policy.exp() + epsilon * uniform
        cumulative = behaviour.detach().numpy().cumsum(axis=1, dtype=np.float64)
        if not np.isfinite(cumulative).all():
            raise ValueError("training diverged (the policy is NaN): lower the learning rate")
        threshold = rng.random((len(envs), 1)) * cumulative[:, -1:]
        action = torch.from_numpy((cumulative <= threshold).sum(axis=1))
        steps = [env.step(a) for env, a in zip(envs, action.tolist(), strict=True)]
        observations.append(current)
        decisions.append(decision)
        actions.append(action)
        log_behaviour.append(behaviour.gather(1, action[:, None])[:, 0].log())
        rewards.append([float(step[1]) for step in steps])
        current, finished = [step[0] for step in steps], steps[0][2]
    return Group(
        observations, decisions, torch.stack(actions), torch.stack(log_behaviour), np.array(rewards)
    )


def discounted(values: np.ndarray, factor: float) -> np.ndarray:
    """result[t] = sum over k >= 0 of factor^k values[t + k]"""
    result = values.astype(float)
    for t in reversed(range(len(values) - 1)):
        result[t] += factor * result[t + 1]
    return result


def relative(values: np.ndarray) -> Tensor:
    """(T, G) values less their mean over the group at each step, scaled to unit size overall.

    What the function drawn and the passing of time add to a return is the same for the whole
    group, and far larger than the effect of one action: this takes it out.
    """
    centred = values - values.mean(axis=1, keepdims=True)
    return torch.from_numpy(centred / (centred.std() + 1e-12)).float()


def entropy(decision: Decision) -> Tensor:
    return -(decision.log_policy.exp() * decision.log_policy).sum(dim=1)
