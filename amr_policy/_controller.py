"""The public face: options in, one call to the core, a result out."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from amr_policy._core import AdaptResult, Core
from amr_policy._estimate.loading import load_estimator
from amr_policy._hosts.pymfem.host import PyMFEMHost, team_for
from amr_policy._options import Options
from amr_policy._support.clock import Clock
from amr_policy._support.warning import WarnOnce


class RefinementController:
    """Adapts the mesh of a PyMFEM GridFunction with a learned policy.

    Args:
        field: an H1 or L2 GridFunction. With a ParGridFunction every call is collective.
        policy: a shipped name or the path of an `.onnx` file.
        k, fraction: `adapt` refines this many, or this share of the elements, once.
            With no option at all, `fraction=0.1`.
        tolerance: `adapt` coarsens and refines to the smallest mesh whose predicted error,
            in the field's units and in `norm`, is below this.
        max_elements: a cap in any mode. Alone, `adapt` makes the best mesh within it.
        max_depth: elements of this depth are not refined.
        nc_limit: MFEM's limit on the level of hanging nodes; 0 for none.
        norm: "l2" or "h1" (the seminorm), the error that the mesh should reduce.
        components: the components of a vector field that count; by default all.
        threads: for the kernels and the network.
        comm: an mpi4py communicator whose ranks each have a serial mesh, and share k and budgets.
        rebalance: whether `adapt` rebalances a nonconforming ParMesh that it has changed.
    """

    def __init__(
        self,
        field: Any,
        policy: str | os.PathLike[str] = "default",
        *,
        k: int | None = None,
        fraction: float | None = None,
        tolerance: float | None = None,
        max_elements: int | None = None,
        max_depth: int | None = None,
        nc_limit: int = 0,
        norm: str = "l2",
        components: int | Iterable[int] | None = None,
        threads: int = 1,
        comm: Any = None,
        rebalance: bool = False,
    ) -> None:
        team, clock = team_for(field, comm), Clock()
        team.agree(call="RefinementController")
        with team.together():
            options = Options(
                k, fraction, tolerance, max_elements, max_depth, nc_limit, norm, threads, rebalance
            )
            self._host = PyMFEMHost(field, components, options, team, clock)
            estimator, identity = load_estimator(policy, options.threads)
        team.agree(**options.summary(), policy=identity, **self._host.summary())
        self._core = Core(self._host, estimator, options, clock, WarnOnce())
        self._refined = self._stopped = False

    def track(self, *objects: Any) -> None:
        """Have `adapt` also update these fields, spaces and forms, or a BlockVector of fields.

        Fields keep their values; forms must be assembled again.
        """
        self._host.track(list(objects))

    def score(
        self, velocity: Any = None, horizon: float | None = None, *, wave_speed: float = 0.0
    ) -> np.ndarray:
        """One number per element; higher means refine sooner. Changes nothing.

        For a `features` policy it is the squared error that refining the element would remove,
        averaged over the horizon. For a `window` policy it is a logit.
        """
        return self._core.score(velocity, horizon, wave_speed)

    def mark(
        self, k: int, velocity: Any = None, horizon: float | None = None, *, wave_speed: float = 0.0
    ) -> np.ndarray:
        """The top k elements below `max_depth`, best first; ties go to the lower index.

        Under MPI, this rank's share of the global top k. Changes nothing.
        """
        return self._core.mark(k, velocity, horizon, wave_speed)

    def adapt(
        self, velocity: Any = None, horizon: float | None = None, *, wave_speed: float = 0.0
    ) -> AdaptResult:
        """Remesh, and update the field and all that is tracked.

        `velocity` is a vector, an (elements, dim) array, a VectorCoefficient or a vector
        GridFunction. `horizon` is the simulated time until the next call. Give `wave_speed` if
        features also travel at that speed relative to the velocity, as sound does.
        """
        return self._core.adapt(velocity, horizon, wave_speed)

    def Apply(self, mesh: Any) -> bool:
        """Refine once, as `mfem.ThresholdRefiner` does: the caller updates spaces and fields.

        Marks k or `fraction` of the elements (by default a tenth). `max_elements`, `max_depth`
        and `tolerance` end the loop: then nothing is refined and `Stop()` is true.
        """
        self._host.check_same(mesh)
        self._refined = self._core.apply()
        self._stopped = not self._refined
        return self._refined

    def Stop(self) -> bool:
        """Whether the last `Apply` found nothing more to refine."""
        return self._stopped

    def Refined(self) -> bool:
        """Whether the last `Apply` refined the mesh."""
        return self._refined

    def Reset(self) -> None:
        """Forget the outcome of earlier calls."""
        self._refined = self._stopped = False
        self._core.reset()
