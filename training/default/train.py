"""`amr-policy train --arch features`: label, fit, fine-tune, and keep what validates best."""

import io
import math
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch
from tqdm import tqdm

from amr_policy._estimate.features import observation as _features
from amr_policy._policy.file import read_policy_file, shipped_policies
from amr_policy._support.atomic import write_atomically
from amr_policy._version import __version__
from amr_policy.training.checkpoint import load_checkpoint, save_checkpoint
from amr_policy.training.default import episodes as play
from amr_policy.training.default import reinforce
from amr_policy.training.default.labels import label_episode
from amr_policy.training.default.network import FeatureNet
from amr_policy.training.default.problems import Resolved, mixture
from amr_policy.training.default.regression import Regression, fit_epoch, make_optimisers
from amr_policy.training.problem import load_problem

_EPISODES = {"built-in": 5000, "own": 100}
_SHARD = 50  # labelled episodes per file
_POLICY = {
    "observation": {"kind": "features", "version": _features.VERSION, "count": _features.COUNT},
    "output": "logarithms of the squared error, the gain of refining and the loss of coarsening, "
    "in L2 and then in H1, each over the element's local scale",
    "meshes": "any mesh without pyramids; H1 and L2 fields",
}


class _Run:
    """A folder's checkpoint. Its weights are the best network so far; `state` has the rest."""

    def __init__(self, out: Path, recipe: dict[str, Any], command: str) -> None:
        self.path, self._command = out / "checkpoint.pt", command
        self.state: dict[str, Any] = {"recipe": recipe, "epoch": 0, "update": 0, "returns": {}}
        if self.path.exists():
            saved = load_checkpoint(self.path)
            self.state, self._arguments = saved.get("state", {}), saved["network"]
            if self.state.get("recipe") != recipe:
                raise ValueError(
                    f"{out} holds a run with other settings ({saved['provenance']['command']}): "
                    "repeat that command to resume it, or choose another --out"
                )
            return
        torch.manual_seed(recipe["seed"])
        self._arguments, weights = _initial(recipe["init"])
        self.state["initial"] = weights
        out.mkdir(parents=True, exist_ok=True)
        self.save("initial")

    def network(self, *stages: str) -> FeatureNet:
        """With the weights of the first of these stages that has begun."""
        network = FeatureNet(**{k: v for k, v in self._arguments.items() if k != "arch"})
        network.load_state_dict(next(self.state[s] for s in stages if s in self.state))
        return network

    def save(self, best: str, **changes: Any) -> None:
        self.state.update(changes)
        seed = self.state["recipe"]["seed"]
        save_checkpoint(
            self.path,
            {
                "network": self._arguments,
                "weights": self.state[best],
                "policy": _POLICY,
                "provenance": {"command": self._command, "seed": seed, "version": __version__},
                "state": self.state,
            },
        )


def _initial(init: str | None) -> tuple[dict[str, Any], dict[str, torch.Tensor]]:
    if init is None:
        return {"arch": "features", "width": 96, "depth": 3}, FeatureNet(96, 3).state_dict()
    if init in shipped_policies() or init.endswith(".onnx"):
        file = read_policy_file(init)
        arguments = {k: v for k, v in file.metadata["network"].items() if k != "parameters"}
        tensors = onnx.load(file.name, load_external_data=False).graph.initializer
        weights = {t.name: torch.tensor(onnx.numpy_helper.to_array(t)) for t in tensors}
        weights = {k: v for k, v in weights.items() if k.endswith((".weight", ".bias"))}
    else:
        saved = load_checkpoint(init)
        arguments, weights = saved["network"], saved["weights"]
    if arguments["arch"] != "features":
        raise ValueError(f"--init {init} is a {arguments['arch']}: give a `features` policy")
    return arguments, weights


