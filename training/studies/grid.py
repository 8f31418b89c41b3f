"""Budgeted baselines on the periodic unit square that share no code with the controller.

An indicator becomes an error density on the finest grid, a `Spread` widens it or sweeps it along
the flow, and a greedy rule spends the budget on it.
"""

from collections.abc import Callable

import mfem.ser as mfem
import numpy as np
from scipy import ndimage

from amr_policy._programs.sim.adaptive import Adapt, Method
from amr_policy._programs.sim.fields import follow_mesh
from amr_policy._programs.sim.meshes import centres, depths, refine
from amr_policy._programs.sim.zz import zz_h

# (density on the finest grid, displacement over the interval in its cells) -> density
Spread = Callable[[np.ndarray, np.ndarray], np.ndarray]


def buffered(share: float) -> Spread:
    """The mean over a disc whose radius is this share of the distance travelled."""

    def spread(density: np.ndarray, displacement: np.ndarray) -> np.ndarray:
        radius = share * np.linalg.norm(displacement)
        offsets = np.arange(-int(radius), int(radius) + 1)
        disc = np.hypot(offsets[:, None], offsets) <= radius
        return ndimage.convolve(density, disc / disc.sum(), mode="wrap")

    return spread


def swept(density: np.ndarray, displacement: np.ndarray) -> np.ndarray:
    """The mean over the interval of the density carried by the flow."""
    times = np.linspace(0, 1, 2 + int(2 * np.linalg.norm(displacement)))
    moved = [ndimage.shift(density, t * displacement, order=1, mode="grid-wrap") for t in times]
    return np.mean(moved, axis=0)


def on_grid(spread: Spread, *, budget: int, cells: int, max_depth: int, rate: float) -> Method:
    """ZZ·h on a mesh of `cells` per side; each level divides the squared error by 2^rate."""
    side = cells << max_depth

    def method(field: mfem.GridFunction) -> Adapt:
        mesh = field.FESpace().GetMesh()

        def adapt(velocity: np.ndarray, horizon: float) -> bool:
            # The squared error per area that each element's region would have at depth 0.
            density = zz_h(field) ** 2 * 2.0 ** ((rate + 2) * depths(mesh))
            density = spread(_paint(mesh, density, cells, max_depth), velocity * horizon * side)
            return _remesh(field, allocate(density, budget, max_depth, rate), max_depth)

        return adapt

    return method


def allocate(density: np.ndarray, budget: int, max_depth: int, rate: float) -> np.ndarray:
    """The depth of each finest cell in the best mesh of at most `budget` elements.

    Splitting a block at level l gains in proportion to 2^(-rate·l) ∫ density and costs 3 elements.
    No child gains more than its parent, so the largest gains form a tree.
    """
    cells = len(density) >> max_depth
    gains = []
    for level in range(max_depth):
        blocks, width = cells << level, 1 << (max_depth - level)
        integral = density.reshape(blocks, width, blocks, width).sum(axis=(1, 3))
        gains.append(integral.ravel() * 2.0 ** (-rate * level))
    best = np.argsort(-np.concatenate(gains), kind="stable")[: max(budget - cells**2, 0) // 3]
    split = np.zeros(sum(map(len, gains)), int)
    split[best] = 1
    target = np.zeros(density.shape, int)
    for level, flags in enumerate(np.split(split, np.cumsum([len(gain) for gain in gains[:-1]]))):
        target += _enlarge(flags.reshape(cells << level, -1), max_depth - level)
    return target


def _enlarge(image: np.ndarray, levels: int) -> np.ndarray:
    return image.repeat(1 << levels, axis=0).repeat(1 << levels, axis=1)


def _paint(mesh: mfem.Mesh, values: np.ndarray, cells: int, max_depth: int) -> np.ndarray:
    """Element values as an image on the finest grid, indexed [x, y]."""
    centre, depth = centres(mesh), depths(mesh)
    image = np.zeros((cells << max_depth,) * 2)
    for level in range(max_depth + 1):
        layer = np.zeros((cells << level,) * 2)
        i, j = (centre[depth == level] * len(layer)).astype(int).T
        layer[i, j] = values[depth == level]
        image += _enlarge(layer, max_depth - level)
    return image


def _remesh(field: mfem.GridFunction, target: np.ndarray, max_depth: int) -> bool:
    mesh = field.FESpace().GetMesh()
    before = mesh.GetSequence()

    def missing_levels() -> np.ndarray:
        i, j = (centres(mesh) * len(target)).astype(int).T
        return target[i, j] - depths(mesh)

    for _ in range(max_depth):
        keep = mfem.Vector((missing_levels() >= 0).astype(float).tolist())
        if mesh.DerefineByError(keep, 0.5, 0, 2):
            follow_mesh(field)
    while (marked := np.flatnonzero(missing_levels() > 0)).size:
        refine(field, marked)
    return mesh.GetSequence() != before
