"""Progress on stderr, in a form that shows in a log as on a terminal."""

import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import click

T = TypeVar("T")
_BAR = 24  # characters


@contextmanager
def progress(first: str, patience: float = 3.0) -> Iterator[Callable[[str], None]]:
    """Say `first`, and yield a function that says what comes next.

    While nothing new is said, a line every `patience` seconds shows that the work goes on.
    """
    began = last = time.monotonic()
    done = threading.Event()

    def say(text: str) -> None:
        nonlocal last
        last = time.monotonic()
        click.echo(f"[{last - began:3.0f} s] {text}", err=True)

    def remind() -> None:
        while not done.wait(patience / 4):
            if time.monotonic() - last >= patience:
                say("  still working")

    say(first)
    reminder = threading.Thread(target=remind, daemon=True)
    reminder.start()
    try:
        yield say
    finally:
        done.set()
        reminder.join()


@contextmanager
def progress_bar(label: str, steps: Sequence[tuple[str, T]]) -> Iterator[Iterator[T]]:
    """The items of these (description, item) pairs, under a bar that says which is under way.

    A terminal gets one line that is redrawn, and a log a line for each new description.
    """
    in_place, last = sys.stderr.isatty(), None

    def draw(done: int, text: str) -> None:
        nonlocal last
        bar = "#" * (_BAR * done // len(steps))
        line = f"{label} [{bar:-<{_BAR}}] {100 * done // len(steps):3d}%  {text}"
        if in_place:
            click.echo(f"\r{line}\x1b[K", err=True, nl=False)
        elif text != last:
            click.echo(line.rstrip(), err=True)
        last = text

    def items() -> Iterator[T]:
        for done, (text, item) in enumerate(steps):
            draw(done, text)
            yield item
        draw(len(steps), "")

    try:
        yield items()
    finally:
        if in_place:
            click.echo(err=True)
