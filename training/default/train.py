"""`amr-policy train --arch features`: label, fit, fine-tune, and keep what validates best.

The stages are "initial", "fitted", "hindsight" and "fine-tuned". A user's own problem, and a
network of format 1, train the network for elements alone, and so have no "hindsight". A run from
nothing ends with the network for max_order, which has a folder of its own.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from amr_policy.training.checkpoint import load_checkpoint
from amr_policy.training.default import (
    axis_labels,
    hindsight,
    labels,
    loop_rewards,
    reinforce,
    search,
    staggered,
)
from amr_policy.training.default import episodes as play
from amr_policy.training.default.network import (
    FeatureNet,
    Network,
    Perceptron,
    PolicyNet,
    element_part,
)
from amr_policy.training.default.problems import mixture
from amr_policy.training.default.regression import Regression, fit_epoch, make_optimisers
from amr_policy.training.default.rehearsals import Rehearsal
from amr_policy.training.default.run import Run
from amr_policy.training.orders import train as orders
from amr_policy.training.problem import load_problem

_EPISODES = {"built-in": 5600, "own": 100}
_SHARD = 50  # labelled episodes per file
# How many labelled episodes there are for each one of the other kinds.
_PER_AXIS_EPISODE, _PER_CASE, _PER_VALIDATION = 4, 5, 10
_PER_LESSON, _PER_LOOP, _PER_VALIDATION_LOOP = 200, 13, 140
# A loop whose budget reaches the finest mesh has no error left, and must not outvote the others.
_LOOP_CLIP = 0.5


def train(
    out: Path,
    *,
    seed: int,
    episodes: int | None,
    problem: str | None,
    init: str | None,
    command: str,
) -> dict[str, Any]:
    """`episodes` are labelled, and the other stages are as long in proportion."""
    torch.set_num_threads(1)
    draw: play.Draw = mixture if problem is None else load_problem(problem)
    if problem and draw(play.generator(seed, play.LABELS, 0)).options.get("anisotropic"):
        raise ValueError(
            "a problem of your own trains the network for whole elements, which anisotropic=True "
            "does not use: leave it out of the problem's options"
        )
    count = episodes or _EPISODES["built-in" if problem is None else "own"]
    run = Run(out, {"seed": seed, "episodes": count, "problem": problem, "init": init}, command)
    whole = problem is None and isinstance(run.network("initial"), PolicyNet)
    settings = Regression(epochs=10, batch=256, learning_rate=3e-4) if init else Regression()

    player = run.network("initial") if init else FeatureNet(1, 1)
    samples = _label(run, play.LABELS, count, lambda g: labels.label_episode(draw(g), player, g))
    if len(samples) == 0:
        raise ValueError("the problem's fields have no error to learn from: check its solve()")
    summary: dict[str, Any] = {"checkpoint": str(run.path), "samples": len(samples)}
    _fit(run, element_part, samples, settings, "")
    if whole:
        axis_count = math.ceil(count / _PER_AXIS_EPISODE)
        samples = _label(run, play.AXES, axis_count, axis_labels.label_episode)
        shorter = replace(settings, epochs=min(settings.epochs, 20))
        _fit(run, lambda network: network.axes, samples, shorter, "axis_")
        _fit_forecast(run, math.ceil(count / _PER_LESSON))
    del samples

    # After millions of labels, PPO has nothing left to add.
    returns, afresh = run.state["returns"], problem is None and init is None
    stages = ("initial", "fitted") if afresh else ("initial", "fitted", "fine-tuned")
    if not (returns or afresh):
        _fine_tune(run, draw, math.ceil(count / _PER_CASE))
    for stage in tqdm(stages, "validating", disable=None):
        if stage not in returns:
            cases = max(count // _PER_VALIDATION // (1 + 3 * afresh), 4)
            returns[stage] = reinforce.validate(run.network(stage), draw, cases, seed)
            run.save("fitted")
    # An untrained network ranks passably but is not calibrated, so it is no candidate.
    best = max(list(returns)[init is None :], key=lambda stage: np.mean(returns[stage]))
    summary["kept"] = best
    for stage, before in zip(stages[1:], stages, strict=False):
        summary |= _change(returns, stage, before, "")
    if not whole:
        run.save(best)
        return summary

    network = run.network("hindsight")
    element_part(network).load_state_dict(element_part(run.network(best)).state_dict())
    assert isinstance(network, PolicyNet)
    _fine_tune_forecast(run, network, math.ceil(count / _PER_LOOP))
    returns = _validate_loops(run, max(count // _PER_VALIDATION_LOOP, 2))
    summary["kept_for_loops"] = max(returns, key=lambda stage: np.mean(returns[stage]))
    for stage, before in ("hindsight", "fitted"), ("reinforced", "hindsight"):
        summary |= _change(returns, stage, before, "loop_")
    if afresh and network.orders is not None:
        loops = math.ceil(count * orders.EPISODES / _EPISODES["built-in"])
        found = orders.train_orders(out / "orders", seed, loops, None, command)
        run.adopt_orders(load_checkpoint(found.pop("checkpoint"))["weights"])
        summary |= {f"orders_{name}": value for name, value in found.items()}
    run.save(summary["kept_for_loops"])
    run.save_stage("fitted")
    run.save_stage("hindsight")
    return summary


def _change(returns: dict[str, Any], stage: str, before: str, prefix: str) -> dict[str, float]:
    change = np.subtract(returns[stage], returns[before])
    return {
        f"{prefix}return_of_{stage}_over_{before}": float(change.mean()),
        f"{prefix}standard_error_{stage}": float(change.std(ddof=1) / np.sqrt(len(change))),
    }


def _label(
    run: Run, purpose: int, count: int, label: Callable[[np.random.Generator], np.ndarray]
) -> np.ndarray:
    def shard(first: int) -> np.ndarray:
        numbers = range(first, min(first + _SHARD, count))
        return np.concatenate([label(play.generator(run.seed, purpose, n)) for n in numbers])

    shards = [
        run.kept(f"{purpose}-{first:06}", partial(shard, first))
        for first in tqdm(range(0, count, _SHARD), "labelling", disable=None)
    ]
    return np.concatenate(shards if purpose == play.AXES else list(map(labels.widened, shards)))


def _fit(
    run: Run,
    part_of: Callable[[Any], Perceptron],
    samples: np.ndarray,
    settings: Regression,
    prefix: str,
) -> None:
    """`prefix` tells this part's progress from the other's in the run's state."""
    network = run.network("fitted", "initial")
    part, rows = part_of(network), torch.from_numpy(samples)
    optimisers = make_optimisers(part)
    for optimiser, saved in zip(optimisers, run.state.get(f"{prefix}fitting", []), strict=False):
        optimiser.load_state_dict(saved)
    epochs = range(run.state.get(f"{prefix}epoch", 0), settings.epochs)
    for epoch in tqdm(epochs, "fitting", disable=None):
        progress = {
            "deviance": fit_epoch(part, optimisers, rows, settings, epoch, run.seed),
            "fitting": [o.state_dict() for o in optimisers],
            "epoch": epoch + 1,
        }
        progress = {prefix + key: value for key, value in progress.items()}
        run.save("fitted", fitted=network.state_dict(), **progress)


