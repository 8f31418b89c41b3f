"""What a policy changes in the forecast of `step`: COUNT numbers in, OUTPUTS out, per element.

Every output is the logarithm of a factor, so zeros leave the forecast as it is.
"""

from collections.abc import Callable

import numpy as np

from amr_policy._anticipate.change import Change
from amr_policy._anticipate.forecast import Corrections, Features
from amr_policy._estimate.combining import Look
from amr_policy._estimate.errors import ErrorModel, rounded

COUNT = 15
(
    DECAY,  # this and the next: how fast the element's error changes with its size
    GROWTH,
    COARSENESS,  # levels above the finest features
    SHARPNESS,  # its error if it were that fine, over that of a typical feature
    RATE,  # like DECAY, of the features as a whole
    HIGH_ORDER,
    CONTINUOUS,
    SYSTEM,  # there are several components or fields
    UNDIRECTED,  # the motion is not known yet
    TRAVEL,
    UNEXPLAINED,
    SPEED,  # this and the next over that of a typical feature
    REACH,
    HIGH_ORDER_COARSENESS,  # the products of two of the above
    HIGH_ORDER_SHARPNESS,
) = range(COUNT)
_LIMIT = 2.0  # on an output


OUTPUTS = len(Corrections._fields)


def observe_motion(
    look: Look,
    model: ErrorModel,
    features: Features,
    change: Change | None,
    travel: float | None,
) -> np.ndarray:
    """(n, COUNT) float32, each of the order of one. Collective.

    `travel` is how many elements the features cross in the time that a remesh costs, or None if
    their motion is not known yet. `change` is None too if the user has given the velocity.
    """
    mesh, field = look.mesh, look.fields[0].function
    finer = np.log2(mesh.volume) / mesh.dim - np.log2(features.size)  # levels, to the finest
    decay, growth = model.decay, model.growth
    sharpness = np.log2(model.error * decay ** np.maximum(finer, 0) + 1e-300)
    sharpness -= features.mean(sharpness)
    columns = np.zeros((COUNT, mesh.count))
    columns[DECAY] = np.log2(decay) / 2 + 1.5
    columns[GROWTH] = np.log2(growth) / 2 - 2
    columns[COARSENESS] = np.clip(finer, 0, 3) - 0.5
    columns[SHARPNESS] = np.clip(sharpness, -24, 4) / 6
    columns[RATE] = (min(features.rate, 6) - 3) / 1.5
    columns[HIGH_ORDER] = 1.0 if field.order > 1 else -1.0
    columns[CONTINUOUS] = field.continuous - 0.15
    columns[SYSTEM] = (field.values.shape[1] > 1 or len(look.fields) > 1) - 0.35
    columns[UNDIRECTED] = (travel is None) - 0.3
    if travel is not None:
        columns[TRAVEL] = np.clip(np.log2(travel / 5 + 1e-30) / 2, -2, 2)
    if change is not None:
        length = np.linalg.norm(change.displacement, axis=1)
        typical = features.mean(change.reach) + 1e-300
        columns[UNEXPLAINED] = 3 * change.unexplained - 0.5
        columns[SPEED] = np.minimum(length / typical, 3) - 1
        columns[REACH] = np.minimum(change.reach / typical, 3) - 1
    columns[HIGH_ORDER_COARSENESS:] = columns[HIGH_ORDER] * columns[[COARSENESS, SHARPNESS]]
    return rounded(columns).T.astype(np.float32, order="C")


def correct(network: Callable[[np.ndarray], np.ndarray], motion: np.ndarray) -> Corrections:
    outputs = network(motion) if len(motion) else np.empty((0, OUTPUTS))
    factors = np.exp(np.clip(np.nan_to_num(outputs.T), -_LIMIT, _LIMIT), dtype=float, order="C")
    return Corrections(*rounded(factors))
