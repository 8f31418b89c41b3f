"""The episodes that the shipped `default` policy learns from."""

from typing import Any

import mfem.ser as mfem
import numpy as np

from amr_policy._programs.sim import fields, meshes
from amr_policy._programs.sim.advection import Advection
from amr_policy.training.default.functions import log_uniform, random_function, resolved_function
from amr_policy.training.default.meshes import notched_mesh, random_mesh, squeeze
from amr_policy.training.default.simulations import draw_simulation, sampler, tree_for
from amr_policy.training.paper import functions as paper
from amr_policy.training.problem import Problem


class Known(Problem):
    """Its true solution holds beyond the domain too, and resolves this many finer levels."""

    finer_levels = 2


class Approximation(Known):
    """A random function, interpolated or found by Galerkin's method, on any mesh and space."""

    def __init__(self, rng: np.random.Generator, mesh: Any = None) -> None:
        mesh = random_mesh(rng) if mesh is None else mesh
        dim, self._continuous = mesh.Dimension(), bool(rng.random() < 0.6)
        shares = np.array([0 if self._continuous else 3, 6, 8, 5, 2.5, 0.5, 0.3])
        if dim == 3:
            shares *= [1, 1, 1, 0.7, 0.4, 0, 0]
        order = int(rng.choice(len(shares), p=shares / shares.sum()))
        components = int(rng.choice([1, 2, 3], p=[0.94, 0.04, 0.02]))
        self._functions = [random_function(rng, dim, self._continuous) for _ in range(components)]
        self.field = fields.new_field(mesh, order, "H1" if self._continuous else "L2", components)
        affordable = components == 1 and (dim < 3 or order < 3)
        self._galerkin = affordable and rng.random() < (0.3 if dim < 3 else 0.15)
        self._tie_hanging_nodes = self._galerkin or rng.random() < 0.5
        self.steps = int(rng.integers(3, 5 if dim == 3 else 8))
        self.options = {
            "fraction": float(rng.choice([0.05, 0.1, 0.1, 0.2])),
            "max_elements": 1000 if dim < 3 else 300 if order > 2 or self._galerkin else 700,
            "nc_limit": int(rng.choice([0, 0, 1])),
            "norm": "h1" if self._continuous and rng.random() < 0.25 else "l2",
        }

    def exact(self, x: np.ndarray, step: int) -> np.ndarray:
        return np.stack([function(x) for function in self._functions], axis=1)

    def solve(self, field: Any, step: int) -> None:
        if self._tie_hanging_nodes:
            fields.interpolate(field, lambda x: self.exact(x, step))
        else:
            field.GetDataArray()[:] = self.exact(fields.node_points(field.FESpace()), 0).T.ravel()
        if self._galerkin:
            self._project(field)

    def _project(self, field: Any) -> None:
        """The Poisson solution in H1, with the boundary values that it has; the L2 projection."""
        space = field.FESpace()
        family = "H1" if self._continuous else "L2"
        rich = fields.new_field(space.GetMesh(), space.GetMaxElementOrder() + 2, family)
        fields.interpolate(rich, self._functions[0])
        form, load, fixed = mfem.BilinearForm(space), mfem.LinearForm(space), mfem.intArray()
        if self._continuous:
            source = mfem.GradientGridFunctionCoefficient(rich)
            form.AddDomainIntegrator(mfem.DiffusionIntegrator())
            load.AddDomainIntegrator(integrator := mfem.DomainLFGradIntegrator(source))
            space.GetBoundaryTrueDofs(fixed)
        else:
            source = mfem.GridFunctionCoefficient(rich)
            form.AddDomainIntegrator(mfem.MassIntegrator())
            load.AddDomainIntegrator(integrator := mfem.DomainLFIntegrator(source, 2, 3))
        if self._continuous and not space.GetMesh().IsMixedMesh():
            degree = 2 * space.GetMaxElementOrder() + 2
            integrator.SetIntRule(mfem.IntRules.Get(space.GetMesh().GetElementGeometry(0), degree))
        _solve(form, load, fixed, field)


def _solve(form: Any, load: Any, fixed: Any, field: Any) -> None:
    form.Assemble()
    load.Assemble()
    matrix, solution, right = mfem.SparseMatrix(), mfem.Vector(), mfem.Vector()
    form.FormLinearSystem(fixed, field, load, matrix, solution, right, 1)
    mfem.PCG(matrix, mfem.GSSmoother(matrix), right, solution, -1, 1000, 1e-14, 0.0)
    form.RecoverFEMSolution(solution, load, field)


class Stretched(Approximation):
    """Elements up to 30 times as long as wide, with features that are stretched too or not."""

    def __init__(self, rng: np.random.Generator) -> None:
        mesh = random_mesh(rng, str(rng.choice(["quad", "quad", "triangle", "paved", "hex"])))
        factors = np.ones(mesh.Dimension())
        factors[rng.integers(len(factors))] = 1 / log_uniform(rng, 3, 30)
        squeeze(mesh, factors)
        super().__init__(rng, mesh)
        undone = factors ** -rng.choice([0.5, 1.0])
        self._functions = [lambda x, f=f: f(x * undone) for f in self._functions]  # type: ignore[misc]


