"""What the long commands share: an early check of where a picture goes."""

import importlib
from pathlib import Path


def check_picture_path(path: Path) -> None:
    """Fail now, not after a long run, if the picture could not be drawn."""
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"cannot draw into {path}: give a name that ends in .png, .svg or .pdf")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot draw into {path}: create the folder {path.parent} first")
    importlib.import_module("matplotlib")
