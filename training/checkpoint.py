"""The checkpoint file: tensors and plain values only, so that loading one runs no code."""

import io
import os
import pickle
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch

from amr_policy._workshop import write_atomically

FORMAT = 1

# Each section, and the keys it must hold. "state" is the trainer's own, and optional.
_SECTIONS = {
    "network": ("arch",),
    "weights": (),
    "policy": ("observation", "output", "meshes"),
    "provenance": ("command", "seed", "version"),
}


def save_checkpoint(path: str | os.PathLike[str], checkpoint: dict[str, Any]) -> None:
    """Replace `path` atomically, and only by a checkpoint that `load_checkpoint` will accept."""
    checkpoint = {"format": FORMAT, **checkpoint}
    _check_layout(checkpoint, f"the checkpoint for {path}")
    buffer = io.BytesIO()
    torch.save(checkpoint, buffer)
    buffer.seek(0)
    if classes := torch.serialization.get_unsafe_globals_in_checkpoint(buffer):
        raise TypeError(
            f"the checkpoint for {path} holds {', '.join(sorted(classes))}, which could not be "
            "loaded safely: store tensors, Python numbers, strings, lists and dicts only"
        )
    write_atomically(path, buffer.getvalue())


def load_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read and check a checkpoint; its tensors are on the CPU."""
    path = Path(path)
    remedy = "give the checkpoint.pt that `amr-policy train` wrote"
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder: {remedy}")
    if not path.is_file():
        raise FileNotFoundError(f"there is no checkpoint file {path}: {remedy}")
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:  # torch itself ignores the checksums
                if damaged := archive.testzip():
                    raise zipfile.BadZipFile(damaged)
            file.seek(0)
            with warnings.catch_warnings(action="ignore"):
                checkpoint = torch.load(file, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError as error:
            raise ValueError(
                f"{path} holds pickled objects, which could run code and are not loaded: {remedy}"
            ) from error
        except Exception as error:  # a damaged archive can raise nearly anything
            raise ValueError(f"{path} is cut off, damaged or not a checkpoint: {remedy}") from error
    _check_layout(checkpoint, str(path))
    return checkpoint


def _check_layout(checkpoint: object, name: str) -> None:
    if not isinstance(checkpoint, dict) or type(checkpoint.get("format")) is not int:
        raise ValueError(
            f"{name} is not an amr-policy checkpoint (it has no format number): "
            "use one that `amr-policy train` wrote"
        )
    if checkpoint["format"] != FORMAT:
        raise ValueError(
            f"{name} has checkpoint format {checkpoint['format']} and this amr-policy reads "
            f"format {FORMAT}: upgrade amr-policy"
        )
    for section, keys in _SECTIONS.items():
        if not isinstance(checkpoint.get(section), dict):
            raise ValueError(f"{name} is incomplete: it needs a dict {section!r}")
        if missing := [key for key in keys if key not in checkpoint[section]]:
            raise ValueError(f"{name} is incomplete: {section!r} needs {', '.join(missing)}")
