"""A reward for every element: solve again on a copy with all elements split, and compare."""

import numpy as np

from amr_policy._workshop import (
    ELEMENTS,
    LATER,
    MeshField,
    observe_elements,
    read_field,
    take_snapshot,
)
from amr_policy.training.default import episodes
from amr_policy.training.default.levels import later_levels
from amr_policy.training.default.measure import Exact, projection_errors, squared_errors
from amr_policy.training.default.network import Network
from amr_policy.training.problem import Problem

# A sample is a row of the features, then exp(output) as it should be (NaN where unknown), then
# for each norm the element's scale over the mesh's mean error, which says how much it matters.
# The targets of the later levels and the element's kind follow.
TARGETS = slice(ELEMENTS.inputs, ELEMENTS.inputs + ELEMENTS.outputs)
IMPORTANCE = slice(TARGETS.stop, TARGETS.stop + 2)
LATER_TARGETS = slice(IMPORTANCE.stop, IMPORTANCE.stop + LATER)
KIND = slice(LATER_TARGETS.stop, LATER_TARGETS.stop + 3)
WIDTH = KIND.stop

_PER_MESH = 220, 50  # samples kept from the episode's mesh, and from its refined copy
_WITH_LEVELS = {1: 40, 2: 40, 3: 8}  # of the first, by dimension


def label_episode(problem: Problem, network: Network, rng: np.random.Generator) -> np.ndarray:
    """(samples, WIDTH) float32, from an episode that `network` plays with much noise."""
    controller = episodes.controller_for(problem, episodes.explorer(network, 1.0, rng))
    samples = []
    for step in range(problem.steps + 1):
        if step:
            episodes.adapt(controller, problem)
        samples += _solve_and_label(problem, step, rng)
    return np.concatenate(samples)


def widened(samples: np.ndarray) -> np.ndarray:
    """A run of format 1 kept neither later levels nor kinds, and its network needs neither."""
    if samples.shape[1] == WIDTH:
        return samples
    rest = np.tile(np.array([np.nan] * LATER + [0, 0, 0], np.float32), (len(samples), 1))
    return np.hstack([samples, rest])


def _solve_and_label(problem: Problem, step: int, rng: np.random.Generator) -> list[np.ndarray]:
    field = problem.field
    fine, coarse, parent = episodes.solved_and_refined(problem, step)
    own = take_snapshot(field)
    exact = episodes.exact_at(problem, step) if episodes.has_exact(problem) else None
    levels = getattr(problem, "finer_levels", 0)

    def per_parent(errors: np.ndarray) -> np.ndarray:
        return np.stack([np.bincount(parent, column) for column in errors.T], axis=1)

    unknown = np.full((own.mesh.count, 2), np.nan)
    if exact and problem.horizon is not None and not own.field.reduced:
        # Most of a transported solution's error was made elsewhere and earlier. What an element's
        # size decides is how well it can hold the true solution now.
        refined = take_snapshot(fine)
        error = projection_errors(own.mesh, own.field, exact)
        gain = error - per_parent(projection_errors(refined.mesh, refined.field, exact))
        return [_samples(own, [error, gain, unknown], _PER_MESH[0], rng, exact, levels, True)]

    problem.solve(fine, step)
    wholes = episodes.whole_field(coarse), episodes.whole_field(fine)
    refined, pair = take_snapshot(fine), [read_field(whole) for whole in wholes]
    order, continuous = own.field.order, own.field.continuous
    derivatives = order > 0 and not own.field.reduced and (continuous or rng.random() < 0.4)
    if exact:
        before, after = squared_errors(refined.mesh, pair, exact, derivatives)
        loss = before - after
    else:  # the paper's surrogate: how much refining changes the solution
        loss = squared_errors(refined.mesh, pair[:1], pair[1], derivatives)[0]
        before = after = np.full_like(loss, np.nan)
    labels = [per_parent(before), per_parent(loss), unknown]
    return [
        _samples(own, labels, _PER_MESH[0], rng, exact, levels),
        _samples(refined, [after, np.full_like(loss, np.nan), loss], _PER_MESH[1], rng),
    ]


def interesting(scale: np.ndarray, most: int, rng: np.random.Generator) -> np.ndarray:
    """Elements that decisions turn on, but by what is seen: the labels stay unbiased."""
    rough = np.flatnonzero(scale > 0)
    if len(rough) == 0:
        return rough
    interest = np.minimum(scale[rough] / np.quantile(scale[rough], 0.85), 1) ** 0.3 + 0.03
    return rough[np.argsort(rng.exponential(size=len(rough)) / interest)[:most]]


def _samples(
    snapshot: MeshField,
    columns: list[np.ndarray],
    most: int,
    rng: np.random.Generator,
    exact: Exact | None = None,
    levels: int = 0,
    projected: bool = False,
) -> np.ndarray:
    """From (elements, 2) squared errors, gains and losses in the two norms.

    `exact` resolves so many finer `levels`. If the errors are `projected`, it gives losses too.
    """
    mesh, (features, kinds, scale) = snapshot.mesh, observe_elements(snapshot)
    kept = interesting(scale[:, 0] * (scale[:, 1] > 0), most, rng)
    if len(kept) == 0:
        return np.empty((0, WIDTH), np.float32)
    labels = np.maximum(np.stack(columns, axis=2), 0)  # (elements, norm, output)
    typical = np.fmax(labels[:, :, 0].mean(axis=0), labels[:, :, 1].mean(axis=0))
    typical = np.where(np.isnan(typical), labels[:, :, 2].mean(axis=0), typical)
    floor = 1e-6 * scale.mean(axis=0)  # a field that the space holds exactly has no error at all
    later = np.full((len(kept), LATER), np.nan)
    if exact and levels:
        some = kept[: _WITH_LEVELS[mesh.dim] * (1 + 2 * projected)]
        found = later_levels(mesh, some, snapshot.field.order, exact, rng)
        later[: len(some), int(levels < 2) :] = found[:, int(levels < 2) : LATER]
        if projected:
            labels[some, 0, 2] = found[:, 2]
    return np.hstack(
        [
            features[kept],
            np.minimum(labels[kept] / scale[kept, :, None], 1e9).reshape(len(kept), -1),
            np.nan_to_num(scale[kept] / np.fmax(typical, floor)),
            later,
            kinds[kept],
        ],
        dtype=np.float32,
    )
