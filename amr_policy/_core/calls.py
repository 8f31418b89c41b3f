"""`score`, `mark`, `adapt` and `Apply`: the calls that are told the motion, if there is one."""

from dataclasses import replace
from typing import Any

import numpy as np

from amr_policy._anticipate.motion import Motion
from amr_policy._core.driver import Progress
from amr_policy._core.elements import Elements
from amr_policy._core.observe import STILL, Ahead, begin, observe
from amr_policy._core.predict import Prediction, for_splits, moving, predict
from amr_policy._core.remesh import refine_once, remesh
from amr_policy._core.result import AdaptResult, result_of
from amr_policy._core.setting import Core, need_errors
from amr_policy._core.state import State
from amr_policy._options import whole
from amr_policy._plan.marking import top_k


def score(core: Core, ahead: Ahead) -> np.ndarray:
    model = _predicted(core, *begin(core, "score", ahead)).errors.whole()
    return model.gain * model.unit


def errors(core: Core) -> np.ndarray:
    need_errors(core.estimator, "errors()", "use score()")
    model = _predicted(core, *begin(core, "errors", STILL)).errors.whole()
    return (model.error * model.unit) ** (1 / core.options.power)


def mark(core: Core, k: Any, ahead: Ahead) -> np.ndarray:
    elements, motion = begin(core, "mark", ahead)
    with core.team.together():
        k = whole("k", k, 0)
    core.team.agree(k=k)
    scores = for_splits(core, elements, _predicted(core, elements, motion), k).errors.whole().gain
    with core.clock.stage("marking"):
        return best_marks(core, elements, scores, k)


def best_marks(core: Core, elements: Elements, scores: np.ndarray, k: int) -> np.ndarray:
    """The top k, with those below `min_depth` first, and none at `max_depth`.

    Depths can be costly, so only candidates for the top k are asked for theirs.
    """
    scores, wanted = scores.copy(), k
    if elements.owed is not None:
        scores[elements.owed.any(axis=0)] = np.inf
    while core.options.max_depth is not None:
        candidates = top_k(scores, wanted)
        too_deep = ~elements.splittable(candidates)
        scores[candidates[too_deep]] = -np.inf
        if len(candidates) < wanted or np.count_nonzero(~too_deep) >= k:
            break
        wanted *= 4
    return top_k(scores, k, core.team)


def adapt(core: Core, state: State, ahead: Ahead) -> tuple[AdaptResult, State]:
    elements, motion = begin(core, "adapt", ahead)
    fully = core.options.remeshes_fully
    snapshot = observe(core, paths=motion is not None, deep=fully)
    now = predict(core, snapshot, elements, deep=fully)
    error = now.total(core.team)
    progress = Progress(elements, moving(core, now, snapshot.mesh, motion))
    if fully and core.options.max_order is not None:
        from amr_policy._core.hp import remesh_with_orders

        progress, state = remesh_with_orders(core, state, progress, snapshot)
    elif fully:
        progress, state = remesh(core, state, progress, snapshot, motion)
    else:
        del snapshot  # it is large
        progress = refine_once(core, progress, core.options.how_many(elements.total), tracked=True)
    return result_of(core, progress, error), state


def apply(core: Core, state: State) -> tuple[AdaptResult, State]:
    """Refine the mesh alone, once. With the tolerance met, only what `min_depth` asks for."""
    elements, tolerance = begin(core, "Apply", STILL)[0], core.options.tolerance
    prediction, k = _predicted(core, elements, None), core.options.how_many(elements.total)
    error = prediction.total(core.team)
    if tolerance and error <= tolerance**core.options.power:
        owing = 0 if elements.owed is None else np.count_nonzero(elements.owed.any(axis=0))
        k = min(k, int(core.team.sum(owing)))
    progress = refine_once(core, Progress(elements, prediction), k, tracked=False)
    result = result_of(core, progress, error, updated=False)
    return result, replace(state, applied=bool(result))


def _predicted(core: Core, elements: Elements, motion: Motion | None) -> Prediction:
    snapshot = observe(core, paths=motion is not None, deep=False)
    return moving(core, predict(core, snapshot, elements, deep=False), snapshot.mesh, motion)
