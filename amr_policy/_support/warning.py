"""Warnings that a time loop does not repeat."""

import sys
import warnings
from collections.abc import Callable


def warn_caller(message: str) -> None:
    """As from the user's line that made the call."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__package__") != "amr_policy":
        frame, level = frame.f_back, level + 1
    while frame.f_back and str(frame.f_globals.get("__name__")).startswith("amr_policy._"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


class WarnOnce:
    """Gives each message once."""

    def __init__(self, warn: Callable[[str], None] = warn_caller) -> None:
        self._warn = warn
        self._given: set[str] = set()

    def __call__(self, message: str) -> None:
        if message not in self._given:
            self._warn(message)
            self._given.add(message)
