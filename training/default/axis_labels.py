"""Episodes on anisotropic meshes, and a reward for each axis of every quad and hex.

With P the L2 projection along one axis alone, that axis's error is ‖(1 - P) u‖². Halving it gives
P twice the pieces. The labels are these errors, times one factor for the whole mesh that makes them
add up to the field's true error. An element that only hangs on a large neighbour is then not blamed
for that neighbour's error, which no split of its own would remove.
"""

from functools import cache
from typing import Any

import mfem.ser as mfem
import numpy as np

from amr_policy._programs.sim import fields
from amr_policy._workshop import (
    AXES,
    BOXES,
    Block,
    MeshSnapshot,
    observe_axes,
    read_coordinates,
    read_field,
    take_snapshot,
)
from amr_policy.training.default import episodes, labels, problems
from amr_policy.training.default.functions import log_uniform, random_function, sharp_function
from amr_policy.training.default.measure import Exact, squared_errors
from amr_policy.training.default.meshes import notched_mesh, random_mesh, squeeze

# A sample is an axis's features, exp(output) as it should be, and its importance in each norm.
TARGETS = slice(AXES.inputs, AXES.inputs + AXES.outputs)
IMPORTANCE = slice(TARGETS.stop, TARGETS.stop + 2)
WIDTH = IMPORTANCE.stop

_PIECES = 4  # of the rule along the axis
_PER_MESH = {2: 200, 3: 60}  # elements


class Boxes(problems.Approximation):
    """On quads or hexes, and with more of the thin features that they can follow."""

    def __init__(self, rng: np.random.Generator) -> None:
        kind = str(
            rng.choice(["quad", "paved", "mixed", "hex", ""], p=[0.52, 0.1, 0.05, 0.18, 0.15])
        )
        mesh = random_mesh(rng, kind) if kind else notched_mesh(rng, "quad")
        if rng.random() < 0.1:
            squeeze(mesh, np.append(log_uniform(rng, 0.1, 1), np.ones(mesh.Dimension() - 1)))
        mesh.EnsureNCMesh(True)
        super().__init__(rng, mesh)
        if rng.random() < 0.6:
            self._functions = [sharp_function(rng, mesh.Dimension()) for _ in self._functions]
        if self._continuous and rng.random() < 0.4:
            self._fix_walls(rng)
        self.steps = int(rng.integers(3, 6) if mesh.Dimension() == 3 else rng.integers(4, 9))

    def _fix_walls(self, rng: np.random.Generator) -> None:
        """Like the solution of an elliptic problem that is zero on most walls."""
        points = fields.node_points(self.field.FESpace())
        low, high, dim = points.min(axis=0), points.max(axis=0), points.shape[1]
        fixed, level = rng.random((2, dim)) < 0.8, rng.choice([0.0, 1.0, 3.0])

        def walls(x: np.ndarray) -> np.ndarray:
            z = (x - low) / (high - low)
            return z[:, fixed[0]].prod(axis=1) * (1 - z[:, fixed[1]]).prod(axis=1)

        drawn = [random_function(rng, dim, True) for _ in self._functions]
        self._functions = [lambda x, f=f: walls(x) * (level + f(x)) for f in drawn]  # type: ignore[misc]
        self.options["norm"] = "h1" if rng.random() < 0.7 else "l2"
        self._galerkin = dim == 2 and len(self._functions) == 1 and rng.random() < 0.7
        self._tie_hanging_nodes = True


def label_episode(rng: np.random.Generator) -> np.ndarray:
    """(samples, WIDTH) float32. The mesh follows the labels with much noise, or the scales alone.

    Those lead to meshes on which a mismatch is not the fault of the axis that shows it.
    """
    problem = problems.VectorElements(rng, boxes=True) if rng.random() < 0.06 else Boxes(rng)
    field, samples = problem.field, []
    mesh, norm = field.FESpace().GetMesh(), int(problem.options.get("norm") == "h1")
    naive = rng.choice([0, 0, 0.5, 1])
    for step in range(problem.steps + 1):
        problem.solve(field, step)
        rows, gain, guess = label_mesh(field, lambda x: problem.exact(x, 0), rng, norm)
        gain = np.maximum(gain, 0) ** (1 - naive) * guess**naive
        samples.append(rows)
        if step == problem.steps or mesh.GetNE() > problem.options["max_elements"]:
            break
        _refine(field, gain * np.exp(0.7 * rng.normal(size=gain.shape)), rng)
    return np.concatenate(samples)


