"""What a call tells its caller."""

from dataclasses import dataclass, field

import numpy as np

from amr_policy._core.driver import Progress
from amr_policy._core.elements import Elements
from amr_policy._core.setting import Core


@dataclass(frozen=True)
class AdaptResult:
    """What a call did, summed over all ranks. It is true if the mesh changed.

    `reason` says why it stopped: "marked" (the k elements are refined), "max_elements",
    "max_depth", "min_depth" (which the budget cannot pay for), "tolerance", "resolved" (no error
    is left worth an element), "growth" (this field cannot tell how much finer the mesh must be:
    solve again), "unreachable" (the error falls too slowly ever to meet the tolerance) or "waiting"
    (`step` did not try to remesh).
    """

    refined: int  # elements marked and split, without those that they forced
    coarsened: int  # families of siblings merged
    elements: int
    reason: str
    smallest: float = field(default=np.nan, compare=False)  # the least volume^(1/dim), or side

    def __bool__(self) -> bool:
        return self.refined > 0 or self.coarsened > 0


def result_of(core: Core, progress: Progress) -> AdaptResult:
    """Collective."""
    with core.clock.stage("snapshot"):
        smallest = smallest_size(core, progress.elements)
    counts = progress.refined, progress.coarsened, progress.elements.total
    return AdaptResult(*counts, progress.reason, smallest)


def smallest_size(core: Core, elements: Elements) -> float:
    """Collective."""
    return float(-core.team.max(-elements.smallest()))
