"""`amr-policy train --stage orders`: fit the network for max_order, and tune it on whole loops.

The teacher leads the first loops, and a network fitted to those leads the rest. The teacher sees
one element at a time, and knows nothing of neighbours or of the solves that a loop takes. So a
policy gradient on whole loops then shifts the network's leanings between the kinds of move. The
stages are "pupil", "fitted" and "reinforced", and the better of the last two is kept. The other
networks of the policy stay as they are.
"""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.nn.functional import huber_loss
from tqdm import tqdm

from amr_policy._workshop import BY_AXIS, ORDER, ORDERS, order_outputs
from amr_policy.training.default import search
from amr_policy.training.default.episodes import generator
from amr_policy.training.default.network import OrderNet, PolicyNet
from amr_policy.training.default.regression import make_optimisers
from amr_policy.training.default.run import ORDER_WIDTHS, Run
from amr_policy.training.orders.episodes import Episode, Network, label

EPISODES = 640
_LABELS, _LOOPS, _VALIDATION = 8, 9, 10  # purposes of random streams, after those of `default`
_SHARD, _EPOCHS, _BATCH, _RATE = 20, 60, 2048, 8e-3
_PER_LED, _PER_TRIAL, _PER_VALIDATION = 4, 2, 10  # labelled episodes for each one of these

_REGRETS, _PRICES, _BIAS = order_outputs.REGRETS, order_outputs.PRICES, ORDERS.inputs
_RISE, _LOWER, _SOME_AXES = _REGRETS, np.s_[_REGRETS + 2 :: 2], np.s_[_REGRETS + 3 :]
# What the policy gradient explores: which outputs, by which input, and with what deviation.
_LEANINGS: tuple[tuple[int | slice, int, float], ...] = (
    (_RISE, _BIAS, 0.1),
    (_RISE, ORDER, 0.2),
    (_LOWER, _BIAS, 0.1),
    (_LOWER, ORDER, 0.2),
    (_SOME_AXES, _BIAS, 0.1),
    (_RISE, BY_AXIS, 0.1),
    (np.s_[_PRICES:_REGRETS], ORDER, 0.8),
    (order_outputs.BEST + 1, _BIAS, 0.5),  # the loss of a lower order
)
_STEP, _CLIP = 0.25, 0.6  # of the policy gradient, and on the difference of two rewards
# The powers of the error, of the matrix's nonzeros per dof and of the solves in a loop's cost.
_POWERS = np.array([1.0, 0.3, 0.3])


