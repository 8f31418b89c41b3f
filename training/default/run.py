"""The folder of one training run: its checkpoint, and the arrays that are dear to make."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch

from amr_policy import __version__
from amr_policy._workshop import OBSERVATIONS, read_policy_file, shipped_policies, write_atomically
from amr_policy.training.checkpoint import load_checkpoint, save_checkpoint
from amr_policy.training.default.network import Network, build_network

ORDER_WIDTHS = [96, 64, 64]
_UNTRAINED = {"arch": "features", "widths": [48, 32, 32], "axis_widths": [64, 48, 48]}
_OUTPUT = (
    "logarithms of the squared error, the gain of refining and the loss of coarsening, "
    "in L2 and then in H1, each over the element's local scale"
)
_HEADS = (
    "for elements, and for each axis of a quad or hex: the squared error in L2 and H1, and how it "
    "changes over two levels up and down; corrections to the forecast of a time loop"
)
_ORDERS = "; for elements of any order: the squared error, and the worth of each hp-refinement"


class Run:
    """The checkpoint's weights are the best network so far; `state` has the rest."""

    def __init__(self, out: Path, recipe: dict[str, Any], command: str) -> None:
        self.path, self._command = out / "checkpoint.pt", command
        self.seed: int = recipe["seed"]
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
        torch.manual_seed(self.seed)
        self._arguments, self.state["initial"] = _initial(recipe["init"])
        if widths := recipe.get("order_widths"):  # that network starts afresh
            if "widths" not in self._arguments:
                raise ValueError(
                    f"--init {recipe['init']} has format 1, which cannot take a network for "
                    "max_order: start from 'default', or from a policy fine-tuned from it"
                )
            self._add_orders(widths)
        elif recipe["init"] is None and recipe["problem"] is None:
            self._add_orders(ORDER_WIDTHS)
        out.mkdir(parents=True, exist_ok=True)
        self.save("initial")

    def network(self, *stages: str) -> Network:
        """With the weights of the first of these stages that has begun."""
        network = build_network(self._arguments)
        network.load_state_dict(next(self.state[s] for s in stages if s in self.state))
        return network

    def save(self, best: str, **changes: Any) -> None:
        self.state.update(changes)
        save_checkpoint(self.path, {**self._checkpoint(best), "state": self.state})

    def save_stage(self, stage: str) -> None:
        """As a checkpoint of its own, to export and compare."""
        save_checkpoint(self.path.with_name(f"{stage}.pt"), self._checkpoint(stage))

    def kept(self, name: str, make: Callable[[], np.ndarray]) -> np.ndarray:
        path = self.path.with_name("labels") / f"{name}.npy"
        if not path.exists():
            buffer = io.BytesIO()
            np.save(buffer, make())
            path.parent.mkdir(exist_ok=True)
            write_atomically(path, buffer.getvalue())
        return np.load(path)

    def adopt_orders(self, weights: dict[str, torch.Tensor]) -> None:
        """Give every stage the network for max_order of this policy."""
        for stage in self.state.values():
            if isinstance(stage, dict) and "orders.output.bias" in stage:
                stage.update({k: v for k, v in weights.items() if k.startswith("orders.")})

    def _add_orders(self, widths: list[int]) -> None:
        """That makes it a policy of format 3, whose forecast has further inputs and outputs."""
        self._arguments = {**self._arguments, "order_widths": widths}
        torch.manual_seed(self.seed)
        weights = build_network(self._arguments).state_dict()
        for name, old in self.state["initial"].items():
            if not name.startswith("orders."):
                weights[name][tuple(map(slice, old.shape))] = old
        self.state["initial"] = weights

    def _checkpoint(self, stage: str) -> dict[str, Any]:
        output = _HEADS if "widths" in self._arguments else _OUTPUT
        return {
            "network": self._arguments,
            "weights": self.state[stage],
            "policy": {
                "observation": OBSERVATIONS["features"],
                "output": output + _ORDERS * ("order_widths" in self._arguments),
                "meshes": "any mesh without pyramids; H1, L2, ND and RT fields",
            },
            "provenance": {"command": self._command, "seed": self.seed, "version": __version__},
        }


def _initial(init: str | None) -> tuple[dict[str, Any], dict[str, torch.Tensor]]:
    if init is None:
        return _UNTRAINED, build_network(_UNTRAINED).state_dict()
    if init in shipped_policies() or init.endswith(".onnx"):
        file = read_policy_file(init)
        arguments = {k: v for k, v in file.metadata["network"].items() if k != "parameters"}
        tensors = onnx.load(file.name, load_external_data=False).graph.initializer
        weights = {t.name: torch.tensor(onnx.numpy_helper.to_array(t)) for t in tensors}
    else:
        saved = load_checkpoint(init)
        arguments, weights = saved["network"], saved["weights"]
    if arguments["arch"] != "features":
        raise ValueError(f"--init {init} is a {arguments['arch']}: give a `features` policy")
    names = build_network(arguments).state_dict()
    if missing := [name for name in names if name not in weights]:
        raise ValueError(f"--init {init} lacks the weights {missing[0]}: give its checkpoint.pt")
    return arguments, {name: weights[name] for name in names}
