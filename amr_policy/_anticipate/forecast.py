"""How fast the features go, how long a mesh should last, and what it must cover meanwhile."""

import math
from dataclasses import dataclass

import numpy as np

from amr_policy._anticipate.change import Change
from amr_policy._anticipate.drift import Drift
from amr_policy._estimate.errors import ErrorModel, rounded
from amr_policy._mesh.snapshot import MeshSnapshot

MARGIN = 4.0  # elements all round a feature whose motion is not known yet
WIDTH = 12.0  # of the fine band around a typical feature, in its elements
TEMPER = 0.6
SPREAD = 1.0, 2.0
FIRST = 0.8
_FASTEST = 3.0  # no feature is followed further than this many times the typical path


@dataclass(frozen=True)
class Features:
    """Where the error is, and how large the elements are there."""

    share: np.ndarray  # (n,) adds up to 1 over all ranks, or to 0
    size: float
    mesh: MeshSnapshot

    @classmethod
    def of(cls, model: ErrorModel, mesh: MeshSnapshot) -> "Features":
        """The size is that of the sharpest features, so it is not misled by an overrun mesh."""
        team, level = mesh.halo.team, np.log2(mesh.volume) / -mesh.dim
        finest = team.max(level.max(initial=-np.inf))
        sharp = model.error * model.decay ** (finest - level)  # if all were of the finest size
        error, total, moment = team.sum(
            np.array([model.error.sum(), sharp.sum(), np.sum(sharp * level)])
        )
        return cls(
            model.error / (error or 1.0),
            _settled(2 ** -(moment / total if total else finest)),
            mesh,
        )

    def speed(self, speeds: np.ndarray) -> float:
        """Their mean over the features. Collective."""
        return _settled(self.mesh.halo.team.sum(np.sum(self.share * speeds)))


def _settled(value: float) -> float:
    """So that no choice depends on the order of a sum."""
    return float(rounded(np.array([value], np.float64))[0])


def best_horizon(crossing: float, step: float, remesh_cost: float) -> float:
    """Features move by one element in the time `crossing`.

    A mesh for the time T has (1 + T / (WIDTH crossing)) times the elements of a band alone, and
    its steps cost (1 + remesh_cost step / T) times what they would without remeshing. The product
    is least at the geometric mean of the two times. Less than half an element is not worth it.
    """
    return max(math.sqrt(WIDTH * crossing * remesh_cost * step), crossing / 2, step)


def drift(change: Change, factor: float, path: float, importance: np.ndarray) -> Drift:
    """Over `factor` times the time of the change, in which a typical feature goes `path`."""
    length = np.linalg.norm(change.displacement, axis=1) * factor
    shortened = np.minimum(1, _FASTEST * path / (length + 1e-300))
    displacement = change.displacement * (factor * shortened)[:, None]
    reach = np.minimum(change.reach * factor, _FASTEST * path)
    # Every scheme leaves a little unexplained, and spreading that would only waste elements.
    spreading = SPREAD[0] * change.unexplained ** SPREAD[1]
    spreading[spreading < 1e-3] = 0
    return Drift(rounded(displacement), rounded(spreading), rounded(reach), importance)


def tempered(model: ErrorModel) -> ErrorModel:
    """For a budget. Carried over several coarser levels, the predicted growth overstates."""
    return ErrorModel(model.error, model.gain, model.error * (model.growth**TEMPER - 1), model.unit)
