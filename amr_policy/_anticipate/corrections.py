"""What a policy changes in the forecast of `step`: COUNT numbers in, OUTPUTS out, per element.

Every output is the logarithm of a factor, so zeros leave the forecast as it is.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from amr_policy._anticipate.change import Change
from amr_policy._anticipate.forecast import Corrections, Focus
from amr_policy._estimate.errors import ErrorModel, rounded
from amr_policy._mesh.function import CHUNK
from amr_policy._mesh.observed import Snapshot
from amr_policy._mesh.reference import BOXES

COUNT, EARLIER_COUNT = 18, 9  # a policy of format 2 takes only the first of them
(
    COARSENESS,  # levels above the finest features
    SHARPNESS,  # its error if it were that fine, over that of a typical feature
    HIGH_ORDER,
    CONTINUOUS,
    SYSTEM,  # there are several components or fields
    UNDIRECTED,  # the motion is not known yet
    UNEXPLAINED,  # the share of its change that no motion explains
    HIGH_ORDER_COARSENESS,  # the products of two of the above
    HIGH_ORDER_SHARPNESS,
    SOLID,  # the mesh has three dimensions
    SIMPLEX,
    HORIZON,  # the logarithm of how many elements the features cross on one mesh
    ENDING,  # the squared share of the time to the run's end that this mesh is for
    TURNING,  # how much the features' common velocity has changed since the last remesh
    SLOWNESS,  # against a typical feature: contacts and wakes are slow, and shocks are fast
    BREADTH,  # its slope against its error, which is high where a front has been smeared
    EXPANSION,  # that is still to come before the run's end; see `Expansion.to_come`
    OPENING,  # it is the mesh of `fit`, and the run's end is known
) = range(COUNT)
_LIMIT = 2.0  # on an output
OUTPUTS, EARLIER_OUTPUTS = len(Corrections._fields), 8


class Course(NamedTuple):
    """What all elements have in common."""

    directed: bool  # whether the motion is known
    crossed: float  # the horizon in elements, over that of a typical explicit solver
    ending: float = 0.0
    turning: float = 0.0  # as a share of the speed
    expansion: float = 0.0
    opening: bool = False


class Advice(NamedTuple):
    """The corrections, with those that hold for the whole mesh. The defaults change nothing."""

    motion: np.ndarray | None = None  # what they were made from
    each: Corrections | None = None
    extent: float = 1.0
    tilt: float = 0.0  # see `Ray`
    share: float = 1.0  # of the budget
    endurance: float = 1.0

    @classmethod
    def of(cls, motion: np.ndarray, learned: Corrections, focus: Focus) -> "Advice":
        """Collective."""
        common = learned.extent, learned.lateness, learned.budget, learned.endurance
        extent, late, share, endurance = (math.exp(focus.mean(np.log(each))) for each in common)
        # A weight common to all would change nothing but the error that is foreseen.
        learned = learned._replace(weight=learned.weight / (focus.mean(learned.weight) or 1.0))
        return cls(motion, learned, math.sqrt(extent), (late - 1) / (late + 1), share, endurance)


def observe_motion(
    snapshot: Snapshot,
    model: ErrorModel,
    focus: Focus,
    change: Change | None,
    course: Course,
    norm: str,
) -> np.ndarray:
    """(n, COUNT) float32, each of the order of one. Collective.

    `change` is None if the motion is not known yet, or if the user has given the velocity.
    """
    mesh, field = snapshot.mesh, snapshot.fields[0].function
    finer = np.log2(mesh.volume) / mesh.dim - np.log2(focus.size)  # levels, to the finest
    sharpness = np.log2(model.error * model.decay ** np.maximum(finer, 0) + 1e-300)
    sharpness -= focus.mean(sharpness)
    columns = np.zeros((COUNT, mesh.count))
    columns[COARSENESS] = np.clip(finer, 0, 3) - 0.5
    columns[SHARPNESS] = np.clip(sharpness, -24, 4) / 6
    columns[HIGH_ORDER] = 1.0 if field.order > 1 else -1.0
    columns[CONTINUOUS] = field.continuous - 0.15
    columns[SYSTEM] = (field.values.shape[1] > 1 or len(snapshot.fields) > 1) - 0.35
    columns[UNDIRECTED] = (not course.directed) - 0.3
    if change is not None:
        columns[UNEXPLAINED] = 3 * change.unexplained - 0.5
        pace = change.reach / (focus.mean(change.reach) or 1.0)
        columns[SLOWNESS] = -np.log2(np.clip(pace, 0.25, 2))
        slope = change.steepness * mesh.volume ** (1 + 2 * (norm == "l2") / mesh.dim)
        breadth = np.log2(slope + 1e-300) - np.log2(model.error + 1e-300)
        columns[BREADTH] = np.clip(breadth - focus.mean(breadth), -4, 8) / 4
    columns[HIGH_ORDER_COARSENESS:SOLID] = columns[HIGH_ORDER] * columns[[COARSENESS, SHARPNESS]]
    columns[SOLID] = mesh.dim == 3
    columns[SIMPLEX] = ~np.isin(mesh.codes[: mesh.count], BOXES) & (mesh.dim > 1)
    columns[HORIZON] = np.clip(np.log2(course.crossed + 1e-9), -2, 2) / 1.5
    columns[ENDING], columns[TURNING] = course.ending**2, min(3 * course.turning, 1.5)
    columns[EXPANSION], columns[OPENING] = min(course.expansion, 1.5), course.opening
    return rounded(columns).T.astype(np.float32, order="C")


def correct(
    network: Callable[[np.ndarray], np.ndarray], motion: np.ndarray, policy: str = "in training"
) -> Corrections:
    outputs = np.zeros((len(motion), OUTPUTS), np.float32)
    for first in range(0, len(motion), CHUNK):
        given = network(motion[first : first + CHUNK])
        outputs[first : first + CHUNK, : given.shape[1]] = given
    if not np.isfinite(outputs).all():
        raise ValueError(
            f"policy {policy} gave NaN or Inf in its forecast for a finite field: export it "
            "again, or use another policy"
        )
    factors = np.exp(np.clip(outputs.T, -_LIMIT, _LIMIT), dtype=float, order="C")
    return Corrections(*rounded(factors))
