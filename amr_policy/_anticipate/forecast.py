"""How fast the features go, how long a mesh should last, and what it must cover meanwhile."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from amr_policy._anticipate.change import Change
from amr_policy._anticipate.drift import Drift
from amr_policy._estimate.errors import ErrorModel, rounded
from amr_policy._mesh.snapshot import MeshSnapshot

# These numbers were chosen on the tuning draws of the `loops` study.
# Elements all round a feature whose motion is not known yet, if a remesh costs 40: this many, and
# so many more for each unit of its `rate`, as a smooth feature is wider than a shock.
_MARGIN = 1.0, 0.7
_USED = 0.8, 0.9  # the share of it that they may cross before the first remesh; and travel
_WIDTH = 14.0  # of the fine band around a typical feature, in its elements
_STRETCHES = 1.4, 2.0, 2.8  # of a horizon or margin, for a budget with room to spare
_AMPLE = 0.3  # of a level: a budget that falls short of `max_depth` by less has such room
_TEMPER = 0.65, 0.9  # powers of the growth with a first coarsening, and with later ones
_SMEARING = 3.0
_DOUBT = 0.01  # a share that a policy can raise where no change is unexplained
_FASTEST = 3.0  # no feature is followed further than this many times the typical path


@dataclass(frozen=True)
class Features:
    """Where the error is, and how large the elements are there."""

    share: np.ndarray  # (n,) adds up to 1 over all ranks, or to 0
    size: float
    rate: float  # one refinement divides their squared error by 2^rate
    mesh: MeshSnapshot
    width: float  # across the features: less than `size` where elements are split by axis

    @classmethod
    def of(cls, model: ErrorModel, mesh: MeshSnapshot) -> "Features":
        """The size is that of the sharpest features, so it is not misled by an overrun mesh."""
        team, level = mesh.halo.team, np.log2(mesh.volume) / -mesh.dim
        narrowing, model = _narrowing(model, mesh), model.whole()
        finest = team.max(level.max(initial=-np.inf))
        sharp = model.error * model.decay ** (finest - level)  # if all were of the finest size
        terms = model.error, -model.error * np.log2(model.decay), sharp, sharp * level
        error, rate, total, moment = team.sum(np.sum(terms, axis=1))
        size = _settled(2 ** -(moment / total if total else finest))
        share, rate = model.error / (error or 1.0), _settled(rate / (error or 1.0))
        return cls(share, size, rate, mesh, size * narrowing)

    def mean(self, values: np.ndarray) -> float:
        """Over the features. Collective."""
        return _settled(self.mesh.halo.team.sum(np.sum(self.share * values)))


@dataclass(frozen=True)
class Heading:
    """The velocity that the features have in common at one time."""

    time: float
    velocity: np.ndarray
    coherence: float  # 1 if they all move alike, 0 if they go all ways

    @classmethod
    def of(cls, time: float, velocities: np.ndarray, features: Features) -> "Heading":
        """Collective."""
        rows = np.column_stack([velocities, np.square(velocities).sum(axis=1)])
        totals = rounded(features.mesh.halo.team.sum(np.einsum("e,ek->k", features.share, rows)))
        return cls(time, totals[:-1], float(np.square(totals[:-1]).sum() / (totals[-1] or 1.0)))

    def bend(self, earlier: "Heading | None", horizon: float) -> np.ndarray:
        """What accelerating as it has since `earlier` adds to the end of a straight path."""
        if earlier is None or not earlier.time < self.time:
            return np.zeros_like(self.velocity)
        elapsed = max(self.time - earlier.time, horizon / 2)  # a short past is not trusted far
        trust = (self.coherence * earlier.coherence) ** 2
        return 0.5 * trust * (self.velocity - earlier.velocity) / elapsed * horizon**2


class Corrections(NamedTuple):
    """(n,) factors."""

    weight: np.ndarray  # on the error: how it grows over the horizon, and how much of it lasts
    growth: np.ndarray  # on the logarithm of its growth with a first coarsening
    later_growth: np.ndarray  # and with further ones
    decay: np.ndarray  # on the logarithm of its decay
    spreading: np.ndarray  # on the share that does not follow the motion that was read
    path: np.ndarray  # on how far the rest does
    reach: np.ndarray  # on how far that share goes
    extent: np.ndarray  # on the horizon or the margin, in the mean over the features


@dataclass(frozen=True)
class Foresight:
    """A forecast before its corrections, for training to hold against what followed."""

    start: float
    horizon: float
    mesh: MeshSnapshot
    model: ErrorModel
    drift: Drift
    motion: np.ndarray  # what the corrections are made from


def _settled(value: float) -> float:
    """So that no choice depends on the order of a sum."""
    return float(rounded(np.array([value], np.float64))[0])


def _narrowing(model: ErrorModel, mesh: MeshSnapshot) -> float:
    """The length of the axes that have the error, over their elements' size. Collective."""
    if not model.by_axis:
        return 1.0
    lengths = -np.log(np.linalg.norm(mesh.frames.inverse[: mesh.count], axis=2)).T
    moment = np.sum(model.error * (lengths - lengths.mean(axis=0)))
    moment, error = mesh.halo.team.sum(np.array([moment, model.error.sum()]))
    return _settled(min(math.exp(moment / (error or 1.0)), 1.0))


