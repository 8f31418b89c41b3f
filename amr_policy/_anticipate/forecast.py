"""How fast the features go, how long a mesh should last, and what it must cover meanwhile."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

import amr_policy._tuning as tuned
from amr_policy._anticipate.change import Change
from amr_policy._anticipate.drift import Drift
from amr_policy._estimate.errors import ErrorModel, rounded
from amr_policy._mesh.snapshot import MeshSnapshot


@dataclass(frozen=True)
class Focus:
    """Where the error is, at the features of the field, and how large the elements are there."""

    share: np.ndarray  # (n,) adds up to 1 over all ranks, or to 0
    sharp: np.ndarray  # the same, if all elements were of the finest size
    size: float
    rate: float  # one refinement divides their squared error by 2^rate
    mesh: MeshSnapshot
    width: float  # across the features: less than `size` where elements are split by axis

    @classmethod
    def of(cls, model: ErrorModel, mesh: MeshSnapshot) -> "Focus":
        """The size is that of the sharpest features, so it is not misled by an overrun mesh."""
        team, level = mesh.halo.team, np.log2(mesh.volume) / -mesh.dim
        narrowing, model = _narrowing(model, mesh), model.whole()
        finest = team.max(level.max(initial=-np.inf))
        sharp = model.error * model.decay ** (finest - level)  # if all were of the finest size
        terms = model.error, -model.error * np.log2(model.decay), sharp, sharp * level
        error, rate, total, moment = team.sum(np.sum(terms, axis=1))
        size = settled(2 ** -(moment / total if total else finest))
        share, rate = model.error / (error or 1.0), settled(rate / (error or 1.0))
        return cls(share, sharp / (total or 1.0), size, rate, mesh, size * narrowing)

    def mean(self, values: np.ndarray) -> float:
        """Over the features. Collective."""
        return settled(self.mesh.halo.team.sum(np.sum(self.share * values)))


@dataclass(frozen=True)
class Heading:
    """The velocity that the sharpest features have in common at one time.

    A good mesh gives their wakes as much error, but those do not tell how the features turn. Nor do
    the fine elements that they have left behind. So an element must count by both measures.
    """

    time: float
    velocity: np.ndarray
    coherence: float  # 1 if they all move alike, 0 if they go all ways

    @classmethod
    def of(cls, time: float, velocities: np.ndarray, focus: Focus) -> "Heading":
        """Collective."""
        rows = np.column_stack([velocities, np.square(velocities).sum(axis=1)])
        weight, team = focus.sharp * focus.share, focus.mesh.halo.team
        totals = team.sum(np.append(np.einsum("e,ek->k", weight, rows), weight.sum()))
        totals = rounded(totals[:-1] / (totals[-1] or 1.0))
        return cls(time, totals[:-1], float(np.square(totals[:-1]).sum() / (totals[-1] or 1.0)))

    def turn(self, earlier: "Heading | None") -> float:
        """The change of the velocity since then, over the features' speed."""
        if earlier is None:
            return 0.0
        change, own = np.square([self.velocity - earlier.velocity, self.velocity]).sum(axis=1)
        return math.sqrt(change * self.coherence / (own or 1.0))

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
    # Of the rest, only the mean over the features counts.
    extent: np.ndarray  # its root, on the horizon or the margin
    lateness: np.ndarray  # on the error at the end of the horizon, against that at its start
    budget: np.ndarray  # on the budget, which it can only lower
    endurance: np.ndarray  # on how far features may go on a margin


@dataclass(frozen=True)
class Forecast:
    """That of one remesh before its corrections, for training to hold against what followed."""

    start: float
    horizon: float
    mesh: MeshSnapshot
    model: ErrorModel
    drift: Drift
    motion: np.ndarray  # what the corrections are made from


def settled(value: float) -> float:
    """So that no choice depends on the order of a sum."""
    return float(rounded(np.array([value], np.float64))[0])


def _narrowing(model: ErrorModel, mesh: MeshSnapshot) -> float:
    """The length of the axes that have the error, over their elements' size. Collective."""
    if not model.by_axis:
        return 1.0
    lengths = -np.log(np.linalg.norm(mesh.frames.inverse[: mesh.count], axis=2)).T
    moment = np.sum(model.error * (lengths - lengths.mean(axis=0)))
    moment, error = mesh.halo.team.sum(np.array([moment, model.error.sum()]))
    return settled(min(math.exp(moment / (error or 1.0)), 1.0))


