"""`amr-policy train --stage orders`: fit the network for max_order, and tune it on whole loops.

The teacher sees one element at a time. It knows nothing of neighbours, of the network's own
mistakes, or of the solves that a loop takes. So a policy gradient on whole loops then shifts the
network's leanings between the kinds of move. The stages are "fitted" and "reinforced", and the one
that validates better is kept. The other networks of the policy stay as they are.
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

from amr_policy._workshop import ORDERS, order_outputs
from amr_policy.training.default.episodes import generator
from amr_policy.training.default.network import OrderNet, PolicyNet
from amr_policy.training.default.regression import make_optimisers
from amr_policy.training.default.run import Run
from amr_policy.training.orders.episodes import Episode, label

EPISODES = 160
_WIDTHS = [96, 64, 64]
_LABELS, _LOOPS, _VALIDATION = 8, 9, 10  # purposes of random streams, after those of `default`
_SHARD, _EPOCHS, _BATCH, _RATE = 20, 30, 2048, 8e-3
_PER_TRIAL, _PER_VALIDATION = 4, 10  # labelled episodes for each one of these

# The leanings are added to the outputs: the regret of a rise in order, of children of lower order
# and of a split along some axes; and the price of a rise in order. Each row is one deviation of the
# exploration.
_LEANINGS = np.zeros((4, ORDERS.outputs))
_LEANINGS[0, order_outputs.REGRETS] = 0.12
_LEANINGS[1, order_outputs.REGRETS + 2 :: 2] = 0.12
_LEANINGS[2, order_outputs.REGRETS + 3 :] = 0.12
_LEANINGS[3, order_outputs.PRICES] = 0.5
_STEP, _CLIP = 0.6, 0.5  # of the policy gradient, and on the difference of two rewards
_PER_SOLVE = 0.3  # twice the solves must be worth an error that is lower by 2 to this power


def train_orders(
    out: Path, seed: int, episodes: int | None, init: str, command: str
) -> dict[str, Any]:
    """`episodes` are labelled, and the other stages are as long in proportion."""
    torch.set_num_threads(1)
    count = episodes or EPISODES
    run = Run(
        out, {"seed": seed, "episodes": count, "init": init, "order_widths": _WIDTHS}, command
    )

    def shard(first: int) -> np.ndarray:
        numbers = range(first, min(first + _SHARD, count))
        return np.concatenate([label(generator(seed, _LABELS, n)) for n in numbers])

    firsts = tqdm(range(0, count, _SHARD), "labelling", disable=None)
    samples = np.concatenate([run.kept(f"{_LABELS}-{n:06}", partial(shard, n)) for n in firsts])
    if "fitted" not in run.state:
        policy, network = _networks(run, "initial")
        loss = fit(network, torch.from_numpy(samples), seed)
        run.save("fitted", fitted=policy.state_dict(), loss=loss)

    policy, network = _networks(run, "fitted")
    leanings = _reinforce(run, network, math.ceil(count / _PER_TRIAL))
    gains = run.state.setdefault("gains", [])
    for number in tqdm(
        range(len(gains), max(count // _PER_VALIDATION, 2)), "validating", disable=None
    ):
        reward = partial(_reward, network, _case(generator(seed, _VALIDATION, number)))
        gains.append(reward(leanings) - reward(0 * leanings))
        run.save("fitted")
    with torch.no_grad():
        network.output.bias.add_(torch.from_numpy(leanings @ _LEANINGS))
    kept = "reinforced" if np.mean(gains) > 0 else "fitted"
    run.save(kept, reinforced=policy.state_dict())
    run.save_stage("fitted")
    return {
        "checkpoint": str(run.path),
        "samples": len(samples),
        "loss": run.state["loss"],
        "kept": kept,
        "return_of_reinforced_over_fitted": float(np.mean(gains)),
        "standard_error_reinforced": float(np.std(gains, ddof=1) / np.sqrt(len(gains))),
    }


def _networks(run: Run, stage: str) -> tuple[PolicyNet, OrderNet]:
    policy = run.network(stage)
    assert isinstance(policy, PolicyNet)
    assert policy.orders is not None
    return policy, policy.orders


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
            loss = loss_of(network(features), labels, weight[:, 0])
            network.zero_grad()
            loss.backward()
            done = (epoch + number / len(batches)) / _EPOCHS
            for optimiser in optimisers:
                optimiser.param_groups[0]["lr"] = _RATE * min(1 - done, 100 * done + 0.01)
                optimiser.step()
            total += loss.item() / len(batches)
    return total


def _case(rng: np.random.Generator) -> Episode:
    """In two dimensions, where a loop is cheap and not yet at rounding noise."""
    while (episode := Episode.drawn(rng)).problem.dim != 2 or episode.max_dofs > 2500:
        pass
    return episode


def _reward(network: OrderNet, episode: Episode, leanings: np.ndarray) -> float:
    """Minus the logarithm of the final error within the budget, less a charge for the solves."""

    @torch.no_grad()
    def shifted(features: np.ndarray) -> np.ndarray:
        return network(torch.from_numpy(features)).numpy() + leanings @ _LEANINGS

    log_error, solves = episode.log_error(shifted)
    return -log_error - _PER_SOLVE * math.log(solves)


def climb(
    position: np.ndarray, reward: Callable[[np.ndarray], float], rng: np.random.Generator
) -> np.ndarray:
    """One step of a policy gradient: the same case is played at the position ± standard noise."""
    noise = rng.standard_normal(len(position))
    difference = np.clip(reward(position + noise) - reward(position - noise), -_CLIP, _CLIP)
    return position + _STEP * difference / 2 * noise


def _reinforce(run: Run, network: OrderNet, trials: int) -> np.ndarray:
    """How much of each leaning to take: the mean over the second half of the search."""
    path = run.state.setdefault("search", [[0.0] * len(_LEANINGS)])
    for number in tqdm(range(len(path) - 1, trials), "fine-tuning on loops", disable=None):
        rng = generator(run.seed, _LOOPS, number)
        reward = partial(_reward, network, _case(rng))
        path.append(climb(np.array(path[-1]), reward, rng).tolist())
        if number % 10 == 9:
            run.save("fitted")
    return np.mean(path[len(path) // 2 :], axis=0)
