"""The controller, driven by a policy or, to isolate what was learned, by a classical indicator."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import mfem.ser as mfem
import numpy as np

from amr_policy._controller import RefinementController
from amr_policy._estimate.errors import ErrorModel
from amr_policy._estimate.protocol import Estimator, Request
from amr_policy._mesh.snapshot import MeshField
from amr_policy._programs.sim.fields import components
from amr_policy._programs.sim.scheme import FixedInterval
from amr_policy._programs.sim.zz import zz, zz_h

# One refinement is taken to divide ZZ's squared error by 2^ZZ_RATE. Of 0, 2, 4 and 6, this gave
# swept ZZ its lowest error at order 2.
ZZ_RATE = 4.0

Policy = str | Estimator  # a shipped name, a file, or what estimates in its place


@dataclass
class Indicator(Estimator):
    """A classical indicator, which reads the field itself.

    One refinement is taken to divide what `squared()` gives for an element by 2^rate.
    """

    squared: Callable[[], np.ndarray]
    rate: float
    name: str = "classical"

    def estimate(self, snapshot: MeshField, request: Request) -> ErrorModel:
        return ErrorModel.from_indicator(self.squared(), self.rate)


def zz_indicator(field: mfem.GridFunction, norm: str, chosen: Any) -> Indicator:
    """ZZ·h of the `chosen` components, or of all; or ZZ itself, for the gradient's error."""
    of, rate = (zz, ZZ_RATE - 2) if norm == "h1" else (zz_h, ZZ_RATE)

    def squared() -> np.ndarray:
        parts = components(field)
        indices = range(len(parts)) if chosen is None else np.atleast_1d(chosen)
        return np.sum([of(parts[index]) ** 2 for index in indices], axis=0)

    return Indicator(squared, rate, "ZZ")


def controller(
    field: mfem.GridFunction, policy: Policy | None, **options: Any
) -> RefinementController:
    """A controller with this policy, or with ZZ·h for None."""
    norm, chosen = options.get("norm", "l2"), options.get("components")
    source: Any = zz_indicator(field, norm, chosen) if policy is None else policy
    return RefinementController(field, source, **options)


class Adapting(FixedInterval):
    """The scheme that calls the controller's `adapt` once every `interval`.

    `velocity(field)`, if given, is the velocity to tell it, beside `wave_speed`.
    """

    def __init__(
        self,
        field: mfem.GridFunction,
        policy: Policy | None,
        *,
        interval: float,
        velocity: Callable[[mfem.GridFunction], np.ndarray] | None = None,
        wave_speed: float = 0.0,
        **options: Any,
    ) -> None:
        super().__init__(field, options["max_elements"], options["max_depth"], interval)
        self._amr = controller(field, policy, **options)
        self._velocity, self._wave_speed = velocity, wave_speed

    def remesh(self) -> None:
        flow = (self._velocity(self.field), self.interval) if self._velocity else ()
        self._amr.adapt(*flow, wave_speed=self._wave_speed)
