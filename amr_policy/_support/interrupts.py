"""Holding back Ctrl-C, and every other signal that Python handles, for the length of a block."""

import _signal
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_SIGNALS = sorted(map(int, signal.valid_signals()))


@contextmanager
def uninterrupted() -> Iterator[None]:
    """The handlers of the signals that arrive meanwhile run when the block ends.

    A signal mask would not do: another thread can take the signal, and Python still runs its
    handler in the main one.
    """
    is_main = threading.current_thread() is threading.main_thread()
    # signal.getsignal makes an enum of each answer, which costs a small remesh 3% of its time.
    installed = {number: _signal.getsignal(number) for number in _SIGNALS if is_main}
    handlers = {number: handler for number, handler in installed.items() if callable(handler)}
    arrived: dict[int, Any] = {}
    holding = True

    def note(number: int, frame: Any) -> None:
        if holding:
            arrived[number] = frame
        else:  # an exception cut the restoring short
            handlers[number](number, frame)

    try:
        for number in handlers:
            signal.signal(number, note)
        yield
    finally:
        holding = False
        with ExitStack() as stack:  # all run, even if one raises
            for number, frame in arrived.items():
                stack.callback(handlers[number], number, frame)
            for number, handler in handlers.items():
                stack.callback(signal.signal, number, handler)
