"""The paper's three problems as simulations that are refined and advanced a step at a time.

MFEM owns the mesh, the space and the field, and carries the field through each refinement.
Projection, time steps and errors work on the same coefficients as arrays (see `cells`).
"""

from dataclasses import dataclass
from functools import lru_cache

import mfem.ser as mfem
import numpy as np

from amr_policy._programs.sim.fields import follow_mesh
from amr_policy._programs.sim.meshes import box
from amr_policy._workshop import read_coordinates, read_field, take_snapshot
from amr_policy.training.paper.advection import advect
from amr_policy.training.paper.burgers import DIRECTION, burgers
from amr_policy.training.paper.cells import Cells, from_bernstein, to_bernstein
from amr_policy.training.paper.functions import CLASSES, Function, draw

BASES = {"bernstein": mfem.BasisType.Positive, "gauss-lobatto": mfem.BasisType.GaussLobatto}


@dataclass(frozen=True)
class Case:
    """A distribution of episodes. What is left at None takes the problem's training value."""

    problem: str
    function: str | None = None  # None: the problem's classes, mixed
    basis: str = "bernstein"
    cells: int | None = None  # per side of the first mesh
    steps: int | None = None
    interval: float | None = None  # of simulated time per step
    per_step: int = 1  # refinements; the budget is steps * per_step
    scaled: bool = False  # grow the domain with `cells`, keeping features the same in elements

    def __post_init__(self) -> None:
        require("problem", self.problem, tuple(CLASSES))
        require("basis", self.basis, tuple(BASES))
        if self.function is not None:
            require(f"{self.problem} function", self.function, CLASSES[self.problem])

    def start(self, rng: np.random.Generator, observed: bool = True) -> "Simulation":
        """Draw a true solution, and again if it is flat over the whole domain.

        Only an `observed` simulation keeps a `snapshot`, whose neighbours are dear to find.
        """
        kind = _SIMULATIONS[self.problem]
        name = self.function or str(rng.choice(CLASSES[self.problem]))
        while True:
            simulation = kind(self, draw(self.problem, name, rng, self.extent), observed)
            if simulation.initial_error > 1e-6:
                return simulation

    @property
    def side(self) -> int:
        return self.cells or _SIMULATIONS[self.problem].default_cells

    @property
    def length(self) -> int:
        return self.steps or _SIMULATIONS[self.problem].default_steps

    @property
    def duration(self) -> float:
        return self.interval or _SIMULATIONS[self.problem].default_interval

    @property
    def max_depth(self) -> int:
        return _SIMULATIONS[self.problem].max_depth

    @property
    def extent(self) -> float:
        return self.side / _SIMULATIONS[self.problem].default_cells if self.scaled else 1.0


def require(what: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"unknown {what} {value!r}: choose from {', '.join(choices)}")


class Simulation:
    """One episode. `field` and `cells` always hold the same function, in the same order."""

    default_cells: int
    default_steps: int
    default_interval = 0.1  # at unit speed a feature is back after ten steps
    max_depth: int
    periodic = True

    def __init__(self, case: Case, function: Function, observed: bool = True) -> None:
        self.case, self.function, self.step = case, function, 0
        self._observed = observed
        self.finest = case.extent / (case.side << self.max_depth)
        # The mesh is always the unit square; only `cells` knows of a larger extent.
        self.mesh = mfem.Mesh(_first_mesh(case.side, self.periodic))
        family = mfem.L2_FECollection if self.periodic else mfem.H1_FECollection
        self._collection = family(2, 2, BASES[case.basis])
        self._space = mfem.FiniteElementSpace(self.mesh, self._collection)
        self.field = mfem.GridFunction(self._space)
        self.field.Assign(0.0)
        self._read()
        self.initial = self.cells.projected(function, case.basis)
        self._write(self.initial)
        self.initial_error = self._initial_error()

    def evolve(self, cells: Cells) -> Cells:
        """`cells` one step later. Changes nothing."""
        raise NotImplementedError

    def squared_errors(self, cells: Cells, step: int) -> np.ndarray:
        """Per element of `cells`, against the true solution at that step."""
        raise NotImplementedError

    def velocity(self) -> np.ndarray | None:
        """How fast features move over the MFEM mesh, for policies that can use it."""
        return None

    @property
    def refinable(self) -> np.ndarray:
        return self.cells.depth < self.max_depth

    def refine(self, elements: np.ndarray) -> None:
        if len(elements):
            self.mesh.GeneralRefinement(mfem.intArray(elements.tolist()))
            follow_mesh(self.field)
            self._read()

    def advance(self) -> None:
        self._write(self.evolve(self.cells))
        self.step += 1

    def error(self) -> float:
        return float(np.sqrt(self.squared_errors(self.cells, self.step).sum()))

    def gains(self) -> np.ndarray:
        """By how much refining each element alone would lower the next step's squared error."""
        gains = np.zeros(len(self.cells.depth))
        without = self.squared_errors(self.evolve(self.cells), self.step + 1).sum()
        for element in np.flatnonzero(self.refinable).tolist():
            after = self.evolve(self.cells.split(element))
            gains[element] = without - self.squared_errors(after, self.step + 1).sum()
        return gains

    def _initial_error(self) -> float:
        return self.error()

    def _read(self) -> None:
        if self._observed:
            self.snapshot = take_snapshot(self.field)
        coordinates, side = read_coordinates(self.mesh), self.case.side
        corners = coordinates.values[coordinates.blocks[0].dofs]
        depth = np.rint(-np.log2(np.ptp(corners[:, :, 0], axis=1) * side)).astype(np.int64)
        position = (corners.mean(axis=1) * (side << depth)[:, None]).astype(np.int64)
        self._dofs = read_field(self.field).blocks[0].dofs
        if not self.periodic:  # H1 numbers vertices, then edges, then the interior
            self._dofs = self._dofs[:, [0, 4, 1, 7, 8, 5, 3, 6, 2]]
        u = to_bernstein(self.field.GetDataArray()[self._dofs], self.case.basis)
        self.cells = Cells(side, self.case.extent, position, depth, u)

    def _write(self, cells: Cells) -> None:
        self.cells = cells
        self.field.GetDataArray()[self._dofs] = from_bernstein(cells.u, self.case.basis)


