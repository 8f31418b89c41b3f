"""Warnings that a time loop does not repeat."""

import sys
import warnings


class WarnOnce:
    """Gives each message once, as from the user's line that made the call."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    def __call__(self, message: str) -> None:
        if message in self._given:
            return
        frame, level = sys._getframe(), 1
        while frame.f_back and frame.f_globals.get("__package__") != "amr_policy":
            frame, level = frame.f_back, level + 1
        while frame.f_back and str(frame.f_globals.get("__name__")).startswith("amr_policy._"):
            frame, level = frame.f_back, level + 1
        warnings.warn(message, stacklevel=level)
        self._given.add(message)