def _refine(field: Any, gain: np.ndarray, rng: np.random.Generator) -> None:
    mesh, refinements = field.FESpace().GetMesh(), mfem.RefinementArray()
    price = np.quantile(gain.max(axis=0), rng.uniform(0.55, 0.9))
    chosen = (gain == gain.max(axis=0)) | (gain > price * rng.choice([0.5, 1, 2, 2]))
    boxes = read_coordinates(mesh).boxes()
    for element in np.flatnonzero(gain.max(axis=0) > price).tolist():
        split = int(2 ** np.arange(len(gain)) @ chosen[:, element]) if boxes[element] else 7
        refinements.Append(mfem.Refinement(element, split))
    if refinements.Size():
        mesh.GeneralRefinement(refinements, 1, 0)
        fields.follow_mesh(field)


def label_mesh(
    field: Any, exact: Exact, rng: np.random.Generator, norm: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The samples of one mesh, and (dim, n) gains in this norm: true where known, and guessed."""
    whole, snapshot = episodes.whole_field(field), take_snapshot(field, paths=True)
    mesh, seen, dim = snapshot.mesh, snapshot.field, snapshot.mesh.dim
    coordinates, (features, scale) = mesh.coordinates, observe_axes(snapshot)
    assert coordinates is not None
    kept = labels.interesting(scale[0].sum(axis=0), _PER_MESH[dim], rng)
    guess = np.where(coordinates.boxes(), scale[norm], np.median(scale[norm]))
    gain = 0.01 * guess
    if len(kept) == 0:
        return np.empty((0, WIDTH), np.float32), gain, guess

    derivatives = seen.order > 0 and not seen.reduced and (seen.continuous or rng.random() < 0.3)
    block = next(b for b in coordinates.blocks if b.basis.shape.code in BOXES)
    own = Block(block.basis, kept, block.dofs[np.searchsorted(block.elements, kept)])
    errors = np.stack(
        [_down(mesh, own, axis, seen.order, exact, derivatives) for axis in range(dim)], axis=2
    )
    true = squared_errors(mesh, [read_field(whole)], exact, derivatives)[0, kept].T
    # The rule of the true errors is the coarser one, so weigh the elements alike.
    local = errors[:, 0].sum(axis=1)
    weight = 1 / (np.sqrt(local * true) + np.mean(local, axis=1, keepdims=True) + 1e-300)
    with np.errstate(all="ignore"):
        errors *= ((true * weight).sum(axis=1) / (local * weight).sum(axis=1))[:, None, None, None]
        up = np.stack(
            [_up(mesh, kept, axis, seen.order, exact, rng) for axis in range(dim)], axis=1
        )
        shares = [errors[0, 1] / errors[0, 0], errors[1, 1] / errors[1, 0]]
        shares += [errors[0, 2] / errors[0, 1], up[2] / up[1], up[1] / up[0]]
        targets = [
            *np.minimum(errors[:, 0] / scale[:, :, kept], 1e9),
            *np.clip(shares, 2.0**-14, 1),
        ]
        typical = np.fmax(errors[:, 0].mean(axis=(1, 2)), 1e-6 * scale.mean(axis=(1, 2)))
        importance = np.nan_to_num(scale[:, :, kept] / typical[:, None, None])
    if np.isfinite(errors[norm]).all():
        gain *= np.nan_to_num(np.median(targets[norm]) / 0.01, posinf=1.0)
        gain[:, kept] = errors[norm, 0] - errors[norm, 1]
    rows = np.concatenate([features(kept), np.stack([*targets, *importance]).T], axis=2)
    return rows[scale[0][:, kept].T > 0].astype(np.float32), gain, guess


@cache
def _line(count: int, pieces: int) -> tuple[np.ndarray, np.ndarray]:
    """A composite Gauss rule on [-1/2, 1/2]."""
    points, weights = np.polynomial.legendre.leggauss(count)
    points = (np.arange(pieces)[:, None] + (points + 1) / 2) / pieces - 0.5
    return points.ravel(), np.tile(weights, pieces) / (2 * pieces)


@cache
def _remainders(count: int, order: int) -> np.ndarray:
    """(3, points, points): values -> √weight times what 1, 2 and 4 polynomial pieces leave."""
    points, weights = _line(count, _PIECES)
    root, matrices = np.sqrt(weights), []
    for pieces in 1, 2, 4:
        piece = np.arange(len(points)) * pieces // len(points)
        powers = np.polynomial.legendre.legvander(2 * ((points + 0.5) * pieces - piece) - 1, order)
        spans = np.hstack([powers * (piece == k)[:, None] for k in range(pieces)])
        basis = np.linalg.qr(root[:, None] * spans)[0]
        matrices.append((np.eye(len(points)) - basis @ basis.T) * root)
    return np.array(matrices)


def _grid(dim: int, axis: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Points z (across, along, dim), and the weights across."""
    # A front that only clips a corner is what a policy most easily overlooks, so the rule must not.
    count, pieces = (min(order + 2, 4), _PIECES) if dim == 2 else (3, 2)
    along, (line, weights) = _line(order + 2, _PIECES)[0], _line(count, pieces)
    index = np.indices((len(line),) * (dim - 1)).reshape(dim - 1, -1).T
    z = np.empty((len(index), len(along), dim))
    z[:, :, np.arange(dim) != axis], z[:, :, axis] = line[index][:, None], along
    return z, weights[index].prod(axis=1)


def _squares(values: np.ndarray, count: int, order: int, weights: np.ndarray) -> np.ndarray:
    """(components, elements, across, along) -> (3, elements, along), for 1, 2 and 4 pieces."""
    left = values.reshape(-1, values.shape[3]) @ _remainders(count, order).swapaxes(1, 2)
    return np.einsum("lceap,a->lep", np.square(left).reshape(3, *values.shape), weights)


def _down(
    mesh: MeshSnapshot, block: Block, axis: int, order: int, exact: Exact, derivatives: bool
) -> np.ndarray:
    """(2, 3, elements): this axis's squared L2 and H1 errors, whole, halved and halved twice."""
    assert mesh.coordinates is not None
    (z, weights), count = _grid(mesh.dim, axis, order), len(block.elements)
    nodes = mesh.coordinates.values[block.dofs]

    def sample(z: np.ndarray) -> np.ndarray:
        x = block.basis(z.reshape(-1, mesh.dim)) @ nodes
        return exact(x.reshape(-1, mesh.sdim)).T.reshape(-1, count, *z.shape[:2])

    values, result = sample(z), np.full((2, 3, count), np.nan)
    result[0] = _squares(values, order + 2, order, weights).sum(axis=2)
    if derivatives:
        stiffness, result[1] = np.square(mesh.frames.inverse[block.elements]).sum(axis=2), 0
        for other, step in enumerate(1e-5 * np.eye(mesh.dim)):
            slopes = (sample(z + step) - values) / 1e-5
            squares = _squares(slopes, order + 2, order - (other == axis), weights)
            result[1] += squares.sum(axis=2) * stiffness[:, other]
    return result * mesh.volume[block.elements]


def _up(
    mesh: MeshSnapshot,
    elements: np.ndarray,
    axis: int,
    order: int,
    exact: Exact,
    rng: np.random.Generator,
) -> np.ndarray:
    """(3, elements): the L2 error on each, were it a quarter, a half or all of an element."""
    (z, weights), piece = _grid(mesh.dim, axis, order), rng.integers(_PIECES, size=len(elements))
    z[:, :, axis] *= _PIECES
    edges = mesh.frames.edges()[elements]
    centre = mesh.frames.centre[elements] + (1.5 - piece[:, None]) * edges[:, axis]
    x = centre[:, None] + z.reshape(-1, mesh.dim) @ edges
    values = exact(x.reshape(-1, mesh.sdim)).T.reshape(-1, len(elements), *z.shape[:2])
    squares = _squares(values, order + 2, order, weights).reshape(3, len(elements), _PIECES, -1)
    return squares.sum(axis=3)[:, np.arange(len(elements)), piece]