def _fit_forecast(run: Run, cases: int) -> None:
    if "hindsight" in run.state:
        return
    network = run.network("fitted")
    assert isinstance(network, PolicyNet)
    lessons = []
    for number in tqdm(range(cases), "looking back", disable=None):
        rehearsal = Rehearsal(run.seed, play.HINDSIGHT, number)
        reference = rehearsal.reference(play.explorer(network))
        lessons += hindsight.lessons(network, rehearsal, reference)
    losses = hindsight.fit(network, lessons, play.generator(run.seed, play.HINDSIGHT, cases))
    run.save("hindsight", hindsight=network.state_dict(), cross_entropy=losses)


def _fine_tune(run: Run, draw: play.Draw, cases: int) -> None:
    settings, start = reinforce.Reinforce(), run.network("fitted")
    network: Network = run.network("fine-tuned", "fitted")
    optimiser = torch.optim.Adam(element_part(network).parameters(), settings.learning_rate)
    if run.state["update"]:
        optimiser.load_state_dict(run.state["tuning"])
    updates = range(run.state["update"], math.ceil(cases / settings.cases))
    for number in tqdm(updates, "fine-tuning", disable=None):
        reinforce.update(network, start, optimiser, draw, settings, number, run.seed)
        progress = {"fine-tuned": network.state_dict(), "tuning": optimiser.state_dict()}
        run.save("fitted", update=number + 1, **progress)


def _fine_tune_forecast(run: Run, network: PolicyNet, cases: int) -> None:
    path = [search.weights_of(network.forecast)]
    if saved := run.state.get("search"):  # a checkpoint of format 2 has no axis for the kinds
        path = [weights.numpy().reshape(path[0].shape) for weights in saved]
    steps = staggered.extend(path, cases, partial(loop_rewards.step, network, run.seed))
    for _ in tqdm(steps, "fine-tuning on loops", cases, initial=len(path) - 1, disable=None):
        run.save("hindsight", search=list(map(torch.from_numpy, path)))
    search.assign(network.forecast, search.averaged(path))
    run.save("hindsight", reinforced=network.state_dict())


def _validate_loops(run: Run, cases: int) -> dict[str, np.ndarray]:
    """Each stage's returns over those of the first."""
    stages = "fitted", "hindsight", "reinforced"
    returns = run.state.setdefault("loop_returns", {stage: [] for stage in stages})
    networks = [each for each in map(run.network, stages) if isinstance(each, PolicyNet)]
    weights = [search.weights_of(network.forecast) for network in networks]
    for number in tqdm(range(len(returns["fitted"]), cases), "validating on loops", disable=None):
        rehearsal = Rehearsal(run.seed, play.LOOP_VALIDATION, number)
        case, terms = loop_rewards.Case(networks[0], rehearsal, weights[0]), rehearsal.terms()
        for stage, each in zip(stages, weights, strict=True):
            returns[stage].append(case.reward(terms, search.Player(each)))
        run.save("hindsight")
    gains = {stage: np.subtract(returns[stage], returns["fitted"]) for stage in stages}
    return {stage: gain.clip(-_LOOP_CLIP, _LOOP_CLIP) for stage, gain in gains.items()}
