"""A reward for every element: solve again on a copy with all elements split, and compare."""

import numpy as np

from amr_policy._estimate.features.observation import COUNT, OUTPUTS, observe
from amr_policy._hosts.pymfem import bindings as bind
from amr_policy._hosts.pymfem.reading import read_field, take_snapshot
from amr_policy._mesh.snapshot import Snapshot
from amr_policy.training.default import episodes
from amr_policy.training.default.measure import projection_errors, squared_errors
from amr_policy.training.default.network import FeatureNet
from amr_policy.training.problem import Problem

# A sample is a row of the features, then exp(output) as it should be (NaN where unknown), then
# for each norm the element's scale over the mesh's mean error, which says how much it matters.
TARGETS = slice(COUNT, COUNT + OUTPUTS)
IMPORTANCE = slice(COUNT + OUTPUTS, COUNT + OUTPUTS + 2)
WIDTH = IMPORTANCE.stop

_PER_MESH = 220, 50  # samples kept from the episode's mesh, and from its refined copy


def label_episode(problem: Problem, network: FeatureNet, rng: np.random.Generator) -> np.ndarray:
    """(samples, WIDTH) float32, from an episode that `network` plays with much noise."""
    controller = episodes.Explorer(network, 1.0, rng).controller(problem)
    samples = []
    for step in range(problem.steps + 1):
        if step:
            episodes.adapt(controller, problem)
        samples += _solve_and_label(problem, step, rng)
    return np.concatenate(samples)


def _solve_and_label(problem: Problem, step: int, rng: np.random.Generator) -> list[np.ndarray]:
    field = problem.field
    fine = episodes.copy_of(field)
    problem.solve(field, step)
    coarse = bind.library(field).GridFunction(fine.FESpace())  # the solution, on the refined copy
    coarse.Assign(field)
    parent = episodes.refine([fine, coarse], np.arange(field.FESpace().GetNE()))
    own, refined = take_snapshot(field), take_snapshot(fine)
    exact = episodes.exact_at(problem, step) if episodes.has_exact(problem) else None
    order = own.field.blocks[0].basis.order

    def per_parent(errors: np.ndarray) -> np.ndarray:
        return np.stack([np.bincount(parent, column) for column in errors.T], axis=1)

    unknown = np.full((own.mesh.count, 2), np.nan)
    if exact and problem.horizon is not None:
        # Most of a transported solution's error was made elsewhere and earlier. What an element's
        # size decides is how well it can hold the true solution now.
        error = projection_errors(own.mesh, own.field, exact)
        gain = error - per_parent(projection_errors(refined.mesh, refined.field, exact))
        return [_samples(own, error, gain, unknown, _PER_MESH[0], rng)]

    problem.solve(fine, step)
    refined = take_snapshot(fine)
    pair = [read_field(coarse), refined.field]
    derivatives = order > 0 and (own.field.continuous or rng.random() < 0.4)
    if exact:
        before, after = squared_errors(refined.mesh, pair, exact, derivatives)
        loss = before - after
    else:  # the paper's surrogate: how much refining changes the solution
        loss = squared_errors(refined.mesh, pair[:1], pair[1], derivatives)[0]
        before = after = np.full_like(loss, np.nan)
    return [
        _samples(own, per_parent(before), per_parent(loss), unknown, _PER_MESH[0], rng),
        _samples(refined, after, np.full_like(loss, np.nan), loss, _PER_MESH[1], rng),
    ]


def _samples(
    snapshot: Snapshot,
    error: np.ndarray,
    gain: np.ndarray,
    loss: np.ndarray,
    most: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """From (elements, 2) squared errors in the two norms."""
    observation = observe(snapshot.mesh, snapshot.field)
    scale = np.stack([np.multiply(*observation.scale(norm)) for norm in ("l2", "h1")], axis=1)
    # Prefer the elements that decisions turn on, but by what is seen: the labels stay unbiased.
    seen = np.flatnonzero((scale > 0).all(axis=1))
    if len(seen) == 0:
        return np.empty((0, WIDTH), np.float32)
    interest = np.minimum(scale[seen, 0] / np.quantile(scale[seen, 0], 0.85), 1) ** 0.3 + 0.03
    kept = seen[np.argsort(rng.exponential(size=len(seen)) / interest)[:most]]
    labels = np.maximum(np.stack([error, gain, loss], axis=2), 0)  # (elements, norm, output)
    typical = np.fmax(labels[:, :, 0].mean(axis=0), labels[:, :, 1].mean(axis=0))
    typical = np.where(np.isnan(typical), labels[:, :, 2].mean(axis=0), typical)
    floor = 1e-6 * scale.mean(axis=0)  # a field that the space holds exactly has no error at all
    return np.hstack(
        [
            observation.features(0, snapshot.mesh.count)[kept],
            np.minimum(labels[kept] / scale[kept, :, None], 1e9).reshape(len(kept), OUTPUTS),
            np.nan_to_num(scale[kept] / np.fmax(typical, floor)),
        ],
        dtype=np.float32,
    )
