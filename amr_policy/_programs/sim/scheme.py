"""What a time loop asks of whatever chooses its meshes, and the simplest such schemes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol

import mfem.ser as mfem
import numpy as np

from amr_policy._programs.sim.meshes import refine
from amr_policy._programs.sim.tree import tree_of


class Scheme(Protocol):
    """It chooses the meshes of one field, and keeps the field updated."""

    def fit(self, project: Callable[[], object]) -> object:
        """Fit the mesh to the initial condition, which `project()` sets on the present mesh."""

    def step(self, t: float, /) -> object:
        """Called before every solver step; truthy if it changed the mesh."""


MakeScheme = Callable[..., Scheme]  # from the field; a study may add max_elements and max_depth


class Uniform:
    """The scheme that refines every element `max_depth` times, whatever the budget."""

    def __init__(self, field: mfem.GridFunction, max_elements: int = 0, max_depth: int = 0) -> None:
        self._field, self._max_depth = field, max_depth

    def fit(self, project: Callable[[], object]) -> None:
        for _ in range(self._max_depth):
            refine(self._field, np.arange(self._field.FESpace().GetNE()))
        project()

    def step(self, t: float) -> bool:
        return False


class FixedInterval(ABC):
    """A scheme that calls `remesh` once every `interval` of simulated time."""

    def __init__(
        self, field: mfem.GridFunction, max_elements: int, max_depth: int, interval: float
    ) -> None:
        self.field, self.mesh = field, field.FESpace().GetMesh()
        self.tree = tree_of(self.mesh, max_depth)
        if max_elements < self.tree.roots:
            raise ValueError(
                f"max_elements is {max_elements}, but the coarsest mesh has {self.tree.roots}"
            )
        self.max_elements, self.interval = max_elements, interval
        self._start: float | None = None
        self.intervals = 0

    @abstractmethod
    def remesh(self) -> None:
        """Adapt the mesh to the field as it is now."""

    def fit(self, project: Callable[[], object]) -> None:
        project()
        for _ in range(self.tree.max_depth + 1):
            if not self._changes():
                break
            project()

    def step(self, t: float) -> bool:
        if self._start is None:
            self._start = t
        intervals = math.floor((t - self._start) / self.interval + 1e-9)
        if intervals <= self.intervals:
            return False
        self.intervals = intervals
        return self._changes()

    def _changes(self) -> bool:
        before = self.mesh.GetSequence()
        self.remesh()
        return self.mesh.GetSequence() != before
