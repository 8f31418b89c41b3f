"""Progress on stderr, as plain lines, so that it shows in a log as on a terminal."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click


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
