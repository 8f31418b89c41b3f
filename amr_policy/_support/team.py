"""The ranks that decide together. A serial run is a team of one."""

import math
import pickle
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from operator import attrgetter
from typing import Any, Protocol

import numpy as np

# An error that the ranks share is always one of these, whatever else it is.
_KINDS = (ValueError, TypeError, OSError, UserWarning, RuntimeError)
_UNGUARDED = nullcontext()


class Link(Protocol):
    """An MPI communicator. Its messages never meet those of the user's program."""

    size: int
    rank: int

    def has_ranks_of(self, other: Any) -> bool:
        """Whether another link has the same ranks in the same order. It does not communicate."""

    def sum(self, values: np.ndarray) -> None:
        """This and the next two work in place, on doubles."""

    def max(self, values: np.ndarray) -> None: ...

    def scan(self, values: np.ndarray) -> None:
        """The sum over this rank and the lower ones."""

    def gather(self, mine: bytes) -> list[bytes]:
        """What each rank gives, on all ranks."""

    def swap(self, outgoing: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        """Exchange arrays of bytes with ranks that name us in turn."""


class Team:
    """Reductions over a link, or over this process alone if there is none."""

    def __init__(self, link: Link | None = None) -> None:
        self.link: Any = link
        self.size, self.rank = (1, 0) if link is None else (link.size, link.rank)
        # What this rank has sent so far: collectives, their bytes, messages, their bytes.
        self.traffic = np.zeros(4, np.int64)

    def sum(self, values: Any) -> Any:
        return values if self.size == 1 else self._reduce(self.link.sum, values)

    def max(self, values: Any) -> Any:
        return values if self.size == 1 else self._reduce(self.link.max, values)

    def before(self, count: int) -> int:
        """The sum of `count` over the lower ranks."""
        return 0 if self.size == 1 else int(self._reduce(self.link.scan, count)) - count

    def _reduce(self, collective: Callable[[np.ndarray], None], values: Any) -> Any:
        result = np.array(values, np.float64, order="C")
        collective(result)
        self.traffic[:2] += 1, result.nbytes
        return result[()]

    def gather(self, mine: Any) -> list[Any]:
        """What each rank gives, on all ranks. It is for small things."""
        if self.size == 1:
            return [mine]
        return [pickle.loads(piece) for piece in self.link.gather(pickle.dumps(mine))]

    def swap(self, outgoing: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        """Exchange arrays, alike but for their length, with ranks that name us in turn."""
        raw = {rank: rows.ravel().view(np.uint8) for rank, rows in outgoing.items()}
        self.traffic[2:] += len(raw), sum(map(len, raw.values()))
        incoming = self.link.swap(raw)
        return {
            rank: incoming[rank].view(rows.dtype).reshape(-1, *rows.shape[1:])
            for rank, rows in outgoing.items()
        }

    def agree(self, **facts: Any) -> None:
        """Raise on all ranks unless they give the same plain values. Floats may differ by rounding.

        Every public call starts with this, so ranks that make different calls are caught too.
        """
        if self.size == 1:
            return
        digest = zlib.crc32(repr(facts).encode())
        if sum(self.max([digest, -digest])) == 0:
            return
        first, *others = self.gather(facts)
        for rank, theirs in enumerate(others, 1):
            for name in first | theirs:
                if not _alike(first.get(name), theirs.get(name)):
                    raise ValueError(
                        f"the ranks differ in {name}: it is {first.get(name)!r:.200} on rank 0 and "
                        f"{theirs.get(name)!r:.200} on rank {rank}. Make the same calls with the "
                        "same values on every rank; counts of elements are global (GetGlobalNE)"
                    )

    def together(self) -> AbstractContextManager[None]:
        """An exception on any rank is raised on all, with its class, its message and that rank.

        The block itself must not communicate.
        """
        return _UNGUARDED if self.size == 1 else self._guarded()

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        failure = None
        try:
            yield
        except Exception as error:
            failure = error
        first = self.size - int(self.max(0 if failure is None else self.size - self.rank))
        if first == self.size:
            return
        theirs = self.gather(_describe(failure) if self.rank == first else None)
        raise _rebuild(first, *theirs[first]) from failure


ALONE = Team()


def _describe(error: BaseException | None) -> tuple[list[tuple[str, str]], str]:
    """The names of its class and of the bases, and its message. It may not survive pickling."""
    return [(kind.__module__, kind.__qualname__) for kind in type(error).__mro__], str(error)


def _rebuild(rank: int, kinds: list[tuple[str, str]], message: str) -> Exception:
    """As the nearest of these classes that is known here and can be made from a message."""
    message = f"on rank {rank}: {message or kinds[0][1]}"
    error: Exception = RuntimeError(message)
    for module, name in kinds:
        with suppress(Exception):
            kind = attrgetter(name)(sys.modules[module])
            if not issubclass(kind, _KINDS):  # so that a program need catch only those
                kind = type(name, (kind, RuntimeError), {"__module__": module})
            if str(made := kind(message)) == message or isinstance(made, KeyError):
                error = made
                break
    vars(error)["failed_rank"] = rank  # the C++ header then adds no traceback
    return error


def _alike(one: Any, other: Any) -> bool:
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=1e-12) or (one != one and other != other)
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(_alike, one, other))
    return bool(one == other)


class Halo:
    """The elements of other ranks that touch ours. They take the rows after our own."""

    def __init__(
        self, team: Team, sent: dict[int, np.ndarray], received: dict[int, slice], rows: int
    ) -> None:
        self.team = team
        self.sent = sent  # rank -> our elements that are its ghosts, in its order
        self.received = received  # rank -> our rows that hold its elements
        self.rows = rows

    def fill(self, *arrays: np.ndarray) -> None:
        """Give the ghost rows of each array their owners' values."""
        if not self.sent:
            return
        tables = [array.reshape(self.rows, -1) for array in arrays]
        edges = np.cumsum([table.shape[1] for table in tables])[:-1]
        outgoing = {
            rank: np.hstack([table[elements] for table in tables], dtype=np.float64)
            for rank, elements in self.sent.items()
        }
        for rank, rows in self.team.swap(outgoing).items():
            for table, part in zip(tables, np.hsplit(rows, edges), strict=True):
                table[self.received[rank]] = part

    def hand_over(self, items: np.ndarray, column: int) -> np.ndarray:
        """Send rows whose `column` names a ghost to its owner; there it names the element."""
        outgoing = {}
        for rank, rows in self.received.items():
            outgoing[rank] = items[
                (items[:, column] >= rows.start) & (items[:, column] < rows.stop)
            ]
            outgoing[rank][:, column] -= rows.start
        incoming = self.team.swap(outgoing)
        for rank, arrived in incoming.items():
            arrived[:, column] = self.sent[rank][arrived[:, column].astype(np.int64)]
        return np.concatenate([items[:0], *incoming.values()])
