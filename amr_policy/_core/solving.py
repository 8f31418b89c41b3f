"""What a remesh does for a field that stands still and is solved for anew. All is collective."""

from dataclasses import fields, replace

import numpy as np

from amr_policy._core import kinds
from amr_policy._core.driver import Progress, drive
from amr_policy._core.elements import Elements
from amr_policy._core.setting import Core
from amr_policy._estimate.errors import ErrorModel
from amr_policy._estimate.merging import corrected, galerkin_excess, merge_losses
from amr_policy._mesh.function import Observed
from amr_policy._mesh.observed import Snapshot
from amr_policy._plan.balance import Goal
from amr_policy._plan.moves import Moves
from amr_policy._plan.trust import safe_price


def with_measured_losses(core: Core, progress: Progress, snapshot: Snapshot) -> Progress:
    """For H1 fields. Others are often stepped explicitly, and take long to fill new elements."""
    elements, prediction, ranges = progress.elements, progress.prediction, snapshot.ranges
    functions = [each.function for each in snapshot.fields + snapshot.adjoints]
    if not all(each.continuous and not each.reduced and each.orders is None for each in functions):
        return progress

    def measured(model: ErrorModel, observed: list[Observed]) -> ErrorModel:
        families, spans = elements.families, [1.0] if ranges is None else ranges
        norm = core.options.norm
        losses = np.zeros(elements.count)
        for each, span in zip(observed, spans, strict=True):
            factor = galerkin_excess(each.function.order, norm) / span**2
            losses += factor * merge_losses(snapshot.mesh, each.function, families, norm)
        return corrected(model, elements.mergeable(model)[0].loss, losses, families)

    prediction = replace(prediction, present=measured(prediction.present, snapshot.fields))
    if prediction.adjoint is not None and ranges is None:  # a list's is no field's own error
        prediction = replace(prediction, adjoint=measured(prediction.adjoint, snapshot.adjoints))
    return replace(progress, prediction=prediction)


def refine_for_good(core: Core, progress: Progress, goal: Goal) -> Progress:
    """Where no split can be taken back, make only the safe ones, and leave the rest to later."""
    elements = progress.elements
    ways, whole = (
        elements.ways(progress.prediction.errors),
        replace(goal, budget=elements.budget[0]),
    )
    least = safe_price(ways, kinds.totals(elements, ways), whole, core.team)

    def safe(elements: Elements, model: ErrorModel, goal: Goal) -> kinds.Table:
        moves, now = kinds.offers(elements, model, goal)
        kept = moves.price >= least
        return Moves(*(getattr(moves, column.name)[kept] for column in fields(moves))), now

    done = drive(core, progress, goal, safe)
    if done.refined == progress.refined:  # then the reason must come from the whole table
        return drive(core, progress, goal)
    ran_out = least > 0 and done.reason in ("resolved", "max_depth")
    return replace(done, reason="growth") if ran_out else done