class Materials(Approximation):
    """Layers of two materials, with a kink between them."""

    def __init__(self, rng: np.random.Generator) -> None:
        shape = str(rng.choice(["quad", "quad", "triangle", "triangle", "hex", "tet"]))
        cells = int(rng.integers(3, 10) if shape in ("quad", "triangle") else rng.integers(2, 4))
        mesh, wall = meshes.box(cells, shape), int(rng.integers(1, cells)) / cells
        for element in np.flatnonzero(meshes.centres(mesh)[:, 0] > wall).tolist():
            mesh.SetAttribute(element, 2)
        mesh.SetAttributes()
        super().__init__(rng, mesh)
        slope, wave = np.exp(rng.normal()), rng.normal(0, 2, mesh.Dimension())
        self._functions = [
            lambda x, f=f: f(x) + slope * np.abs(x[:, 0] - wall) * np.cos(x @ wave)  # type: ignore[misc]
            for f in self._functions
        ]


class FirstSolve(Known):
    """-Δu = 1 with u = 0 on the walls, from a handful of elements. The solution is not known."""

    finer_levels = 0

    def __init__(self, rng: np.random.Generator) -> None:
        mesh = notched_mesh(rng)
        order = int(rng.choice([1, 1, 2, 2, 3] if mesh.Dimension() == 2 else [1, 2]))
        self.field = fields.new_field(mesh, order, "H1")
        self.steps = 8 if mesh.Dimension() == 2 else 3
        self.options = {
            "fraction": float(rng.choice([0.1, 0.2])),
            "max_elements": 400 if mesh.Dimension() == 2 else 150,
            "norm": "h1" if rng.random() < 0.8 else "l2",
        }

    def solve(self, field: Any, step: int) -> None:
        space, one = field.FESpace(), mfem.ConstantCoefficient(1.0)
        form, load, walls = mfem.BilinearForm(space), mfem.LinearForm(space), mfem.intArray()
        form.AddDomainIntegrator(mfem.DiffusionIntegrator())
        load.AddDomainIntegrator(mfem.DomainLFIntegrator(one))
        space.GetBoundaryTrueDofs(walls)
        field.Assign(0.0)
        _solve(form, load, walls, field)


class VectorElements(Known):
    """A random vector field, interpolated in an ND or RT space."""

    finer_levels = 0

    def __init__(self, rng: np.random.Generator, boxes: bool = False) -> None:
        kinds = ["quad", "paved", "triangle", "delaunay", "hex", "tet"]
        kind = str(rng.choice(["quad", "quad", "paved", "hex"] if boxes else kinds))
        mesh = random_mesh(rng, kind)
        dim, nedelec = mesh.Dimension(), rng.random() < 0.6
        order = int(rng.choice([1, 1, 2, 3] if dim == 2 else [1, 1, 2]))
        order = 1 if nedelec and kind == "tet" else order  # others need a conforming mesh
        collection = (
            mfem.ND_FECollection(order, dim) if nedelec else mfem.RT_FECollection(order - 1, dim)
        )
        space = mfem.FiniteElementSpace(mesh, collection)
        self.field = mfem.GridFunction(space)
        self.field.keep_alive = space, collection, mesh
        self._functions = [random_function(rng, dim, smooth=True) for _ in range(dim)]
        self._mixing = rng.normal(size=(dim, dim)) * np.exp(rng.normal(size=(dim, 1)))
        self.steps = 4 if dim == 2 else 2
        self.options = {"fraction": 0.1, "max_elements": 600 if dim == 2 else 300}

    def exact(self, x: np.ndarray, step: int) -> np.ndarray:
        return np.stack([function(x) for function in self._functions], axis=1) @ self._mixing

    def solve(self, field: Any, step: int) -> None:
        space = field.FESpace()
        mesh = space.GetMesh()
        rich = fields.new_field(mesh, space.FEColl().GetOrder() + 1, "H1", mesh.Dimension())
        fields.interpolate(rich, lambda x: self.exact(x, step))
        field.ProjectCoefficient(mfem.VectorGridFunctionCoefficient(rich))


class Resolved(Known):
    """A smooth function on a mesh that resolves it, where a tolerance ends.

    The other episodes seldom get that far, least of all in 3D, and alone they teach the network to
    suspect a hidden feature in every element.
    """

    steps = 1

    def __init__(self, rng: np.random.Generator) -> None:
        kind = str(
            rng.choice(["triangle", "delaunay", "quad", "tet", "tet", "tet", "hex", "wedge"])
        )
        mesh = random_mesh(rng, kind)
        dim, family = mesh.Dimension(), "H1" if rng.random() < 0.75 else "L2"
        self._function = resolved_function(rng, dim, float(np.median(meshes.sizes(mesh))))
        self.field = fields.new_field(mesh, int(rng.choice([1, 1, 2, 2, 3])), family)
        self.options = {"fraction": float(rng.uniform(0.05, 0.5)), "max_elements": 600}

    def exact(self, x: np.ndarray, step: int) -> np.ndarray:
        return self._function(x)

    def solve(self, field: Any, step: int) -> None:
        fields.interpolate(field, self._function)


