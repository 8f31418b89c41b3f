"""The ranks that decide together. A serial run is a team of one."""

import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

_TAG = 7345


class Team:
    """Reductions over an mpi4py communicator, or over this process alone if there is none."""

    def __init__(self, comm: Any = None) -> None:
        self.size: int = 1 if comm is None else comm.Get_size()
        self.comm = _duplicate(comm) if self.size > 1 else comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        # What this rank has sent so far: collectives, their bytes, messages, their bytes.
        self.traffic = np.zeros(4, np.int64)

    def sum(self, values: Any) -> Any:
        return self._reduce("Allreduce", values, "SUM")

    def max(self, values: Any) -> Any:
        return self._reduce("Allreduce", values, "MAX")

    def before(self, count: int) -> int:
        """The sum of `count` over the lower ranks."""
        return int(self._reduce("Scan", count, "SUM")) - count

    def _reduce(self, collective: str, values: Any, operation: str) -> Any:
        if self.size == 1:
            return values
        from mpi4py import MPI

        result = np.array(values, np.float64)
        getattr(self.comm, collective)(MPI.IN_PLACE, result, getattr(MPI, operation))
        self.traffic[:2] += 1, result.nbytes
        return result[()]

    def swap(self, outgoing: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        """Exchange arrays, alike but for their length, with ranks that name us in turn."""
        from mpi4py import MPI

        outgoing = {rank: np.ascontiguousarray(rows) for rank, rows in outgoing.items()}
        sends = [self.comm.Isend([rows, MPI.BYTE], rank, _TAG) for rank, rows in outgoing.items()]
        incoming, status = {}, MPI.Status()
        for rank, rows in outgoing.items():
            self.comm.Probe(rank, _TAG, status)
            raw = np.empty(status.Get_count(MPI.BYTE), np.uint8)
            self.comm.Recv(raw, rank, _TAG)
            incoming[rank] = raw.view(rows.dtype).reshape(-1, *rows.shape[1:])
            self.traffic[2:] += 1, rows.nbytes
        MPI.Request.Waitall(sends)
        return incoming

    def agree(self, **facts: Any) -> None:
        """Raise on all ranks unless they give the same plain values. Floats may differ by rounding.

        Every public call starts with this, so ranks that make different calls are caught too.
        """
        if self.size == 1:
            return
        digest = zlib.crc32(repr(facts).encode())
        if sum(self.max([digest, -digest])) == 0:
            return
        first, *others = self.comm.allgather(facts)
        for rank, theirs in enumerate(others, 1):
            for name in first | theirs:
                if not _alike(first.get(name), theirs.get(name)):
                    raise ValueError(
                        f"the ranks differ in {name}: it is {first.get(name)!r:.200} on rank 0 and "
                        f"{theirs.get(name)!r:.200} on rank {rank}. Make the same calls with the "
                        "same values on every rank; counts of elements are global (GetGlobalNE)"
                    )

    @contextmanager
    def together(self) -> Iterator[None]:
        """An exception on any rank is raised on all. The block itself must not communicate."""
        if self.size == 1:
            yield
            return
        failure = None
        try:
            yield
        except Exception as error:
            failure = error
        first = self.size - int(self.max(0 if failure is None else self.size - self.rank))
        if first == self.size:
            return
        kinds = (ValueError, TypeError, OSError, UserWarning)
        kind = next((k for k in kinds if isinstance(failure, k)), RuntimeError)
        kind, message = self.comm.bcast((kind, str(failure)), root=first)
        raise kind(f"on rank {first}: {message}") from failure


ALONE = Team()


def _alike(one: Any, other: Any) -> bool:
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=1e-12) or (one != one and other != other)
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(_alike, one, other))
    return bool(one == other)


@cache
def _key() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, duplicate: duplicate.Free())


def _duplicate(comm: Any) -> Any:
    """Our messages must not meet the user's. MPI has few communicators, so controllers share it."""
    if comm.Get_attr(_key()) is None:
        comm.Set_attr(_key(), comm.Dup())
    return comm.Get_attr(_key())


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
