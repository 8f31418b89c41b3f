"""The policy file format: find a file, read it, and check all that it declares."""

import json
import math
import os
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

from amr_policy._policy import onnx
from amr_policy._policy.onnx import FLOAT32, INT64, Signature

FORMAT = 3  # the newest. A file says the oldest format that holds it.
METADATA_KEY = "amr_policy"
MIN_OPSET = 18
MAX_BYTES = 128 * 2**20
MAX_WIDTH = 4096  # of the row that a policy may ask us to keep for each element
WINDOW = {"kind": "window", "version": 1, "inside": 16, "context": 4, "channels": 2}
ENCODED = 6 * 10 * 10 + 5  # numbers per element after a window policy's input layer
SPECTRA, ORDER_OUTPUTS = 46, 26  # the columns of `_estimate.spectrum`, which is not loaded for this

_REMEDY = "write it again with `amr-policy export`, or use the policy 'default'"


@dataclass(frozen=True)
class PolicyFile:
    """A file that has passed every check."""

    name: str
    size: int
    model: Any
    metadata: dict[str, Any]
    layout: str  # "features", "heads" or "orders"; for windows "independent", "graph" or "pooled"


def shipped_policies() -> dict[str, Path]:
    folder = Path(str(resources.files("amr_policy.policies")))
    return {path.stem: path for path in sorted(folder.glob("*.onnx"))}


def read_policy_file(name_or_path: str | os.PathLike[str]) -> PolicyFile:
    """Read a shipped policy by its name, or any other by its path."""
    if not isinstance(name_or_path, str | os.PathLike):
        raise TypeError(
            "policy must be the name of a shipped policy or the path of an .onnx file, "
            f"got {type(name_or_path).__name__}"
        )
    shipped = shipped_policies()
    if isinstance(name_or_path, str) and name_or_path in shipped:
        path = shipped[name_or_path]
    else:
        path = Path(os.path.expanduser(name_or_path))
    choices = f"give the path of an .onnx file or a shipped name ({', '.join(shipped)})"
    if path.is_dir():
        raise IsADirectoryError(f"policy {path} is a folder: {choices}")
    if not path.is_file():
        raise FileNotFoundError(f"there is no policy file {path}: {choices}")
    _check_size(path.stat().st_size, str(path))
    return check_policy(path.read_bytes(), str(path))


def check_policy(data: bytes, name: str) -> PolicyFile:
    """Vet the bytes of a policy file before onnxruntime sees any of them."""
    _check_size(len(data), name)
    if data.startswith(b"PK\x03\x04"):
        raise ValueError(
            f"{name} is an archive, not an ONNX policy: if it is a checkpoint, "
            "turn it into a policy with `amr-policy export`"
        )
    model = onnx.parse(data)
    if model is None:
        raise ValueError(f"{name} is truncated or not an ONNX file: {_REMEDY}")
    if hazard := onnx.hazard(model):
        raise ValueError(f"{name} holds {hazard}, which a policy may not: {_REMEDY}")
    metadata = _metadata(model, name)
    opset = max((o.version for o in model.opset_import if o.domain in (b"", b"ai.onnx")), default=0)
    if opset < MIN_OPSET:
        raise ValueError(f"{name} has ONNX opset {opset}, below {MIN_OPSET}: {_REMEDY}")
    for tensor in onnx.tensors(model):
        if len(tensor.dims) > 8 or not 0 <= math.prod(tensor.dims) <= len(data):
            raise ValueError(f"{name} declares a tensor larger than the file: {_REMEDY}")
    layout = _layout(model, metadata["observation"], name)
    return PolicyFile(name, len(data), model, metadata, layout)


def _check_size(size: int, name: str) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{name} is too large: {size / 2**20:,.0f} MiB, where a policy file may have "
            f"{MAX_BYTES // 2**20} MiB. Check the path, or export a smaller network"
        )


