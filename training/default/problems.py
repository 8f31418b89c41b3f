"""The episodes that the shipped `default` policy learns from."""

from typing import Any

import mfem.ser as mfem
import numpy as np

from amr_policy._sim import fields, meshes
from amr_policy._sim.advection import Advection
from amr_policy.training.default.functions import log_uniform, random_function, resolved_function
from amr_policy.training.default.meshes import random_mesh
from amr_policy.training.paper import functions as paper
from amr_policy.training.problem import Problem


class Approximation(Problem):
    """A random function, interpolated or found by Galerkin's method, on any mesh and space."""

    def __init__(self, rng: np.random.Generator) -> None:
        mesh = random_mesh(rng)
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
        form.Assemble()
        load.Assemble()
        matrix, solution, right = mfem.SparseMatrix(), mfem.Vector(), mfem.Vector()
        form.FormLinearSystem(fixed, field, load, matrix, solution, right, 1)
        mfem.PCG(matrix, mfem.GSSmoother(matrix), right, solution, -1, 1000, 1e-14, 0.0)
        form.RecoverFEMSolution(solution, load, field)


class Resolved(Problem):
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


class PaperStatic(Problem):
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


class Transported(Problem):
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
            Advection(field, self.velocity).advance(self._time(step) - self._time(step - 1))


def mixture(rng: np.random.Generator) -> Problem:
    kinds = Approximation, PaperStatic, Transported
    return kinds[rng.choice(3, p=[0.44, 0.48, 0.08])](rng)
