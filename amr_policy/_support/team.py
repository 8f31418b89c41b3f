"""The ranks that decide together. A serial run is a team of one."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

_TAG = 7345  # of our point-to-point messages; MFEM's own tags are below 1000


class Team:
    """Reductions over an mpi4py communicator, or over this process alone if there is none."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.size: int = 1 if comm is None else comm.Get_size()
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
        kinds = (ValueError, TypeError, OSError)
        kind = next((k for k in kinds if isinstance(failure, k)), RuntimeError)
        kind, message = self.comm.bcast((kind, str(failure)), root=first)
        raise kind(f"on rank {first}: {message}") from failure


ALONE = Team()


def team_for(field: Any, comm: Any) -> Team:
    """A ParGridFunction brings its own communicator; serial fields use the one given."""
    if comm is not None and not type(comm).__module__.startswith("mpi4py"):
        raise TypeError(f"comm must be an mpi4py communicator, not a {type(comm).__name__}")
    if not hasattr(field, "ParFESpace"):
        return Team(comm)
    own = field.ParFESpace().GetComm()
    if comm is not None and comm.Get_group().Compare(own.Get_group()) != 0:
        raise ValueError("comm is not the ParMesh's own communicator: leave it out")
    return Team(own)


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
