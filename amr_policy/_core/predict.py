"""Predict: each element's error now and over the horizon, on this mesh and on those that follow.

The estimator looks at the field once in a call, because a field that was only interpolated tells
nothing new. Its predictions follow the elements through every pass of MFEM.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from amr_policy._anticipate.flow import fit_flow
from amr_policy._anticipate.motion import Motion
from amr_policy._anticipate.transport import Carrier, sweep
from amr_policy._core.elements import Elements
from amr_policy._core.observe import observe_mesh
from amr_policy._core.setting import Core
from amr_policy._estimate.adjoint import alignment, as_it_stands, paired, product
from amr_policy._estimate.combining import estimate, summed
from amr_policy._estimate.errors import ErrorModel, Prospects
from amr_policy._estimate.protocol import Request
from amr_policy._mesh.families import Merge
from amr_policy._mesh.observed import Snapshot
from amr_policy._mesh.snapshot import MeshSnapshot
from amr_policy._plan.cancelling import favour
from amr_policy._support.heap import return_free_memory
from amr_policy._support.team import Team


@dataclass(frozen=True)
class Prediction:
    present: ErrorModel
    resolution: np.ndarray  # the L2 error of each field and then each adjoint, over all ranks
    best_decay: float  # the share of the error that one refinement leaves of a smooth field's
    # These two belong to the place, so they come after the motion.
    weight: np.ndarray | None
    adjoint: ErrorModel | None
    carrier: Carrier | None = None  # the motion over the horizon
    ahead: ErrorModel | None = None  # over the horizon; None until it is swept over this mesh
    sign: np.ndarray | None = None  # of each element's part of an output; see `Alignment`
    cancelling: ErrorModel | None = None  # stands in for `errors`; see `for_splits`
    prospects: Prospects | None = None  # with max_order

    @property
    def unit(self) -> float:
        """Of the `errors`."""
        unit = self.present.unit
        return unit if self.adjoint is None else unit**0.5 * self.adjoint.unit**0.5

    @cached_property
    def errors(self) -> ErrorModel:
        """Those that count, which add up: the field's squared, or else the output's."""
        if self.cancelling is not None:
            return self.cancelling
        model, weight = self.ahead or self.present, self.weight
        if self.adjoint is not None:
            model = product(model, self.adjoint)
        model = model if weight is None else model.mapped(lambda column: column * weight)
        return model if self.prospects is None else replace(model, prospects=self.prospects)

    def total(self, team: Team) -> float:
        """Their sum over the whole mesh. Collective."""
        return float(team.sum(self.errors.error.sum()) * self.unit)

    def split(
        self, parent: np.ndarray, share: np.ndarray, levels: np.ndarray, passes: int
    ) -> "Prediction":
        """For the children, after so many earlier `passes`. See `Elements.split`."""
        present = self.present.taken(parent).resized(share, levels)
        # Siblings inherit equal gains. Their order decides, which no partition changes.
        index = np.arange(len(parent))
        eldest = np.maximum.accumulate(np.where(np.diff(parent, prepend=-1) != 0, index, 0))
        present.gain[:] *= 1 - (index - eldest) * (1e-6 / 9**passes)
        return replace(
            self,
            present=present,
            weight=None if self.weight is None else self.weight[parent],
            adjoint=self.adjoint and self.adjoint.taken(parent).resized(share, levels),
            carrier=self.carrier and self.carrier.moved(lambda rows: rows[parent]),
            ahead=None,
            sign=None,
            cancelling=None,
            prospects=self.prospects and self.prospects.taken(parent, share < 1),
        )

    def merged(self, merge: Merge, levels: np.ndarray) -> "Prediction":
        """For the parents. Collective."""

        def carried(model: ErrorModel) -> ErrorModel:
            means = merge.mean(np.array(model.columns()).T).T
            return ErrorModel.of(means, model.unit).resized(merge.children, levels)

        return replace(
            self,
            present=carried(self.present),
            weight=None if self.weight is None else merge.mean(self.weight),
            adjoint=self.adjoint and carried(self.adjoint),
            carrier=self.carrier and self.carrier.moved(merge.mean),
            ahead=self.ahead and carried(self.ahead),
            prospects=self.prospects and self.prospects.taken(merge.origin, merge.children > 1),
        )

    def reordered(self, change: np.ndarray, spent: np.ndarray) -> "Prediction":
        """For elements whose orders have changed by so much. The `spent` get no further dofs."""
        assert self.prospects is not None
        best, every = self.prospects.best, np.arange(len(change))
        factor = best[every, 1 + np.sign(change)] / best[:, 1]
        present = self.present.mapped(lambda column: column * factor)
        return replace(self, present=present, prospects=self.prospects.taken(every, spent))


def predict(
    core: Core, snapshot: Snapshot, elements: Elements, deep: bool, adjoint_solved: bool = True
) -> Prediction:
    """For the present. Unless `deep`, it may omit what only a whole remesh needs. Collective."""
    options, team, mesh = core.options, core.team, snapshot.mesh
    later = deep or mesh.across is not None
    request = Request(options.norm, options.threads, core.clock, elements.by_axis, later)
    request = replace(request, max_order=options.max_order)
    fields = [estimate(core.estimator, snapshot, each, request) for each in snapshot.fields]
    models, ranges = [each.model for each in fields], snapshot.ranges
    present = models[0] if ranges is None else summed(models, ranges**-2, team)
    rate: float = max(each.rate for each in fields)
    resolution, adjoints, aligned = [each.resolution for each in fields], [], None
    if snapshot.adjoints and adjoint_solved:
        solved = [estimate(core.estimator, snapshot, each, request) for each in snapshot.adjoints]
        adjoints, rate = [each.model for each in solved], (rate + max(e.rate for e in solved)) / 2
        resolution += [each.resolution for each in solved]
        aligned = alignment(snapshot, fields, solved, request)
    elif snapshot.adjoints:
        adjoints = [as_it_stands(z.function, mesh.volume, present) for z in snapshot.adjoints]
        resolution, rate = resolution + [0.0] * len(adjoints), rate / 2
    adjoint = adjoints[0] if adjoints else None
    if adjoints and ranges is not None:
        adjoint = paired(models, adjoints, present, ranges, team)
    if mesh.across is not None:
        return_free_memory(mesh.count)
    errors = np.sqrt(team.sum(np.array(resolution))) if deep else np.empty(0)
    weight = elements.weight
    if aligned is not None:
        weight = aligned.share if weight is None else weight * aligned.share
    sign = None if aligned is None or deep else aligned.sign
    prospects = _prospects(snapshot, models, adjoints) if options.max_order else None
    return Prediction(present, errors, 2.0**-rate, weight, adjoint, sign=sign, prospects=prospects)


def for_splits(core: Core, elements: Elements, prediction: Prediction, k: int) -> Prediction:
    """With the gains by which to choose k splits, so that an output's parts cancel. Collective."""
    if prediction.sign is None or prediction.carrier is not None or k == 0:
        return prediction
    model = prediction.errors
    gain = model.gain if core.options.max_depth is None else model.gain * elements.splittable()
    factor = favour(model.error, gain, prediction.sign, k, core.team)
    return replace(prediction, cancelling=replace(model, gain=model.gain * factor))