class PaperStatic(Known):
    """The four classes of the paper on its own mesh, a few elements at a time."""

    steps = 4

    def __init__(self, rng: np.random.Generator) -> None:
        self._function = paper.draw("static", str(rng.choice(paper.CLASSES["static"])), rng)
        self.field = fields.new_field(meshes.box(8), int(rng.choice([1, 2, 2, 2, 2, 3])), "H1")
        self.options = {"k": int(rng.integers(2, 8)), "max_depth": 3}

    def exact(self, x: np.ndarray, step: int) -> np.ndarray:
        return self._function(*x.T)

    def solve(self, field: Any, step: int) -> None:
        field.GetDataArray()[:] = self.exact(fields.node_points(field.FESpace()), step)


class Transported(Known):
    """Periodic DG advection of pulses and plateaus under a budget, numerical wake and all."""

    steps = 5

    def __init__(self, rng: np.random.Generator) -> None:
        shape = str(rng.choice(["quad", "triangle", "hex"], p=[0.65, 0.27, 0.08]))
        cells = int(rng.integers(*{"quad": (8, 18), "triangle": (6, 12), "hex": (4, 6)}[shape]))
        mesh = meshes.box(cells, shape, periodic=True)
        dim = mesh.Dimension()
        order = int(rng.choice([0, 1, 2, 3], p=[0.08, 0.27, 0.5, 0.15])) if dim == 2 else 1
        self.field = fields.new_field(mesh, order)
        direction = rng.normal(size=dim)
        self.velocity = direction / np.linalg.norm(direction)
        self.horizon = rng.uniform(0.04, 0.25)
        budget = int(mesh.GetNE() * rng.uniform(1.6, 4))
        self.options = {"max_elements": budget, "max_depth": 2 if dim == 2 else 1}
        self._pulses = [
            (
                rng.uniform(0, 1, dim),
                rng.uniform(0.05, 0.2) * (rng.random() < 0.7),
                min(log_uniform(rng, 0.25, 1.0) / cells, 0.09),
                rng.random() < 0.3,
            )
            for _ in range(rng.integers(1, 3))
        ]

    def _time(self, step: int) -> float:
        """The first steps only fit the mesh to the initial condition."""
        return max(step - 2, 0) * (self.horizon or 0.0)

    def exact(self, x: np.ndarray, step: int) -> np.ndarray:
        total = np.zeros(len(x))
        for centre, radius, width, plateau in self._pulses:
            offset = x - centre - self.velocity * self._time(step)
            distance = (np.linalg.norm(offset - np.rint(offset), axis=1) - radius) / width
            total += 1 - np.tanh(2 * distance) if plateau else np.exp(-(distance**2))
        return total

    def solve(self, field: Any, step: int) -> None:
        if self._time(step) == 0:
            fields.interpolate(field, lambda x: self.exact(x, step))
        else:
            start = self._time(step - 1)
            Advection(field, self.velocity).step(start, self._time(step) - start)


class Evolving(Known):
    """A `Simulation` under a budget. The same solver, a level finer, stands for the truth."""

    finer_levels, steps, horizon = 1, 6, 0.04
    _CELLS, _DEPTH = 8, 2

    def __init__(self, rng: np.random.Generator) -> None:
        self._simulation = simulation = draw_simulation(rng, 1 / (self._CELLS << self._DEPTH + 1))
        self.field = simulation.field(self._CELLS)
        self.options = {"max_elements": int(rng.integers(250, 700)), "max_depth": self._DEPTH}
        truth, self._truths = simulation.field(self._CELLS, self._DEPTH + 1), []
        for step in range(self.steps + 1):
            self._advance(truth, step, self._DEPTH + 1)
            self._truths.append(sampler(truth, tree_for(simulation, self._CELLS, self._DEPTH + 1)))

    def exact(self, x: np.ndarray, step: int) -> np.ndarray:
        return self._truths[step](x)

    def solve(self, field: Any, step: int) -> None:
        self._advance(field, step, self._DEPTH)

    def _advance(self, field: Any, step: int, depth: int) -> None:
        """The first steps only fit the mesh to the initial condition."""
        simulation = self._simulation
        if step <= self._DEPTH:
            fields.interpolate(field, simulation.initial)
            return
        tree, start = tree_for(simulation, self._CELLS, depth), step - self._DEPTH - 1
        solver = simulation.solver(field, tree=tree)
        count = int(np.ceil(self.horizon * (self._CELLS << depth) * simulation.steps_per_cell))
        for number in range(count):
            solver.step((start + number / count) * self.horizon, self.horizon / count)


_DIET: dict[type[Problem], float] = {
    Approximation: 0.28,
    PaperStatic: 0.40,
    Resolved: 0.15,
    Transported: 0.035,
    Evolving: 0.025,
    Stretched: 0.025,
    Materials: 0.02,
    FirstSolve: 0.03,
    VectorElements: 0.035,
}


def mixture(rng: np.random.Generator) -> Problem:
    return list(_DIET)[rng.choice(len(_DIET), p=list(_DIET.values()))](rng)