def _metadata(model: Any, name: str) -> dict[str, Any]:
    entries = {entry.key: entry.value for entry in model.metadata_props}
    if METADATA_KEY.encode() not in entries:
        raise ValueError(
            f"{name} has no amr-policy metadata: it is some other ONNX model, or truncated. "
            "Policies are written by `amr-policy export`"
        )
    try:
        metadata = json.loads(entries[METADATA_KEY.encode()])
    except (ValueError, RecursionError):
        metadata = None
    version = metadata.get("format") if isinstance(metadata, dict) else None
    if type(version) is not int or version < 1:
        raise ValueError(f"{name} has damaged metadata (no format number): {_REMEDY}")
    if version > FORMAT:
        raise ValueError(
            f"{name} has the newer policy format {version}, and this amr-policy reads up to "
            f"format {FORMAT}: upgrade amr-policy"
        )
    for key, kind in {
        "observation": dict,
        "output": str,
        "meshes": str,
        "provenance": dict,
    }.items():
        if not isinstance(metadata.get(key), kind):
            raise ValueError(f"{name} has damaged metadata (no valid {key!r}): {_REMEDY}")
    for key in ("command", "seed", "version"):
        if key not in metadata["provenance"]:
            raise ValueError(f"{name} has damaged metadata (no provenance {key!r}): {_REMEDY}")
    return metadata


def _layout(model: Any, observation: dict[str, Any], name: str) -> str:
    """Which of the graph interfaces that we can drive this model has."""
    found = onnx.signature(model.graph.input), onnx.signature(model.graph.output)
    kind = observation.get("kind")
    layouts: dict[str, tuple[Signature, Signature]]
    if kind == "features":
        provided, layouts = _feature_layouts()
    elif kind == "window":
        provided, layouts = WINDOW, _window_layouts(found[1])
    else:
        raise ValueError(
            f"{name} needs the observation {kind!r:.40}, and this amr-policy has 'features' and "
            "'window': upgrade amr-policy"
        )
    if observation != provided:
        raise ValueError(
            f"{name} asks for the observation {observation!r:.200}, and this amr-policy provides "
            f"{provided}: use the release that wrote the file, or train the policy again"
        )
    for layout, expected in layouts.items():
        if found == expected:
            return layout
    shapes = [{key: shape for key, (_, shape) in side.items()} for side in found]
    raise ValueError(
        f"{name} maps {shapes[0]!r:.200} to {shapes[1]!r:.200}, which are not the names, types "
        f"and dimensions of a {kind} policy: {_REMEDY}"
    )


def _feature_layouts() -> tuple[dict[str, Any], dict[str, tuple[Signature, Signature]]]:
    """The observation, and the graphs of formats 1, 2 and 3."""
    from amr_policy._anticipate import corrections
    from amr_policy._estimate.features import axes
    from amr_policy._estimate.features.observation import COUNT, LATER, OUTPUTS, VERSION

    def rows(**widths: int) -> Signature:
        return {name: (FLOAT32, (None, width)) for name, width in widths.items()}

    inputs = rows(features=COUNT, axis_features=axes.COUNT, motion=corrections.EARLIER_COUNT)
    inputs["kind"] = INT64, (3,)
    outputs = rows(
        outputs=OUTPUTS + LATER, axis_outputs=axes.OUTPUTS, corrections=corrections.EARLIER_OUTPUTS
    )
    return {"kind": "features", "version": VERSION, "count": COUNT}, {
        "features": (rows(features=COUNT), rows(outputs=OUTPUTS)),
        "heads": (inputs, outputs),
        "orders": (
            inputs | rows(motion=corrections.COUNT, spectra=SPECTRA),
            outputs | rows(corrections=corrections.OUTPUTS, order_outputs=ORDER_OUTPUTS),
        ),
    }


def _window_layouts(outputs: Signature) -> dict[str, tuple[Signature, Signature]]:
    def width(output: str, limit: int) -> int:
        """A network's own choice, which matches only if it is within the limit."""
        shape = outputs.get(output, (FLOAT32, ()))[1]
        return max(1, min((shape and shape[-1]) or 1, limit))

    windows: Signature = dict.fromkeys(("values", "depths"), (FLOAT32, (None, 24, 24)))
    common: Signature = {
        "scores": (FLOAT32, (None,)),
        "filters": (FLOAT32, (6, 51)),
        "encoded": (FLOAT32, (None, ENCODED)),
    }
    table = (INT64, (None, None))
    return {
        "independent": (windows, common),
        "graph": (
            {**windows, "neighbours": table, "depth_difference": table},
            {**common, "embeddings": (FLOAT32, (None, width("embeddings", MAX_WIDTH)))},
        ),
        "pooled": (
            windows,
            {
                **common,
                "pooled": (FLOAT32, (1, width("pooled", MAX_WIDTH))),
                "context": (FLOAT32, (1, width("context", MAX_BYTES // 4))),
            },
        ),
    }
