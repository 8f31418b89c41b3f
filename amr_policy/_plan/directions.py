"""Along which axes to split a quad or a hex. Pure arrays.

An element is halved along its axis of the highest gain first. Each halving doubles its pieces, so
the next has to remove twice as much for the same price. Other shapes are `tied`: they are split
along all axes at once.
"""

from dataclasses import dataclass

import numpy as np

from amr_policy._mesh.families import Families
from amr_policy._mesh.frames import Frames

ALL = 7  # a split is a sum of 1, 2 and 4 for the axes x, y and z, as in mfem::Refinement
ADDED = np.array([0, 1, 1, 3, 1, 3, 3, 7])  # elements, by each split


@dataclass(frozen=True)
class Directions:
    gain: np.ndarray  # (dim, n), -inf where the axis may not be halved
    tied: np.ndarray  # (n,)

    @classmethod
    def of(cls, gain: np.ndarray, room: np.ndarray, tied: np.ndarray) -> "Directions":
        return cls(np.where(room >= 1, gain, -np.inf), tied)

    def prices(self) -> np.ndarray:
        """The gain for each element added, of every element's first move."""
        together = self.gain.sum(axis=0) / (2 ** len(self.gain) - 1)
        return np.where(self.tied, together, self.gain.max(axis=0))

    def splits(self, price: float) -> np.ndarray:
        """Every element's first move, with the further axes that are worth this price."""
        order = np.argsort(-self.gain, axis=0, kind="stable")
        pieces = 2 ** np.arange(len(order))[:, None]
        gain = np.take_along_axis(self.gain, order, axis=0)
        worth = (gain >= price * pieces) & (gain > 0) | (pieces == 1)
        return self.as_splits((worth << order).sum(axis=0))

    def halving(self, axes: np.ndarray) -> np.ndarray:
        """The splits of the axes that are true in (dim, n)."""
        return self.as_splits(2 ** np.arange(len(axes)) @ axes)

    def as_splits(self, bits: np.ndarray) -> np.ndarray:
        every = self.tied | (bits == 2 ** len(self.gain) - 1)
        return np.where(every, ALL, bits).astype(np.int8)


def added_by(splits: np.ndarray, dim: int) -> int:
    return int(ADDED[splits & (2**dim - 1)].sum())


def joined_axes(families: Families, frames: Frames) -> np.ndarray:
    """(dim, n): the axes that would double if each element's family were merged. Collective."""
    dim = frames.inverse.shape[1]
    middle = families.reduce(frames.centre) / families.size[:, None]
    partial = np.flatnonzero(families.spread(families.size < 2**dim))
    offset = middle[families.family_of[partial]] - frames.centre[partial]
    z = np.abs(np.einsum("eas,es->ae", frames.inverse[partial], offset))
    axes = np.ones((dim, len(frames.centre)), np.bool_)
    axes[:, partial] = z > 0.5 * z.max(axis=0, initial=0)
    return axes
