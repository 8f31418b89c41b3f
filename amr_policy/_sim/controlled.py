"""The controller as a `Method`, driven by a policy or, to isolate what was learned, by ZZ."""

from typing import Any

import mfem.ser as mfem

from amr_policy._controller import RefinementController
from amr_policy._estimate.errors import ErrorModel
from amr_policy._estimate.protocol import Request
from amr_policy._mesh.snapshot import Snapshot
from amr_policy._sim.adaptive import Adapt, Method
from amr_policy._sim.zz import zz_h

# One refinement is taken to divide ZZ's squared error by 2^ZZ_RATE. Of 0, 2, 4 and 6, this gave
# swept ZZ its lowest error at order 2.
ZZ_RATE = 4.0


class ZZEstimator:
    """An `Estimator`: ZZ·h of a scalar field."""

    name, ranks_only = "ZZ", False

    def __init__(self, field: mfem.GridFunction) -> None:
        self._field = field

    def estimate(self, snapshot: Snapshot, request: Request) -> ErrorModel:
        return ErrorModel.from_indicator(zz_h(self._field) ** 2, ZZ_RATE)


def controller(
    field: mfem.GridFunction, policy: str | None, **options: Any
) -> RefinementController:
    """A controller with this policy, or with ZZ·h for None."""
    source: Any = ZZEstimator(field) if policy is None else policy
    return RefinementController(field, source, **options)


def controlled(policy: str | None, *, anticipate: bool, **options: Any) -> Method:
    def method(field: mfem.GridFunction) -> Adapt:
        amr = controller(field, policy, **options)
        if anticipate:
            return lambda velocity, horizon: amr.adapt(velocity=velocity, horizon=horizon)
        return lambda velocity, horizon: amr.adapt()

    return method


def variants(policy: str, **options: Any) -> dict[str, Method]:
    """{ZZ, policy} × {without, with the velocity}: transport and learning, each alone."""
    return {
        name + (" with velocity" if anticipate else ""): controlled(
            source, anticipate=anticipate, **options
        )
        for anticipate in (False, True)
        for name, source in (("ZZ", None), ("Policy", policy))
    }
