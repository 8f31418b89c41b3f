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
    "max_dofs", "max_depth", "min_depth" (which the budget cannot pay for), "tolerance", "resolved"
    (no error is left worth an element), "growth" (this field cannot tell how much finer the mesh
    must be: solve again), "unchanged" (it was not solved again), "unreachable" (the error falls too
    slowly ever to meet the tolerance) or "waiting" (`step` did not try to remesh).
    """

    refined: int  # elements marked and split, without those that they forced
    coarsened: int  # families of siblings merged
    elements: int
    reason: str
    smallest: float = field(default=np.nan, compare=False)  # the least volume^(1/dim), or side
    # The estimated error of the field, or of the output, when it was last looked at: before any
    # change. NaN for a policy that only ranks elements.
    error: float = field(default=np.nan, compare=False)
    dofs: int = field(default=0, compare=False)  # true dofs of the observed spaces, now
    trigger: str = field(default="", compare=False)  # why `step` remeshed now

    def __bool__(self) -> bool:
        return self.refined > 0 or self.coarsened > 0


def result_of(core: Core, progress: Progress, error: float, updated: bool = True) -> AdaptResult:
    """`error` is the `total` of the prediction that it began with. Collective.

    Spaces that are not `updated` yet cannot count their dofs.
    """
    with core.clock.stage("snapshot"):
        smallest = smallest_size(core, progress.elements)
    with core.clock.stage("mfem"):
        dofs = progress.elements.dofs if updated else 0
    error = np.nan if core.estimator.ranks_only else error ** (1 / core.options.power)
    counts = progress.refined, progress.coarsened, progress.elements.total
    return AdaptResult(*counts, progress.reason, smallest, error, dofs)


def smallest_size(core: Core, elements: Elements) -> float:
    """Collective."""
    return float(-core.team.max(-elements.smallest()))
