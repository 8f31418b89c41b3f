"""The controller as a `Method`, driven by a policy or, to isolate what was learned, by ZZ."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import mfem.ser as mfem
import numpy as np

from amr_policy._controller import RefinementController
from amr_policy._estimate.errors import ErrorModel
from amr_policy._estimate.protocol import Estimator, Request
from amr_policy._mesh.snapshot import Snapshot
from amr_policy._programs.sim.adaptive import Adapt, Method
from amr_policy._programs.sim.fields import components
from amr_policy._programs.sim.zz import zz, zz_h

# One refinement is taken to divide ZZ's squared error by 2^ZZ_RATE. Of 0, 2, 4 and 6, this gave
# swept ZZ its lowest error at order 2.
ZZ_RATE = 4.0

Policy = str | Estimator  # a shipped name, a file, or what estimates in its place


@dataclass
class Indicator:
    """The `Estimator` of a classical indicator, which reads the field itself.

    One refinement is taken to divide what `squared()` gives for an element by 2^rate.
    """

    squared: Callable[[], np.ndarray]
    rate: float
    name: str = "classical"
    ranks_only: bool = False

    def estimate(self, snapshot: Snapshot, request: Request) -> ErrorModel:
        return ErrorModel.from_indicator(self.squared(), self.rate)


def zz_indicator(field: mfem.GridFunction, norm: str = "l2") -> Indicator:
    """ZZ·h of each component, or ZZ itself for the gradient's error."""
    of, rate = (zz, ZZ_RATE - 2) if norm == "h1" else (zz_h, ZZ_RATE)
    return Indicator(lambda: np.sum([of(part) ** 2 for part in components(field)], 0), rate, "ZZ")


def controller(
    field: mfem.GridFunction, policy: Policy | None, **options: Any
) -> RefinementController:
    """A controller with this policy, or with ZZ·h for None."""
    source: Any = zz_indicator(field, options.get("norm", "l2")) if policy is None else policy
    return RefinementController(field, source, **options)


def controlled(policy: Policy | None, *, anticipate: bool, **options: Any) -> Method:
    def method(field: mfem.GridFunction) -> Adapt:
        amr = controller(field, policy, **options)
        if anticipate:
            return lambda velocity, horizon: amr.adapt(velocity=velocity, horizon=horizon)
        return lambda velocity, horizon: amr.adapt()

    return method


def variants(policy: Policy, **options: Any) -> dict[str, Method]:
    """{ZZ, policy} × {without, with the velocity}: transport and learning, each alone."""
    return {
        name + (" with velocity" if anticipate else ""): controlled(
            source, anticipate=anticipate, **options
        )
        for anticipate in (False, True)
        for name, source in (("ZZ", None), ("Policy", policy))
    }
