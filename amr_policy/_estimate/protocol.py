"""What the core asks of a source of errors."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from amr_policy._estimate.errors import ErrorModel
from amr_policy._mesh.snapshot import Snapshot
from amr_policy._support.clock import Clock


@dataclass(frozen=True)
class Request:
    norm: str
    threads: int
    clock: Clock
    by_axis: bool = False  # only of an estimator with `axes`; the mesh then has `across`
    later: bool = True  # whether the levels beyond the first will be used


@runtime_checkable
class Estimator(Protocol):
    name: str
    # Its gains order the elements but are no errors. Only such an estimator is given depths.
    ranks_only: bool

    def estimate(self, snapshot: Snapshot, request: Request) -> ErrorModel:
        """Collective over the mesh's team."""
