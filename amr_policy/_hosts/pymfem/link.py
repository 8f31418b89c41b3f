"""The `Link` for an mpi4py communicator."""

from functools import cache, cached_property
from typing import Any

import numpy as np
from mpi4py import MPI


@cache
def _key() -> int:
    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, duplicate: duplicate.Free())


class Mpi4pyLink:
    def __init__(self, comm: Any) -> None:
        self._given, self.size, self.rank = comm, comm.Get_size(), comm.Get_rank()

    @cached_property
    def comm(self) -> Any:
        """A duplicate. MPI has few communicators, so controllers share it."""
        if self._given.Get_attr(_key()) is None:
            self._given.Set_attr(_key(), self._given.Dup())
        return self._given.Get_attr(_key())

    def has_ranks_of(self, other: "Mpi4pyLink") -> bool:
        return self._given.Compare(other._given) in (MPI.IDENT, MPI.CONGRUENT)

    def sum(self, values: np.ndarray) -> None:
        self.comm.Allreduce(MPI.IN_PLACE, values, MPI.SUM)

    def max(self, values: np.ndarray) -> None:
        self.comm.Allreduce(MPI.IN_PLACE, values, MPI.MAX)

    def scan(self, values: np.ndarray) -> None:
        self.comm.Scan(MPI.IN_PLACE, values, MPI.SUM)

    def gather(self, mine: bytes) -> list[bytes]:
        return self.comm.allgather(mine)

    def swap(self, outgoing: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        sends = [self.comm.Isend(raw, rank) for rank, raw in outgoing.items()]
        incoming, status = {}, MPI.Status()
        for rank in outgoing:
            self.comm.Probe(rank, status=status)
            incoming[rank] = np.empty(status.Get_count(MPI.BYTE), np.uint8)
            self.comm.Recv(incoming[rank], rank)
        MPI.Request.Waitall(sends)
        return incoming
