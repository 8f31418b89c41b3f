"""A training run: its folder, checkpoints, resuming, and its share of the work under torchrun.

Group g of a run draws everything from stream(TRAINING, seed, g), whichever process plays it. So a
checkpoint needs no random state, and neither a restart nor a second process changes the episodes.
"""

import math
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import distributed
from tqdm import tqdm

from amr_policy import __version__
from amr_policy._workshop import OBSERVATIONS
from amr_policy.training.checkpoint import load_checkpoint, save_checkpoint
from amr_policy.training.paper.curve import write_curve
from amr_policy.training.paper.envs import RefinementEnv
from amr_policy.training.paper.learner import Learner, mean_over_processes, processes
from amr_policy.training.paper.networks import Network, build_network
from amr_policy.training.paper.ppo import PPO, PPOSettings
from amr_policy.training.paper.recipes import Recipe
from amr_policy.training.paper.reinforce import Reinforce
from amr_policy.training.paper.seeds import Purpose, stream

_POLICY = {
    "observation": OBSERVATIONS["window"],
    "output": "the logit of refining each element, against 0 for doing nothing",
    "meshes": "axis-aligned 2D quadrilaterals, periodic or not",
}


def train(
    out: Path,
    recipe: Recipe,
    *,
    seed: int = 0,
    episodes: int | None = None,
    init: str | Path | None = None,
    command: str = "",
    save_every: float = 20.0,
) -> dict[str, Any]:
    """Train until the run in `out` has played `episodes`, rounded up to whole updates.

    A run that is already there goes on from its checkpoint, which is written every `save_every`
    seconds. A new one starts from the weights of the checkpoint `init`, if that is given.
    """
    episodes = recipe.paper_episodes if episodes is None else episodes
    if episodes < 1:
        raise ValueError(f"the number of episodes must be at least 1, got {episodes}")
    with _one_core_each():
        run = _Run(out / "checkpoint.pt", recipe, seed, init)
        rank, size = processes()
        group = recipe.settings.group
        groups = size * math.ceil(recipe.settings.batch / (group * size))
        envs = [
            RefinementEnv(recipe.case, recipe.reward, run.network.needs_graph) for _ in range(group)
        ]
        if rank == 0 and not run.path.exists():
            run.save(command)  # an unwritable folder fails now, not after the work
        first, started, saved = run.done, time.perf_counter(), time.perf_counter()
        hidden = True if rank else None
        with tqdm(initial=first, total=episodes, unit=" episodes", disable=hidden) as bar:
            while run.done < episodes:
                clock = time.process_time()
                mine = range(run.done // group + rank, run.done // group + groups, size)
                rngs = [stream(Purpose.TRAINING, seed, index) for index in mine]
                reward = torch.tensor(run.learner.update(envs, rngs, run.done))
                run.curve.append([run.done + groups * group, float(mean_over_processes(reward))])
                run.cpu_seconds += time.process_time() - clock
                bar.update(groups * group)
                if rank == 0 and (time.perf_counter() - saved > save_every or run.done >= episodes):
                    run.save(command)
                    saved = time.perf_counter()
        rate = (run.done - first) / (time.perf_counter() - started)
        if rank == 0:
            write_curve(out, run.curve)
    recent = [reward for _, reward in run.curve[-max(1, len(run.curve) // 10) :]]
    return {
        "checkpoint": str(run.path),
        "episodes": run.done,
        "resumed_from": first,
        "processes": size,
        "episodes_per_second": rate,
        "cpu_seconds": run.cpu_seconds,
        "recent_return": sum(recent) / len(recent),
    }


def load_network(checkpoint: str | Path) -> Network:
    saved = load_checkpoint(checkpoint)
    network = build_network(saved["network"])
    network.load_state_dict(saved["weights"])
    return network


class _Run:
    """All that a checkpoint holds."""

    def __init__(self, path: Path, recipe: Recipe, seed: int, init: str | Path | None) -> None:
        self.path, self.recipe, self.seed = path, recipe, seed
        self.identity = {**recipe.describe(), "seed": seed}
        self.curve: list[list[float]] = []  # episodes played, and the last update's mean return
        self.cpu_seconds = 0.0  # of this process
        self.learner: Learner
        with torch.random.fork_rng():
            torch.manual_seed(int(stream(Purpose.WEIGHTS, seed).integers(2**63)))
            self.network = build_network(recipe.network)
            if isinstance(recipe.settings, PPOSettings):
                self.learner = PPO(self.network, recipe.settings)
            else:
                self.learner = Reinforce(self.network, recipe.settings)
        if path.exists():
            self._resume(load_checkpoint(path).get("state") or {})
        elif init is not None:
            self._start_from(load_checkpoint(init), init)
        if distributed.is_initialized():
            distributed.barrier()  # nobody writes the checkpoint before all have looked for it

    @property
    def done(self) -> int:
        return int(self.curve[-1][0]) if self.curve else 0

    def save(self, command: str) -> None:
        state = {
            "identity": self.identity,
            "model": self.learner.model.state_dict(),
            "optimiser": self.learner.optimiser.state_dict(),
            "curve": torch.tensor(self.curve, dtype=torch.float64),
            "cpu_seconds": self.cpu_seconds,
        }
        checkpoint = {
            "network": self.recipe.network,
            "weights": self.network.state_dict(),
            "policy": _POLICY,
            "provenance": {"command": command, "seed": self.seed, "version": __version__},
            "state": state,
        }
        save_checkpoint(self.path, checkpoint)

    def _resume(self, state: dict[str, Any]) -> None:
        theirs = state.get("identity", {})
        for name, value in self.identity.items():
            if theirs.get(name) != value:
                raise ValueError(
                    f"{self.path} is from another run, with {name}={theirs.get(name)} and not "
                    f"{value}: repeat its options to resume it, or choose another --out"
                )
        self.learner.model.load_state_dict(state["model"])
        self.learner.optimiser.load_state_dict(state["optimiser"])
        self.curve, self.cpu_seconds = state["curve"].tolist(), state["cpu_seconds"]

    def _start_from(self, saved: dict[str, Any], name: str | Path) -> None:
        if saved["network"] != self.recipe.network:
            raise ValueError(
                f"{name} holds the network {saved['network']}, and this run needs "
                f"{self.recipe.network}: match it with --arch and --set"
            )
        self.network.load_state_dict(saved["weights"])


@contextmanager
def _one_core_each() -> Iterator[None]:
    """One thread, which is the fastest at these sizes and repeatable; under torchrun, gloo."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    joins = int(os.environ.get("WORLD_SIZE", "1")) > 1 and not distributed.is_initialized()
    if joins:
        distributed.init_process_group("gloo")
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        if joins:
            distributed.destroy_process_group()