def train_orders(
    out: Path, seed: int, episodes: int | None, init: str | None, command: str
) -> dict[str, Any]:
    """`episodes` are labelled, and the other stages are as long in proportion."""
    torch.set_num_threads(1)
    count = episodes or EPISODES
    recipe = {"seed": seed, "episodes": count, "init": init, "order_widths": ORDER_WIDTHS}
    run, led = Run(out, recipe, command), math.ceil(count / _PER_LED)

    def labelled(numbers: range, pupil: Network | None) -> list[np.ndarray]:
        def shard(first: int) -> np.ndarray:
            some = range(first, min(first + _SHARD, numbers.stop))
            return np.concatenate([label(generator(seed, _LABELS, n), pupil) for n in some])

        firsts = tqdm(numbers[::_SHARD], "labelling", disable=None)
        return [run.kept(f"{_LABELS}-{n:06}", partial(shard, n)) for n in firsts]

    def fitted(stage: str, shards: list[np.ndarray]) -> OrderNet:
        if stage not in run.state:
            policy, network = _networks(run, "initial")
            loss = fit(network, torch.from_numpy(np.concatenate(shards)), seed)
            run.save(stage, **{stage: policy.state_dict()}, loss=loss)
        return _networks(run, stage)[1]

    shards = labelled(range(led), None)
    shards += labelled(range(led, count), _as_function(fitted("pupil", shards)))
    network = _as_function(fitted("fitted", shards))
    leanings = _reinforce(run, network, math.ceil(count / _PER_TRIAL))
    gains, cases = run.state.setdefault("gains", []), max(count // _PER_VALIDATION, 2)
    for number in tqdm(range(len(gains), cases), "validating", disable=None):
        outcome = partial(_outcome, network, _case(generator(seed, _VALIDATION, number)))
        gains.append((outcome(0 * leanings) - outcome(leanings)).tolist())
        run.save("fitted")
    policy, orders = _networks(run, "fitted")
    search.assign(orders.leaning, _weights(leanings)[None])
    returns = np.array(gains) @ _POWERS
    kept = "reinforced" if returns.mean() > 0 else "fitted"
    run.save(kept, reinforced=policy.state_dict())
    run.save_stage("fitted")
    return {
        "checkpoint": str(run.path),
        "samples": sum(map(len, shards)),
        "loss": run.state["loss"],
        "kept": kept,
        "return_of_reinforced_over_fitted": float(returns.mean()),
        "standard_error_reinforced": float(returns.std(ddof=1) / np.sqrt(len(gains))),
        "of_that_from_the_error": float(np.mean(gains, axis=0)[0]),
    }


def _networks(run: Run, stage: str) -> tuple[PolicyNet, OrderNet]:
    policy = run.network(stage)
    assert isinstance(policy, PolicyNet)
    assert policy.orders is not None
    return policy, policy.orders


def _as_function(network: OrderNet) -> Network:
    return torch.no_grad()(lambda features: network(torch.from_numpy(features)).numpy())


def loss_of(found: torch.Tensor, labels: torch.Tensor, weight: torch.Tensor) -> torch.Tensor:
    """Huber's on the logarithms, and squares on the regrets, whose mean is what a choice costs.

    The error has the Gamma deviance, so that the elements' errors add up to the true total.
    """
    known = ~labels.isnan()
    missed = labels.nan_to_num() - found
    capped = missed[:, :1].clamp(max=2)
    error = capped.exp() - 1 - capped + math.expm1(2) * (missed[:, :1] - capped)
    sizes = missed[:, 1 : order_outputs.REGRETS]
    sizes = 0.4 * huber_loss(sizes, torch.zeros_like(sizes), reduction="none")
    losses = torch.cat([error, sizes, 12 * missed[:, order_outputs.REGRETS :] ** 2], dim=1)
    return (losses * known).sum(dim=1) @ weight / weight.sum()


def fit(network: OrderNet, samples: torch.Tensor, seed: int) -> float:
    """Returns the mean loss of the last epoch."""
    optimisers, shuffle = make_optimisers(network), torch.Generator().manual_seed(seed)
    for epoch in tqdm(range(_EPOCHS), "fitting", disable=None):
        batches, total = torch.randperm(len(samples), generator=shuffle).split(_BATCH), 0.0
        for number, rows in enumerate(batches):
            features, labels, weight = samples[rows].split([*ORDERS, 1], dim=1)
            loss = loss_of(network.last_layer(features), labels, weight[:, 0])
            network.zero_grad()
            loss.backward()
            done = (epoch + number / len(batches)) / _EPOCHS
            for optimiser in optimisers:
                optimiser.param_groups[0]["lr"] = _RATE * min(1 - done, 100 * done + 0.01)
                optimiser.step()
            total += loss.item() / len(batches)
    return total


def _case(rng: np.random.Generator) -> Episode:
    """A Galerkin solution in two dimensions. Small budgets would favour too low an order."""
    while True:
        episode = Episode.drawn(rng)
        if episode.problem.dim == 2 and episode.solved and episode.max_dofs > 3000:
            return episode


def _weights(leanings: np.ndarray) -> np.ndarray:
    """(outputs, inputs + 1), for so many deviations of each leaning."""
    weights = np.zeros((ORDERS.outputs, _BIAS + 1), np.float32)
    for (outputs, source, deviation), amount in zip(_LEANINGS, leanings, strict=True):
        weights[outputs, source] += deviation * amount
    return weights


def _outcome(network: Network, episode: Episode, leanings: np.ndarray) -> np.ndarray:
    shift = search.Player(_weights(leanings)[None])
    return episode.outcome(lambda features: network(features) + shift(features))


def _reward(network: Network, episode: Episode, leanings: np.ndarray) -> float:
    """Minus the logarithm of the final error within the budget, less charges for the solver."""
    return -float(_outcome(network, episode, leanings) @ _POWERS)


def climb(
    position: np.ndarray, reward: Callable[[np.ndarray], float], rng: np.random.Generator
) -> np.ndarray:
    """One step of a policy gradient: the same case is played at the position ± standard noise."""
    noise = rng.standard_normal(len(position))
    difference = np.clip(reward(position + noise) - reward(position - noise), -_CLIP, _CLIP)
    return position + _STEP * difference / 2 * noise


def _reinforce(run: Run, network: Network, trials: int) -> np.ndarray:
    """How much of each leaning to take: the mean over the second half of the search."""
    path = run.state.setdefault("search", [[0.0] * len(_LEANINGS)])
    for number in tqdm(range(len(path) - 1, trials), "fine-tuning on loops", disable=None):
        rng = generator(run.seed, _LOOPS, number)
        reward = partial(_reward, network, _case(rng))
        path.append(climb(np.array(path[-1]), reward, rng).tolist())
        if number % 10 == 9:
            run.save("fitted")
    return np.mean(path[len(path) // 2 :], axis=0)