def _label(run: _Run, draw: play.Draw, count: int, seed: int, purpose: int) -> list[np.ndarray]:
    network, shards = run.network("initial"), []
    for first in tqdm(range(0, count, _SHARD), "labelling", disable=None):
        path = run.path.with_name("labels") / f"{purpose}-{first:06}.npy"
        if not path.exists():
            generators = (
                play.generator(seed, purpose, n) for n in range(first, min(first + _SHARD, count))
            )
            buffer = io.BytesIO()
            np.save(
                buffer, np.concatenate([label_episode(draw(g), network, g) for g in generators])
            )
            path.parent.mkdir(exist_ok=True)
            write_atomically(path, buffer.getvalue())
        shards.append(np.load(path))
    return shards


def _fit(run: _Run, samples: torch.Tensor, seed: int, from_scratch: bool) -> None:
    settings = (
        Regression() if from_scratch else Regression(epochs=10, batch=256, learning_rate=3e-4)
    )
    network = run.network("fitted", "initial")
    optimisers = make_optimisers(network)
    for optimiser, saved in zip(optimisers, run.state.get("fitting", []), strict=False):
        optimiser.load_state_dict(saved)
    for epoch in tqdm(range(run.state["epoch"], settings.epochs), "fitting", disable=None):
        loss = fit_epoch(network, optimisers, samples, settings, epoch, seed)
        progress = {
            "fitting": [o.state_dict() for o in optimisers],
            "epoch": epoch + 1,
            "deviance": loss,
        }
        run.save("fitted", fitted=network.state_dict(), **progress)


def _fine_tune(run: _Run, draw: play.Draw, cases: int, seed: int) -> None:
    settings, start = reinforce.Reinforce(), run.network("fitted")
    network = run.network("fine-tuned", "fitted")
    optimiser = torch.optim.Adam(network.parameters(), settings.learning_rate)
    if run.state["update"]:
        optimiser.load_state_dict(run.state["tuning"])
    updates = range(run.state["update"], math.ceil(cases / settings.cases))
    for number in tqdm(updates, "fine-tuning", disable=None):
        reinforce.update(network, start, optimiser, draw, settings, number, seed)
        progress = {"fine-tuned": network.state_dict(), "tuning": optimiser.state_dict()}
        run.save("fitted", update=number + 1, **progress)


def train(
    out: Path,
    *,
    seed: int,
    episodes: int | None,
    problem: str | None,
    init: str | None,
    command: str,
) -> dict[str, Any]:
    """`episodes` are labelled; a fifth as many cases fine-tune, and a tenth as many validate."""
    torch.set_num_threads(1)
    draw: play.Draw = mixture if problem is None else load_problem(problem)
    count = episodes or _EPISODES["built-in" if problem is None else "own"]
    run = _Run(out, {"seed": seed, "episodes": count, "problem": problem, "init": init}, command)
    shards = _label(run, draw, count, seed, play.LABELS)
    if problem is None:
        shards += _label(run, Resolved, count // 4, seed, play.CALIBRATION)
    samples = torch.from_numpy(np.concatenate(shards))
    if len(samples) == 0:
        raise ValueError("the problem's fields have no error to learn from: check its solve()")
    _fit(run, samples, seed, from_scratch=init is None)
    _fine_tune(run, draw, math.ceil(count / 5), seed)

    returns = run.state["returns"]
    for stage in tqdm(("initial", "fitted", "fine-tuned"), "validating", disable=None):
        if stage not in returns:
            returns[stage] = reinforce.validate(run.network(stage), draw, max(count // 10, 4), seed)
            run.save("fitted")
    # An untrained network ranks passably but is not calibrated, so it is no candidate.
    best = max(list(returns)[init is None :], key=lambda stage: np.mean(returns[stage]))
    run.save(best)
    summary = {"checkpoint": str(run.path), "samples": len(samples), "kept": best}
    for stage, before in ("fitted", "initial"), ("fine-tuned", "fitted"):
        change = np.subtract(returns[stage], returns[before])
        summary[f"return_of_{stage}_over_{before}"] = float(change.mean())
        summary[f"standard_error_{stage}"] = float(change.std(ddof=1) / np.sqrt(len(change)))
    return summary