class Static(Simulation):
    """Project the function on an H1 space, afresh after each refinement."""

    default_cells, default_steps, max_depth, periodic = 8, 10, 3, False

    def __init__(self, case: Case, function: Function, observed: bool = True) -> None:
        # Projection is local, so an element's error depends on nothing but where it is.
        self._known: dict[int, float] = {}
        super().__init__(case, function, observed)

    def evolve(self, cells: Cells) -> Cells:
        return cells.projected(self.function, self.case.basis)

    def squared_errors(self, cells: Cells, step: int) -> np.ndarray:
        keys = (cells.position @ [1 << 8, 1 << 32] + cells.depth).tolist()
        if new := [e for e, key in enumerate(keys) if key not in self._known]:
            errors = self.evolve(cells.select(np.array(new))).squared_errors(self.function, 12)
            self._known.update(zip([keys[e] for e in new], errors.tolist(), strict=True))
        return np.array([self._known[key] for key in keys])

    def gains(self) -> np.ndarray:
        after = self.squared_errors(self.cells.children(), self.step).reshape(-1, 4).sum(axis=1)
        return self.squared_errors(self.cells, self.step) - after


class Advection(Simulation):
    default_cells, default_steps, max_depth = 8, 20, 2

    def evolve(self, cells: Cells) -> Cells:
        return advect(cells, self.case.duration, self.finest)

    def squared_errors(self, cells: Cells, step: int) -> np.ndarray:
        return cells.squared_errors(lambda x, y: self.function(x - step * self.case.duration, y), 6)

    def velocity(self) -> np.ndarray:
        return np.array([1 / self.case.extent, 0.0])


class Burgers(Simulation):
    """The true solution is a run on a uniform fine mesh, made when first needed."""

    default_cells, default_steps, max_depth = 10, 50, 1
    # With the paper's 0.1 a shock crosses up to two elements for each one refined, and has worn
    # down to a mesh-aligned line long before the end.
    default_interval = 0.02

    def evolve(self, cells: Cells) -> Cells:
        return burgers(cells, self.case.duration, self.finest, self._largest)

    def squared_errors(self, cells: Cells, step: int) -> np.ndarray:
        return cells.squared_distances(_reference(self.case, self.function)[step])

    def velocity(self) -> np.ndarray:
        return 2 * np.outer(self.cells.u.mean(axis=(1, 2)), DIRECTION) / self.case.extent

    def _initial_error(self) -> float:
        return float(np.sqrt(self.cells.squared_errors(self.function, 6).sum()))

    def _write(self, cells: Cells) -> None:
        super()._write(cells)
        # Fixed before refining, so that runs with and without take the same time steps.
        self._largest = float(np.abs(cells.u).max())


_SIMULATIONS: dict[str, type[Simulation]] = {
    "static": Static,
    "advection": Advection,
    "burgers": Burgers,
}


@lru_cache(maxsize=4)
def _first_mesh(side: int, periodic: bool) -> mfem.Mesh:
    return box(side, periodic=periodic)


@lru_cache(maxsize=2)
def _reference(case: Case, function: Function) -> list[Cells]:
    """Every step on a mesh 8 times finer than the first; 4 times, for one of many functions."""
    depth = 3 if case.function == "single" else 2
    states = [Cells.uniform(case.side, case.extent, depth).projected(function, "gauss-lobatto")]
    for _ in range(case.length):
        states.append(burgers(states[-1], case.duration, float(states[0].size[0])))
    return states
