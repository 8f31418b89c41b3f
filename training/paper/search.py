"""The paper's hyperparameter search: train all candidates, drop the worse half, and go on."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch

from amr_policy._workshop import observe_windows, take_snapshot, write_atomically
from amr_policy.training.paper.evaluation import by_score, performances
from amr_policy.training.paper.networks import Network
from amr_policy.training.paper.ppo import PPOSettings
from amr_policy.training.paper.problems import Case, Simulation
from amr_policy.training.paper.recipes import Recipe
from amr_policy.training.paper.seeds import Purpose, stream
from amr_policy.training.paper.train import load_network, train

# The paper's ranges: a tuple is drawn log-uniformly, a list uniformly.
_COMMON = {"discount": [0.1, 0.5, 0.99], "entropy": (1e-3, 1.0), "learning_rate": (1e-5, 5e-3)}
_PPO = {"gae_lambda": [0.85, 0.9, 0.95], "clip": (0.01, 0.5), "value": [0.1, 0.5, 1.0]}
_REINFORCE = {"epsilon_episodes": [100, 500, 1000, 5000]}
_SIZES: dict[str, dict[str, Any]] = {
    "ipn": {"hidden": [[first, second] for first in (128, 256) for second in (64, 128, 256)]},
    "graphnet": {"node": [32, 64, 128, 256]},
    "hypernet": {"context": [16, 32, 64, 128]},
}


def draw_settings(recipe: Recipe, rng: np.random.Generator) -> dict[str, Any]:
    own = _PPO if isinstance(recipe.settings, PPOSettings) else _REINFORCE
    ranges: dict[str, Any] = {**_COMMON, **own, **_SIZES[recipe.network["arch"]]}
    return {
        name: values[rng.integers(len(values))]
        if isinstance(values, list)
        else float(f"{math.exp(rng.uniform(*np.log(values))):.3g}")
        for name, values in ranges.items()
    }


@torch.no_grad()
def validate(network: Network, case: Case, episodes: int, seed: int = 0) -> float:
    """Mean performance when refining the highest logit, on episodes kept for choosing."""

    def logits(simulation: Simulation, _: np.random.Generator) -> np.ndarray:
        snapshot = take_snapshot(simulation.field)
        inputs = observe_windows(snapshot, simulation.cells.depth, network.needs_graph)
        return network.score(*map(torch.from_numpy, inputs)).numpy()

    results = performances(case, {"policy": by_score(logits)}, episodes, seed, Purpose.VALIDATION)
    return float(results["policy"].mean())


def search(
    out: Path,
    recipe: Recipe,
    *,
    candidates: int,
    episodes: int,
    seed: int = 0,
    fixed: dict[str, Any] | None = None,
    validation_episodes: int = 20,
    command: str = "",
) -> dict[str, Any]:
    """Each round trains the survivors for `episodes` more. The last becomes out/checkpoint.pt.

    Settings in `fixed` are not searched. A search that was stopped resumes.
    """
    if candidates < 2:
        raise ValueError(f"a search needs at least 2 candidates, got {candidates}")
    drawn = [
        {**draw_settings(recipe, stream(Purpose.SEARCH, seed, k)), **(fixed or {})}
        for k in range(candidates)
    ]
    alive, rounds = list(range(candidates)), list[dict[int, float]]()
    while len(alive) > 1:
        scores, total = {}, episodes * (len(rounds) + 1)
        for k in alive:
            # A folder per round keeps what each round was judged on, for a resumed search.
            folder = _folder(out, len(rounds), k)
            if rounds and not (folder / "checkpoint.pt").exists():
                _copy_checkpoint(_folder(out, len(rounds) - 1, k), folder)
            run = train(
                folder, recipe.changed(drawn[k]), seed=seed, episodes=total, command=command
            )
            network = load_network(run["checkpoint"])
            scores[k] = validate(network, recipe.case, validation_episodes, seed)
        rounds.append(scores)
        alive = sorted(alive, key=lambda k: -scores[k])[: (len(alive) + 1) // 2]
    (winner,) = alive
    _copy_checkpoint(_folder(out, len(rounds) - 1, winner), out)
    return {
        "checkpoint": str(out / "checkpoint.pt"),
        "winner": winner,
        "settings": drawn[winner],
        "validation": rounds[-1][winner],
        "rounds": rounds,
    }


def _folder(out: Path, round_: int, candidate: int) -> Path:
    return out / f"round-{round_}" / f"candidate-{candidate}"


def _copy_checkpoint(source: Path, target: Path) -> None:
    write_atomically(target / "checkpoint.pt", (source / "checkpoint.pt").read_bytes())
