"""The buffered indicator: errors averaged over a disc, and the best tree for the budget."""

import mfem.ser as mfem
import numpy as np
from scipy import fft

from amr_policy._programs.sim.fields import follow_mesh
from amr_policy._programs.sim.jumps import Squared, squared_jumps
from amr_policy._programs.sim.meshes import refine
from amr_policy._programs.sim.scheme import FixedInterval
from amr_policy._programs.sim.tree import Leaves, Tree, as_vector


class Buffered(FixedInterval):
    """Refines within `radius` (a length) of the features, every `interval` (a time).

    With a `velocity`, the disc of that radius is swept along the flow over the interval. The scheme
    shares no code with the controller.

    One level of refinement is taken to divide the squared error by 2^rate.
    """

    def __init__(
        self,
        field: mfem.GridFunction,
        *,
        max_elements: int,
        max_depth: int,
        interval: float,
        radius: float,
        rate: float = 3.0,
        indicator: Squared = squared_jumps,
        velocity: np.ndarray | None = None,
    ) -> None:
        super().__init__(field, max_elements, max_depth, interval)
        self._disc = Disc(self.tree, radius, None if velocity is None else velocity * interval)
        self._indicator, self._rate = indicator, rate

    def remesh(self) -> None:
        tree, leaves = self.tree, self.tree.read(self.mesh)
        # The squared error per volume that each element's region would have at depth 0.
        density = self._indicator(self.field, tree, leaves) / tree.volume[leaves.node]
        density *= 2.0 ** (self._rate * leaves.depth)
        errors = self._disc.mean(density[leaves.owner]) * tree.volume[tree.finest]
        self._reach(best_depths(tree, errors, self.max_elements, self._rate), leaves)

    def _reach(self, target: np.ndarray, leaves: Leaves) -> None:
        """Coarsen, then refine, so that the budget also holds on the way."""
        while (keep := target[leaves.first] >= leaves.depth).sum() < len(keep):
            largest = 2  # MFEM's code for the maximum over siblings
            self.mesh.DerefineByError(as_vector(keep), 0.5, 0, largest)
            follow_mesh(self.field)
            leaves = self.tree.read(self.mesh)
        while (split := target[leaves.first] > leaves.depth).any():
            refine(self.field, np.flatnonzero(split))
            children = np.where(split, 2**self.tree.dim, 1)
            leaves = self.tree.leaves(np.repeat(leaves.depth + split, children))


class Disc:
    """Means over the part of a disc or ball that lies in the mesh, by FFT on a grid of pixels.

    With a `path`, they are also means over all shifts of the values from none to that vector.
    """

    def __init__(self, tree: Tree, radius: float, path: np.ndarray | None = None) -> None:
        side = round(len(tree.finest) ** (1 / tree.dim))
        path = np.zeros(tree.dim) if path is None else path * side
        length = np.linalg.norm(path)
        padded = fft.next_fast_len(side + int(radius * side + length) + 2, True)
        width = side if tree.periodic else padded
        self._shape = (width,) * tree.dim
        self._pixel = np.ravel_multi_index(tuple((tree.centres * side).astype(int).T), self._shape)
        axes = [fft.fftfreq(width, 1 / width)] * tree.dim
        offsets = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        # A pixel on the rim counts in part, so that the mean is continuous in the radius.
        weights = sum(
            np.clip(radius * side + 1 - np.linalg.norm(offsets - shift, axis=-1), 0, 1)
            for shift in np.linspace(0 * path, path, 2 + int(2 * length))
        )
        self._spectrum = fft.rfftn(weights)
        self._count = self._sum(np.ones(len(self._pixel)))

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Of values on the finest cells, around each of them."""
        return np.maximum(self._sum(values) / self._count, 0.0)

    def _sum(self, values: np.ndarray) -> np.ndarray:
        image = np.bincount(self._pixel, values, int(np.prod(self._shape))).reshape(self._shape)
        return fft.irfftn(fft.rfftn(image) * self._spectrum, self._shape).ravel()[self._pixel]


def best_depths(tree: Tree, errors: np.ndarray, budget: int, rate: float) -> np.ndarray:
    """The depth at each finest cell in the best mesh of at most `budget` elements.

    Splitting a node of level l gains in proportion to 2^(-rate·l) Σ errors of its finest cells.
    No child gains more than its parent, and ties go to the parent, so the top gains form a tree.
    """
    counts = np.diff(tree.starts)[:-1]
    gains = np.concatenate(
        [errors.reshape(n, -1).sum(axis=1) * 2.0 ** (-rate * k) for k, n in enumerate(counts)]
    )
    split = np.zeros(len(gains), int)
    split[np.argsort(-gains, kind="stable")[: (budget - tree.roots) // (2**tree.dim - 1)]] = 1
    levels = np.split(split, tree.starts[1:-2])
    return np.sum([level.repeat(len(errors) // len(level)) for level in levels], axis=0)
