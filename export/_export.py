"""Checkpoint -> network -> ONNX graph -> checks -> file."""

import json
import logging
import os
import shlex
import warnings
from pathlib import Path
from typing import Any

import onnx
import torch
from onnxscript import optimizer
from torch import nn

from amr_policy._workshop import FILE, HEADS, check_policy, write_atomically
from amr_policy.export._verify import SIZES, sample_inputs, verify
from amr_policy.export._window_graph import WindowGraph
from amr_policy.training.checkpoint import load_checkpoint
from amr_policy.training.default.network import PolicyNet, build_network
from amr_policy.training.paper import networks


def export_policy(
    checkpoint: str | os.PathLike[str], output: str | os.PathLike[str]
) -> dict[str, Any]:
    """Write the checkpoint's policy to `output`, unless onnxruntime and torch disagree on it.

    Returns the file's path and bytes, the mesh sizes compared and the largest difference found.
    """
    saved = load_checkpoint(checkpoint)
    if Path(output).exists() and Path(output).samefile(checkpoint):
        raise ValueError(f"the output {output} is the checkpoint itself: choose another name")
    network = restore_network(saved, str(checkpoint))
    model = _trace(network)
    provenance = {**saved["provenance"], "command": _portable(saved["provenance"]["command"])}
    metadata = {
        **saved["policy"],
        "format": 2 + (network.orders is not None) if isinstance(network, PolicyNet) else 1,
        "network": {
            **saved["network"],
            "parameters": sum(weights.numel() for weights in network.parameters()),
        },
        "provenance": provenance,
    }
    try:
        text = json.dumps(metadata, sort_keys=True)
        onnx.helper.set_model_props(model, {FILE.metadata_key: text})
    except TypeError as error:
        raise ValueError(
            f"{checkpoint} must describe its policy in plain values: {error}"
        ) from error
    data = model.SerializeToString()
    difference = verify(check_policy(data, f"the policy in {checkpoint}"), network)
    write_atomically(output, data)
    return {"path": str(output), "bytes": len(data), "sizes": SIZES, "difference": difference}


def restore_network(saved: dict[str, Any], name: str) -> nn.Module:
    arguments = dict(saved["network"])
    arch = arguments.pop("arch")
    observation = saved["policy"]["observation"]
    kind = "features" if arch == "features" else "window"
    if not isinstance(observation, dict) or observation.get("kind") != kind:
        raise ValueError(f"{name} pairs the network {arch!r} with the observation {observation}")
    try:
        network: nn.Module
        if kind == "features":
            network = build_network(arguments)
        else:
            network = networks.build_network(saved["network"])
        network.load_state_dict(saved["weights"])
    except (TypeError, RuntimeError) as error:
        raise ValueError(
            f"the weights in {name} do not fit the network {saved['network']}: export with the "
            f"release that trained it ({saved['provenance']['version']}). {error}"
        ) from error
    for key, weights in network.state_dict().items():
        if not weights.isfinite().all():
            raise ValueError(
                f"{name} holds NaN or Inf in {key}: training diverged; lower the learning rate"
            )
    return network.eval()


def _trace(network: nn.Module) -> onnx.ModelProto:
    example = sample_inputs(network, 11)  # a size of 1 would freeze the axis
    if isinstance(network, networks.Network):
        graph = WindowGraph(network).eval()
        module, inputs, outputs = graph, graph.inputs, graph.outputs
    else:
        module, inputs = network, list(example)  # type: ignore[assignment]
        outputs = list(HEADS[: len(example.keys() - {"kind"})])
    elements, slots = torch.export.Dim("elements"), torch.export.Dim("slots")
    axes = torch.export.ShapesCollection()
    arguments = tuple(torch.from_numpy(example[name]) for name in inputs)
    for name, tensor in zip(inputs, arguments, strict=True):
        if name in ("axis_features", "motion", "spectra"):
            axes[tensor] = {0: torch.export.Dim(f"{name}_rows")}
        elif name != "kind":
            axes[tensor] = {0: elements} if tensor.is_floating_point() else {0: elements, 1: slots}

    logger = logging.getLogger("torch.onnx")  # it reports optional packages that are absent
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            program = torch.onnx.export(
                module,
                arguments,
                input_names=inputs,
                output_names=outputs,
                dynamic_shapes=axes.dynamic_shapes(module, arguments),
                opset_version=FILE.opset,
                dynamo=True,
                external_data=False,
                optimize=False,
                verbose=False,
            )
    finally:
        logger.setLevel(level)
    assert program is not None
    # Not the whole optimiser: its rewrites take x + 1e-8 for x, which removes the guard of a log.
    # A folded transpose would lose the name by which `train --init` finds its weights.
    optimizer.fold_constants(
        program.model,
        onnx_shape_inference=True,
        should_fold=lambda node: False if node.op_type == "Transpose" else None,
    )
    optimizer.remove_unused_nodes(program.model)
    model = program.model_proto

    # The exporter notes source paths and stack traces on everything it makes.
    body = model.graph
    values = *body.input, *body.output, *body.value_info
    parts: list[Any] = [model, body, *body.node, *body.initializer, *values]
    for part in parts:
        part.ClearField("metadata_props")
        part.ClearField("doc_string")
    return model


def _portable(command: object) -> str:
    """The training command with each absolute path cut to its last part."""

    def shorten(word: str) -> str:
        option, equals, value = word.partition("=") if word.startswith("-") else ("", "", word)
        return option + equals + (Path(value).name if os.path.isabs(value) else value)

    try:
        words = list(map(str, command)) if isinstance(command, list) else shlex.split(str(command))
    except ValueError:  # unbalanced quotes
        words = str(command).split()
    return shlex.join(map(shorten, words))