def best_horizon(crossing: float, step: float, remesh_cost: float) -> float:
    """Features move by one element in the time `crossing`.

    A mesh for the time T has (1 + T / (_WIDTH crossing)) times the elements of a band alone, and
    its steps cost (1 + remesh_cost step / T) times what they would without remeshing. The product
    is least at the geometric mean of the two times. Less than half an element is not worth it.
    """
    return max(crossing / 2, step, math.sqrt(_WIDTH * min(crossing, 1e300) * remesh_cost * step))


def while_growing(change: Change, span: float) -> float:
    """How long a tolerance can be left unchecked: until the field is 1.4 times as steep."""
    return _settled(0.34 * span / change.growth) if change.growth > 1e-12 else math.inf


def drift(
    change: Change, factor: float, path: float, bend: np.ndarray, importance: np.ndarray
) -> Drift:
    """Over `factor` times the time of the change, in which a typical feature goes `path`."""
    length = np.linalg.norm(change.displacement, axis=1) * factor
    shortened = np.minimum(1, _FASTEST * path / (length + 1e-300))
    displacement = change.displacement * (factor * shortened)[:, None] + bend
    reach = np.minimum(change.reach * factor, _FASTEST * path)
    # Every scheme leaves a little unexplained, and spreading that would only waste elements.
    spreading = change.unexplained**2
    spreading[spreading < 1e-3] = 0
    return Drift(rounded(displacement), rounded(spreading), rounded(reach), importance)


def corrected(carrier: Drift, learned: Corrections) -> Drift:
    spreading = np.minimum((carrier.spreading + _DOUBT) * learned.spreading**2 - _DOUBT, 1)
    spreading[spreading < 1e-3] = 0
    columns = carrier.displacement * learned.path[:, None], spreading, carrier.reach * learned.reach
    displacement, spreading, reach = map(rounded, columns)
    return Drift(displacement, spreading, reach, carrier.importance)


def extension(features: Features, learned: Corrections | None) -> float:
    """The factor on a horizon or a margin. Collective."""
    return 1.0 if learned is None else math.exp(features.mean(np.log(learned.extent)) / 2)


def margin(features: Features, remesh_cost: float) -> float:
    """How far a mesh reaches beyond features whose motion is not known yet."""
    elements = _MARGIN[0] + _MARGIN[1] * min(features.rate, 6)
    return max(elements * (remesh_cost / 40) ** 0.25, 1.5) * features.width


def margin_lasts(margin: float, speed: float, full_speed: float) -> float:
    pace = max(speed / _USED[0], full_speed / _USED[1])
    return margin / pace if pace else math.inf


def lasting(model: ErrorModel, change: Change | None, learned: Corrections | None) -> ErrorModel:
    """The errors as a budget should weigh them in a time loop.

    A shock that is coarsened steepens again, but a contact stays smeared, looks smoother for it,
    and would be coarsened further. Smearing is change that no motion explains, so that counts
    more. And carried over several levels, the predicted growth favours a feature's faint tails.
    """
    error = model.error * (1.0 if change is None else 1 + _SMEARING * change.unexplained)
    powers: list[Any] = [1.0, _TEMPER[0], 1.0, _TEMPER[1]]
    if learned is not None:
        error = error * learned.weight
        changes = learned.decay, learned.growth, learned.decay, learned.later_growth
        powers = [power * factor for power, factor in zip(powers, changes, strict=True)]
    factors = [factor**power for factor, power in zip(model.factors(), powers, strict=True)]
    return model.with_factors(error, factors).mapped(rounded)


def stretches(remesh_cost: float, directed: bool) -> list[float]:
    """Those worth trying. A `directed` forecast gets wrong with time, and a margin does not."""
    return [
        factor for factor in _STRETCHES if factor <= 1 + remesh_cost / (100 if directed else 20)
    ]


def is_ample(error: float, least_error: float, features: Features, remesh_cost: float) -> bool:
    """Whether a budget's squared error is near the least that `max_depth` allows.

    The cheaper a remesh, the less error it is worth to put one off.
    """
    return error < least_error * 2 ** (_AMPLE * features.rate * min(math.sqrt(remesh_cost / 40), 1))
