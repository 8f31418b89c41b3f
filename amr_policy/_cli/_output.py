"""What the long commands share: a status line, and an early check of where a picture goes."""

import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click


@contextmanager
def status(text: str) -> Iterator[None]:
    """Show `text` while the block runs, if stderr is a terminal."""
    visible = sys.stderr.isatty()
    if visible:
        click.echo(text, nl=False, err=True)
    try:
        yield
    finally:
        if visible:
            click.echo("\r" + " " * len(text) + "\r", nl=False, err=True)


def check_picture_path(path: Path) -> None:
    """Fail now, not after a long run, if the picture could not be drawn."""
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"cannot draw into {path}: give a name that ends in .png, .svg or .pdf")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot draw into {path}: create the folder {path.parent} first")
    importlib.import_module("matplotlib")
