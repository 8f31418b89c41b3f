"""Running MFEM's file readers in a child process, where a crash or an endless loop is harmless."""

import faulthandler
import multiprocessing
import os
import resource
import signal
import tempfile
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from amr_policy._programs.files.text import damaged

# What reading one file may take: a fixed allowance, and a generous one for each byte.
SECONDS, SECONDS_PER_BYTE = 20.0, 5e-6
MEMORY, MEMORY_PER_BYTE = 4 * 2**30, 500

Result = TypeVar("Result")


class Child:
    """What the isolated work is given: a folder that is removed after it, and `reading`."""

    def __init__(self, pipe: Any, scratch: Path) -> None:
        self._pipe, self.scratch = pipe, scratch

    @contextmanager
    def reading(self, path: Path) -> Iterator[None]:
        """Limit processor time and memory, and blame `path` if the process dies."""
        size, limits = path.stat().st_size, resource.getrlimit(resource.RLIMIT_AS)
        self._pipe.send(("reading", path))
        with suppress(OSError, ValueError):  # no /proc, or a tighter limit is in force
            used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
            allowed = used + MEMORY + MEMORY_PER_BYTE * size
            if limits[0] == resource.RLIM_INFINITY or allowed < limits[0]:
                resource.setrlimit(resource.RLIMIT_AS, (allowed, limits[1]))
        signal.setitimer(signal.ITIMER_PROF, SECONDS + SECONDS_PER_BYTE * size)
        try:
            yield
        except (MemoryError, RecursionError) as error:
            raise damaged(path, "reading it takes far too much memory") from error
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
            resource.setrlimit(resource.RLIMIT_AS, limits)
        self._pipe.send(("reading", None))


def isolated(work: Callable[[Child], Result], subject: str) -> tuple[Result, list[str]]:
    """The result of `work` and its warnings. Its exceptions are raised here; so is its death."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    messages: dict[str, Any] = {}
    with tempfile.TemporaryDirectory(prefix="amr-policy-") as scratch, receiver:
        process = context.Process(target=_serve, args=(work, sender, Path(scratch)))
        process.start()
        sender.close()
        try:
            with suppress(EOFError):
                while True:
                    messages.update([receiver.recv()])
            process.join()
        finally:
            process.kill()
            process.join()
    if "error" in messages:
        raise messages["error"]
    if "result" in messages:
        return messages["result"]
    fate = "did not finish" if process.exitcode == -signal.SIGPROF else "crashed"
    if messages.get("reading"):
        raise damaged(messages["reading"], f"MFEM's reader {fate} on it")
    raise ValueError(
        f"the process ended with status {process.exitcode} on {subject}: a file is damaged, or "
        "memory ran out. Check that GLVis can show them"
    )


def _serve(work: Callable[[Child], object], pipe: Any, scratch: Path) -> None:
    faulthandler.disable()
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    for stream in 1, 2:  # MFEM prints as it reads
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    try:
        with warnings.catch_warnings(record=True) as caught:
            result = work(Child(pipe, scratch))
        notes = [str(warning.message) for warning in caught]
        pipe.send(("result", (result, list(dict.fromkeys(notes)))))
    except Exception as error:
        error.add_note(traceback.format_exc())
        pipe.send(("error", error))