def _prospects(
    snapshot: Snapshot, models: list[ErrorModel], adjoints: list[ErrorModel]
) -> Prospects:
    """On each element, those of the field with most error, or of its adjoint if they are better."""
    several, orders = [], np.asarray(snapshot.fields[0].function.orders)
    for number, model in enumerate(models):
        own, other = model.prospects, adjoints[number].prospects if adjoints else None
        assert own is not None
        if other and np.array_equal(orders, np.asarray(snapshot.adjoints[number].function.orders)):
            own = Prospects.leading([own, other], [own.price.max(axis=1), other.price.max(axis=1)])
        several.append(own)
    if snapshot.ranges is None:
        return several[0]
    pairs = zip(models, snapshot.ranges, strict=True)
    return Prospects.leading(several, [m.whole().error * m.unit / span**2 for m, span in pairs])


def moving(core: Core, now: Prediction, mesh: MeshSnapshot, motion: Motion | None) -> Prediction:
    """Over the horizon of a motion that the user has given. Collective."""
    if motion is None:
        return now
    with core.clock.stage("transport"):
        return swept(core, replace(now, carrier=fit_flow(mesh, motion)), mesh)


def swept(core: Core, prediction: Prediction, mesh: MeshSnapshot | None = None) -> Prediction:
    """With the errors carried over the host's mesh, if they have not been yet. Collective."""
    if prediction.carrier is None or prediction.ahead is not None:
        return prediction
    mesh = mesh or observe_mesh(core, paths=True)
    with core.clock.stage("transport"):
        ahead = sweep(prediction.present, mesh, prediction.carrier, core.options.threads)
    return replace(prediction, ahead=ahead)
