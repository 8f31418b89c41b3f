"""What the stages ask about the host's elements, each worked out once for one mesh."""

import copy
import math
from functools import cached_property
from typing import Self

import numpy as np

from amr_policy._core import regions
from amr_policy._estimate.errors import ErrorModel
from amr_policy._hosts.protocol import Host
from amr_policy._mesh.families import Families, Merge
from amr_policy._mesh.frames import Frames, element_frames
from amr_policy._options import Options
from amr_policy._plan.moves import SPLIT
from amr_policy._plan.splits import Ways


class Elements:
    """For a mesh whose elements are split whole. It holds until the mesh or the call changes.

    What it gives is collective, but for `depths` and `frames`.
    """

    by_axis = False
    _cap = math.inf

    def __init__(self, host: Host, options: Options) -> None:
        self.host, self._options, self.count = host, options, host.count()
        self.grain = 2**host.dim - 1  # the elements that a split adds, at least

    def anew(self) -> Self:
        new = type(self)(self.host, self._options)
        new._cap = self._cap
        return new

    def capped(self, most: float) -> Self:
        """With a budget of no more than so many elements."""
        new = copy.copy(self)
        new._cap = most
        vars(new).pop("budget", None)
        return new

    def check(self) -> None:
        """Evaluate the depth limits that the user has given by region, before anything changes."""
        if {"min_depth", "max_depth"} & set(regions.varying(self._options)):
            lowest, highest = self._lowest, self._highest
            with self.host.team.together():
                regions.check_order(lowest, highest)

    @cached_property
    def total(self) -> int:
        """The elements of all ranks."""
        return int(self.host.team.sum(self.count))

    @cached_property
    def dofs(self) -> int:
        """The true dofs of all ranks."""
        return int(self.host.team.sum(self.host.dofs()))

    @cached_property
    def budget(self) -> tuple[float, str]:
        """The elements that the options allow, and the name of the one that allows fewest.

        A further element is taken to bring as many dofs as those of this mesh have on average.
        """
        most, dofs = self._options.max_elements or math.inf, self._options.max_dofs
        if dofs is not None and (paid := self.total * dofs // (self.dofs or 1)) < most:
            return min(paid, self._cap), "max_dofs"
        return min(most, self._cap), "max_elements"

    def overrun(self, marks: np.ndarray, kinds: np.ndarray, budget: float) -> tuple[float, float]:
        """What there is to spare, and what these splits add, of a budget that they overrun.

        The table knows neither the splits that MFEM forces nor the dofs that hanging nodes take.
        """
        host, axes, most = self.host, self.axes(kinds), self._options.max_dofs
        if budget < math.inf and host.team.max(host.forces_refinements()):
            added = host.team.sum(host.trial(marks, axes)) - self.total
            if added > budget - self.total:
                return budget - self.total, added
        if most is None:
            return 0, 0
        return most - self.dofs, host.team.sum(host.trial_dofs(marks, axes)) - self.dofs

    @cached_property
    def frames(self) -> Frames:
        return element_frames(self.host.coordinates(), self.host.dim, self.count, 1)

    @cached_property
    def families(self) -> Families:
        return self.host.families()

    @cached_property
    def weight(self) -> np.ndarray | None:
        return None if self._options.weight is None else self._option("weight")

    def depths(self, elements: np.ndarray | None = None) -> np.ndarray:
        """Shaped like the errors."""
        return self.host.depths(np.arange(self.count) if elements is None else elements)

    def room(self, elements: np.ndarray | None = None) -> np.ndarray:
        """How many more times these elements, or all, may be split."""
        which = slice(None) if elements is None else elements
        if self._options.max_depth is None:
            return self._highest[which]
        return self._highest[which] - self.depths(elements) + 1e-9

    def splittable(self, elements: np.ndarray | None = None) -> np.ndarray:
        return np.atleast_2d(self.room(elements)).max(axis=0) >= 1

    @cached_property
    def owed(self) -> np.ndarray | None:
        """(ways, n): how many more splits `min_depth` asks for; None if it never asks for any."""
        if self._options.min_depth == 0:
            return None
        return np.atleast_2d(np.maximum(np.ceil(self._lowest - self.depths() - 1e-9), 0))

    def owed_elements(self) -> int:
        """What those splits will add."""
        if self.owed is None:
            return 0
        return int(self.host.team.sum((2.0 ** (self.host.dim * self.owed.mean(axis=0)) - 1).sum()))

    def ways(self, model: ErrorModel) -> Ways:
        return Ways.isotropic(model, self.room(), self.host.dim)

    def mergeable(self, model: ErrorModel) -> tuple[ErrorModel, np.ndarray]:
        """The part of each element's error that a merge raises, and the depth that it lowers."""
        families = self.families
        return model, self.depths(families.first[families.ours])

    def least_depths(self) -> np.ndarray | float:
        """To which each family may go back."""
        return 0.0 if self._options.min_depth == 0 else self._of_parents("min_depth", self._lowest)

    def too_deep(self) -> np.ndarray:
        """Whether each family lies beyond `max_depth`."""
        depths = self.families.reduce(np.atleast_2d(self.depths()).max(axis=0), np.maximum)
        return depths > self._of_parents("max_depth", self._highest) + 1e-9

    def exceeds_max_depth(self) -> bool:
        """Whether a merge could bring some elements back towards it."""
        team = self.host.team
        if self._options.max_depth is None or not team.max((self.room() < 0).any()):
            return False
        return bool(team.max((self.too_deep() & self.families.allowed).any()))

    def axes(self, kinds: np.ndarray) -> np.ndarray | None:
        """These kinds of split, as the host takes them."""
        return None

    def split(self, marks: np.ndarray, kinds: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each new element's parent, its share of the parent's volume, and its levels below it."""
        parent = self.host.refine(marks, self.axes(kinds))
        children = np.bincount(parent)[parent]
        return parent, 1 / children, np.log2(children) / self.host.dim

    def merge(self, merged: np.ndarray) -> tuple[Merge, np.ndarray] | None:
        """And each new element's levels below its origin; None if the host cannot merge them."""
        families = self.families
        if (origin := self.host.coarsen(families, merged)) is None:
            return None
        merge = Merge(families, merged, origin)
        return merge, np.where(merge.children > 1, -1.0, 0.0)

    def smallest(self) -> float:
        """The length that limits a time step, on this rank."""
        return float(self.frames.volume.min(initial=np.inf) ** (1 / self.host.dim))

    @cached_property
    def _lowest(self) -> np.ndarray:
        return self._option("min_depth")

    @cached_property
    def _highest(self) -> np.ndarray:
        unlimited = self._options.max_depth is None
        return np.full(self.count, np.inf) if unlimited else self._option("max_depth")

    def _of_parents(self, name: str, limits: np.ndarray) -> np.ndarray:
        """The highest in each family and at its parent, which must not be split again at once."""
        families, given = self.families, getattr(self._options, name)
        limits = families.reduce(limits, np.maximum)
        # Some of the host's coefficients are callable too.
        if callable(given) and self.host.at_centres(given) is None:
            parents = families.reduce(self.frames.centre) / families.size[:, None]
            with self.host.team.together():
                there = regions.checked(name, given(parents), len(parents))
            return np.maximum(limits, there)
        return limits

    def _option(self, name: str) -> np.ndarray:
        given = getattr(self._options, name)
        return regions.on_elements(name, given, self.host, lambda: self.frames.centre)


class AxisElements(Elements):
    """For a mesh whose quads and hexes may be split along some axes: errors are (dim, n)."""

    by_axis = True

    def __init__(self, host: Host, options: Options) -> None:
        super().__init__(host, options)
        self.grain = 1

    def depths(self, elements: np.ndarray | None = None) -> np.ndarray:
        return self.host.halvings(np.arange(self.count) if elements is None else elements).T

    def ways(self, model: ErrorModel) -> Ways:
        return Ways.by_axis(model, np.broadcast_to(self.room(), model.error.shape), ~self._boxes)

    def mergeable(self, model: ErrorModel) -> tuple[ErrorModel, np.ndarray]:
        families, joined = self.families, self._joined_axes()
        first = families.first[families.ours]
        depths = self.depths(first).min(axis=0, where=joined[:, first], initial=np.inf)
        return model.mapped(lambda column: column * joined).whole(), depths

    def axes(self, kinds: np.ndarray) -> np.ndarray:
        return np.where(kinds == 2**self.host.dim - 1, SPLIT, kinds)

    def split(self, marks: np.ndarray, kinds: np.ndarray) -> tuple[np.ndarray, ...]:
        before, parent = self.depths(), super().split(marks, kinds)[0]
        levels = self.anew().depths() - before[:, parent]
        return parent, 0.5 ** levels.sum(axis=0), levels

    def merge(self, merged: np.ndarray) -> tuple[Merge, np.ndarray] | None:
        families, before = self.families, self.depths()
        if (origin := self.host.coarsen(families, merged)) is None:
            return None
        return Merge(families, merged, origin), self.anew().depths() - before[:, origin]

    def smallest(self) -> float:
        sides = np.linalg.norm(self.frames.edges()[self._boxes], axis=2)
        return float(sides.min(initial=super().smallest()))

    @cached_property
    def _boxes(self) -> np.ndarray:
        return self.host.coordinates().boxes()

    def _joined_axes(self) -> np.ndarray:
        """(dim, n): the axes that would double if each element's family were merged."""
        families, frames, dim = self.families, self.frames, self.host.dim
        middle = families.reduce(frames.centre) / families.size[:, None]
        partial = np.flatnonzero(families.spread(families.size < 2**dim))
        offset = middle[families.family_of[partial]] - frames.centre[partial]
        z = np.abs(np.einsum("eas,es->ae", frames.inverse[partial], offset))
        axes = np.ones((dim, self.count), np.bool_)
        axes[:, partial] = z > 0.5 * z.max(axis=0, initial=0)
        return axes