def best_horizon(crossing: float, step: float, remesh_cost: float) -> float:
    """Features move by one element in the time `crossing`.

    A mesh for the time T has (1 + T / (WIDTH crossing)) times the elements of a band alone, and
    its steps cost (1 + remesh_cost step / T) times what they would without remeshing. The product
    is least at the geometric mean of the two times. Less than half an element is not worth it.
    """
    return max(
        crossing / 2, step, math.sqrt(tuned.WIDTH * min(crossing, 1e300) * remesh_cost * step)
    )


def while_growing(change: Change, span: float) -> float:
    """How long a tolerance can be left unchecked: until the field is 1.4 times as steep."""
    return settled(tuned.STEEPENING * span / change.growth) if change.growth > 1e-12 else math.inf


def drift(
    change: Change, factor: float, path: float, bend: np.ndarray, importance: np.ndarray
) -> Drift:
    """Over `factor` times the time of the change, in which a typical feature goes `path`."""
    length = np.linalg.norm(change.displacement, axis=1) * factor
    shortened = np.minimum(1, tuned.FASTEST * path / (length + 1e-300))
    displacement = change.displacement * (factor * shortened)[:, None] + bend
    reach = np.minimum(change.reach * factor, tuned.FASTEST * path)
    spreading = change.unexplained**2
    spreading[spreading < tuned.LEAST_SPREADING] = 0
    return Drift(rounded(displacement), rounded(spreading), rounded(reach), importance)


def corrected(carrier: Drift, learned: Corrections) -> Drift:
    spreading = np.minimum(
        (carrier.spreading + tuned.DOUBT) * learned.spreading**2 - tuned.DOUBT, 1
    )
    spreading[spreading < tuned.LEAST_SPREADING] = 0
    columns = carrier.displacement * learned.path[:, None], spreading, carrier.reach * learned.reach
    displacement, spreading, reach = map(rounded, columns)
    return replace(carrier, displacement=displacement, spreading=spreading, reach=reach)


def margin(focus: Focus, remesh_cost: float) -> float:
    """How far a mesh reaches beyond features whose motion is not known yet."""
    elements = tuned.MARGIN[0] + tuned.MARGIN[1] * min(focus.rate, tuned.MARGIN_LIMITS[1])
    return (
        max(elements * (remesh_cost / tuned.USUAL_COST) ** 0.25, tuned.MARGIN_LIMITS[0])
        * focus.width
    )


def margin_lasts(margin: float, speed: float, full_speed: float) -> float:
    pace = max(speed / tuned.USED[0], full_speed / tuned.USED[1])
    return margin / pace if pace else math.inf


def lasting(model: ErrorModel, change: Change | None, learned: Corrections | None) -> ErrorModel:
    """The errors as a budget should weigh them in a time loop.

    A shock that is coarsened steepens again, but a contact stays smeared, looks smoother for it,
    and would be coarsened further. Smearing is change that no motion explains, so that counts
    more. And carried over several levels, the predicted growth favours a feature's faint tails.
    """
    error = model.error * (1.0 if change is None else 1 + tuned.SMEARING * change.unexplained)
    powers: list[Any] = [1.0, tuned.TEMPER[0], 1.0, tuned.TEMPER[1]]
    if learned is not None:
        error = error * learned.weight
        changes = learned.decay, learned.growth, learned.decay, learned.later_growth
        powers = [power * factor for power, factor in zip(powers, changes, strict=True)]
    factors = [factor**power for factor, power in zip(model.factors(), powers, strict=True)]
    return model.with_factors(error, factors).mapped(rounded)


def stretches(remesh_cost: float, directed: bool) -> list[float]:
    """Those worth trying. A `directed` forecast gets wrong with time, and a margin does not."""
    most = 1 + remesh_cost / tuned.STRETCH_COSTS[0 if directed else 1]
    return [factor for factor in tuned.STRETCHES if factor <= most]


def is_ample(error: float, least_error: float, focus: Focus, remesh_cost: float) -> bool:
    """Whether a budget's squared error is near the least that `max_depth` allows.

    The cheaper a remesh, the less error it is worth to put one off.
    """
    levels = tuned.AMPLE * min(math.sqrt(remesh_cost / tuned.USUAL_COST), 1)
    return error < least_error * 2 ** (levels * focus.rate)
