"""One error for each element, from all the observed fields."""

from dataclasses import dataclass, replace

import numpy as np

from amr_policy._estimate.errors import ErrorModel, rounded
from amr_policy._estimate.protocol import Estimator, Request
from amr_policy._mesh.function import Observed
from amr_policy._mesh.snapshot import MeshSnapshot, Snapshot
from amr_policy._support.team import Team

_FLAT = 1e-6  # the least range, over the magnitude: a constant's noise must not count as a feature


@dataclass(frozen=True)
class Look:
    """What the core sees at the start of a call."""

    mesh: MeshSnapshot
    fields: list[Observed]
    ranges: np.ndarray | None  # if each field counts relative to its own
    depths: np.ndarray | None  # if the estimator needs them


@dataclass(frozen=True)
class Estimate:
    model: ErrorModel
    resolution: np.ndarray  # each field's own L2 error
    rate: int  # at best, one refinement divides the squared error by 2^rate


def ranges(fields: list[Observed], team: Team) -> np.ndarray:
    """The diagonal of the box that each field's values span; 1 for zero. Collective."""
    spans = []
    for field in fields:
        values = field.function.values
        ends = values.max(axis=0, initial=-np.inf), -values.min(axis=0, initial=np.inf)
        high, negated_low = box = team.max(np.array(ends))
        spans.append(max(float(np.linalg.norm(high + negated_low)), _FLAT * np.abs(box).max()))
    return np.array([span if span > 1e-140 else 1.0 for span in spans])


def estimate_all(estimator: Estimator, look: Look, request: Request, resolve: bool) -> Estimate:
    """Squared errors add up. `resolution` is worked out only with `resolve`. Collective."""
    mesh, models, totals, rate = look.mesh, [], [], 2
    for field in look.fields:
        own, function = request, field.function
        if request.norm == "h1" and field.derivative is not None:
            own, function = replace(request, norm="l2"), field.derivative
        models.append(model := estimator.estimate(Snapshot(mesh, function, look.depths), own))
        rate = max(rate, 2 * (function.order + (own.norm == "l2")))
        if resolve:  # from a derivative's error only roughly, as for a wave an element long
            length = mesh.volume ** (1 / mesh.dim) / (2 * np.pi) if request.norm == "h1" else 1.0
            totals.append((model.error * length**2).sum() * model.unit)
    resolution = np.sqrt(mesh.halo.team.sum(np.array(totals))) if resolve else np.empty(0)
    if look.ranges is None:
        return Estimate(models[0], resolution, rate)
    units = np.array([model.unit for model in models]) / look.ranges**2
    shares = units / units.max()
    total = sum(share * np.array(m.columns()) for share, m in zip(shares, models, strict=True))
    error, gain, loss = rounded(np.asarray(total))
    return Estimate(ErrorModel(error, gain, loss, float(units.max())), resolution, rate)
