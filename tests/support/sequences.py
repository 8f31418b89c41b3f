"""Random sequences of what a program does to its mesh, with `adapt` in between.

    python sequences.py FIRST COUNT                      runs many
    python sequences.py FIRST COUNT debug                with separate device memory
    mpiexec -n 3 python sequences.py FIRST COUNT par     on a ParMesh

All measurements are plain MFEM calls, on the host and by kernels.
"""

import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from amr_policy import RefinementController

PARALLEL = __name__ == "__main__" and "par" in sys.argv
if PARALLEL:
    import mfem.par as mfem
    from mpi4py import MPI

    total = MPI.COMM_WORLD.allreduce
    Space, Field = mfem.ParFiniteElementSpace, mfem.ParGridFunction
else:
    import mfem.ser as mfem

    total, Space, Field = (lambda value: value), mfem.FiniteElementSpace, mfem.GridFunction
if __name__ == "__main__" and "debug" in sys.argv:
    DEVICE = mfem.Device("debug")

SHAPES = "SEGMENT", "TRIANGLE", "QUADRILATERAL", "TETRAHEDRON", "HEXAHEDRON", "WEDGE", "MIXED"
MIXED = Path(__file__).with_name("mixed.mesh")
ONE = mfem.ConstantCoefficient(1.0)


def make_mesh(rng):
    shape = str(rng.choice(SHAPES[PARALLEL:]))
    if shape == "SEGMENT":
        mesh = mfem.Mesh.MakeCartesian1D(7)
    elif shape == "MIXED":
        mesh = mfem.Mesh(str(MIXED), 1, 1)
    elif shape in ("TRIANGLE", "QUADRILATERAL"):
        mesh = mfem.Mesh.MakeCartesian2D(4, 3, getattr(mfem.Element, shape))
    else:
        mesh = mfem.Mesh.MakeCartesian3D(2, 2, 1 + (shape[0] == "H"), getattr(mfem.Element, shape))
    if rng.random() < 0.3:
        # MFEM's own boundary integrals crash on segments with discontinuous nodes.
        order, broken = int(rng.integers(1, 3)), rng.random() < 0.3 and shape != "SEGMENT"
        mesh.SetCurvature(order, bool(broken))
    if rng.random() < 0.8 or (PARALLEL and shape not in ("TRIANGLE", "TETRAHEDRON")):
        mesh.EnsureNCMesh(True)
        if rng.random() < 0.4:
            mesh.UniformRefinement()
    return shape, mfem.ParMesh(MPI.COMM_WORLD, mesh) if PARALLEL else mesh


def values(vector):
    if vector.Size() == 0:
        return np.empty(0)
    vector.HostReadWrite()
    return vector.GetDataArray()


def seen_by_a_kernel(vector):
    copy = mfem.Vector(vector.Size())
    copy.UseDevice(True)
    copy.Set(1.0, vector)
    return values(copy).copy()


class Program:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng([0x5E9, seed])
        self.shape, self.mesh = make_mesh(rng)
        self.dim = self.mesh.Dimension()
        self.origin, self.inverse = 0.0, np.eye(self.dim)  # take points back to the unit box
        self.fields, self.densities, self.log = [], [], []
        self.histories, self.states, self.forms = [], [], []
        self.storages = []  # each a vector, and a function that lists those that lie in it
        self.has_blocks = False
        self.solver_rng = np.random.default_rng([0x501, seed])
        self.u = self.new_field(str(rng.choice(["H1", "L2"])), int(rng.integers(1, 3)))
        budget = int(self.mesh.GetGlobalNE() * rng.uniform(0.7, 3)) + 20
        options = [{}, {}, {"tolerance": 0.01}, {"fraction": 0.2}][rng.integers(4)]
        options |= {"max_elements": budget, "max_depth": 3, "nc_limit": int(rng.integers(3))}
        if PARALLEL and self.mesh.Nonconforming():
            options["rebalance"] = bool(rng.random() < 0.6)
        if seed % 3 == 2 and not (PARALLEL and self.dim == 3):
            options["anisotropic"] = True
        self.amr, self.options = RefinementController(self.observed(), **options), options
        self.mesh.attribute_sets.SetAttributeSet("steel", mfem.intArray([1]))
        self.mesh.bdr_attribute_sets.SetAttributeSet("wall", mfem.intArray([1, 2]))

    def observed(self):
        if self.rng.random() < 0.7:
            return self.u
        second = self.new_field(str(self.rng.choice(["H1", "ND"][: self.dim])), 1)
        self.fields.append(second)
        self.reset()
        return [self.u, second]

    def new_field(self, family, order):
        if family == "Positive":
            collection = mfem.L2_FECollection(order, self.dim, mfem.BasisType.Positive)
        else:
            collection = getattr(mfem, f"{family}_FECollection")(order, self.dim)
        space = Space(self.mesh, collection)
        field = Field(space)
        field.held, field.family, field.order = (space, collection), family, order
        field.Assign(0.0)
        return field

    def points(self, collection):
        space = Space(self.mesh, collection, self.dim)
        x = Field(space)
        self.mesh.GetNodes(x)
        return values(x).reshape(self.dim, -1).T.copy()

    def polynomial(self, field):
        """The dofs of a function that the field's space holds."""
        if field.family in ("ND", "RT"):
            constant = mfem.VectorConstantCoefficient(mfem.Vector([1.0, -2.0, 0.5][: self.dim]))
            expected = Field(field.held[0])
            expected.ProjectCoefficient(constant)
            return values(expected).copy()
        x = self.points(field.held[1])
        return (1 + x @ [0.3, -0.2, 0.4][: self.dim]) ** field.order

    def integral(self, field, attribute=None, boundary=False):
        form = mfem.LinearForm(field.held[0])
        integrator = (mfem.BoundaryLFIntegrator if boundary else mfem.DomainLFIntegrator)(ONE, 1, 5)
        add = form.AddBoundaryIntegrator if boundary else form.AddDomainIntegrator
        listed = self.mesh.bdr_attributes if boundary else self.mesh.attributes
        marker = mfem.intArray([int(attribute in (None, a + 1)) for a in range(listed.Max())])
        add(integrator, marker)
        form.Assemble()
        return total(float(values(form) @ values(field)))

    def measure(self):
        """The extent and place of every label, and the mass of every density."""
        probe = self.new_field("H1", 1)
        values(probe)[:] = self.polynomial(probe)
        found = {f"mass {k}": self.integral(field) for k, field in enumerate(self.densities)}
        for boundary, listed in enumerate((self.mesh.attributes, self.mesh.bdr_attributes)):
            for attribute in listed.ToList():
                found[boundary, attribute] = self.integral(probe, attribute, boundary)
        found["sets"] = sum(self.mesh.bdr_attribute_sets.GetAttributeSet("wall").ToList())
        return found | {"named": self.mesh.attribute_sets.AttributeSetExists("steel")}

    def reset(self):
        for field in self.fields:
            values(field)[:] = self.polynomial(field)
        for vector, field in self.states:
            vector.SetSize(field.held[0].GetTrueVSize())
            values(vector)[:] = self.true_dofs(field)

    def vectors(self):
        """Those with memory of their own, and those that lie in a storage."""
        views = [view for _, listed in self.storages for view in listed()]
        others = (
            self.u,
            *self.fields,
            *self.densities,
            *self.histories,
            *(v for v, _ in self.states),
        )
        inside = {int(view.this) for view in views}
        owners = [vector for vector in others if int(vector.this) not in inside]
        return owners + [storage for storage, _ in self.storages], views

    def synchronise(self):
        for storage, listed in self.storages:
            for view in listed():
                view.SyncMemory(storage)

    def to_host(self):
        for storage, _ in self.storages:
            values(storage)
        self.synchronise()

    def solve(self):
        """A kernel gives each vector its values, and leaves wrong ones on the host."""
        for vector in self.vectors()[0]:
            if vector.Size() and self.solver_rng.random() < 0.7:
                values(vector)[:] *= -1
                vector.UseDevice(True)
                vector *= -1.0
        self.synchronise()

    def check_kernels(self):
        """They see what the host sees, through every block and field, with no call to Sync."""
        vectors = sum(self.vectors(), [])
        seen = list(map(seen_by_a_kernel, vectors))
        masses = []
        for form, field in self.forms:
            form.Assemble()
            weighted = mfem.Vector(field.Size())
            weighted.UseDevice(True)
            form.Mult(field, weighted)
            masses.append(total(values(weighted).sum()))
        self.to_host()
        for vector, kernel in zip(vectors, seen, strict=True):
            assert np.array_equal(values(vector), kernel), type(vector).__name__
        assert np.allclose(masses, [self.integral(field) for _, field in self.forms], atol=1e-10)

    def true_dofs(self, field):
        restriction = field.held[0].GetRestrictionMatrix()
        result = mfem.Vector(field.held[0].GetTrueVSize())
        if restriction is None or result.Size() == 0:
            return values(field)[: result.Size()]
        restriction.Mult(field, result)
        return values(result).copy()

    def smooth_history(self, function):
        """What its first component holds. The second is random."""
        x = mfem.QuadratureFunction(function.space, self.dim)
        if x.Size():
            mfem.PositionVectorCoefficient(self.dim).Project(x)
        linear = 1 + values(x).reshape(-1, self.dim) @ [0.3, -0.2, 0.4][: self.dim]
        return linear ** (function.space.GetOrder() // 2)

    def adapt(self):
        x = self.points(self.u.held[1])
        x = (x - self.origin) @ self.inverse
        values(self.u)[:] = np.exp(-((x - self.rng.random(self.dim)) ** 2).sum(axis=1) / 0.2**2)
        for field in self.densities:
            field.Randomize(int(self.rng.integers(1, 99)))
            values(field)[:] = values(field) > 0.5
        for function in self.histories:
            function.Randomize(int(self.rng.integers(1, 99)))
            values(function)[:] = values(function) > 0.5
            values(function)[::2] = self.smooth_history(function)
        before, count = self.measure(), self.mesh.GetGlobalNE()
        self.solve()
        try:
            result = self.amr.adapt()
        except ValueError as refusal:
            if not (PARALLEL and "interior boundary" in str(refusal)):
                raise
            self.to_host()
            assert (self.measure(), self.mesh.GetGlobalNE()) == (before, count)
            return None
        self.check_kernels()
        after = self.measure()
        assert before.keys() == after.keys(), (before, after)
        for key in before:
            assert abs(after[key] - before[key]) < 1e-10, (key, before[key], after[key])
        for field in self.fields:
            assert np.allclose(values(field), self.polynomial(field), atol=1e-9), field.family
        for vector, field in self.states:
            assert np.array_equal(values(vector), self.true_dofs(field))
        for function in self.histories:
            assert np.allclose(values(function)[::2], self.smooth_history(function), atol=1e-8)
        bounded = [values(f)[1::2] for f in self.histories] + list(map(values, self.densities))
        assert all((np.abs(each - 0.5) <= 0.5 + 1e-11).all() for each in bounded)
        assert (
            result.elements == self.mesh.GetGlobalNE() <= max(self.options["max_elements"], count)
        )
        return result

    def relabel(self):
        mesh, normal, label = (
            self.mesh,
            self.rng.normal(size=self.dim),
            int(self.rng.integers(2, 9)),
        )
        cut = (self.rng.random(self.dim) @ np.linalg.inv(self.inverse) + self.origin) @ normal
        if self.rng.random() < 0.5:
            centres = self.points(mfem.L2_FECollection(0, self.dim))
            for e in np.flatnonzero(centres @ normal > cut).tolist():
                mesh.GetElement(e).SetAttribute(label)
        else:
            corners = self.points(mfem.H1_FECollection(1, self.dim))
            for b in range(mesh.GetNBE()):
                if corners[list(mesh.GetBdrElementVertices(b))].mean(axis=0) @ normal > cut:
                    mesh.SetBdrAttribute(b, label)
        mesh.SetAttributes()

    def move(self):
        matrix = np.eye(self.dim) + self.rng.uniform(-0.2, 0.2, (self.dim, self.dim))
        shift = self.rng.uniform(-0.3, 0.3, self.dim)
        if self.mesh.GetNodes() is None:
            x = mfem.Vector()
            self.mesh.GetVertices(x)
            rows = values(x).reshape(self.dim, -1).T
            rows[:] = rows @ matrix + shift
            self.mesh.SetVertices(x)
        else:
            rows = values(self.mesh.GetNodes()).reshape(-1, self.dim)
            rows[:] = rows @ matrix + shift
            self.mesh.NodesUpdated()
        self.origin = (self.origin + np.zeros(self.dim)) @ matrix + shift
        self.inverse = np.linalg.inv(matrix) @ self.inverse
        self.reset()

    def track(self):
        families = ["H1", "L2", "Positive"] + ["ND", "RT"] * (self.dim > 1)
        family = str(self.rng.choice(families))
        order = int(self.rng.integers(family in ("H1", "ND"), 3 + (self.dim < 3)))
        field = self.new_field(family, order)
        self.amr.track(field)
        self.log.append((family, order))
        if family == "Positive":
            self.densities.append(field)
            return
        self.fields.append(field)
        if self.options.get("fraction") is None:  # and one that the user forgets
            forgotten = Field(field.held[0])
            forgotten.held, forgotten.family, forgotten.order = field.held, family, order
            self.fields.append(forgotten)
        self.reset()

    def track_other(self):
        """A complex field, a vector of true dofs, or data at quadrature points."""
        kind, order = self.rng.choice(["complex", "true", "points"]), int(self.rng.integers(1, 3))
        field = self.new_field("H1", order)
        self.log.append((kind, order))
        if kind == "points":
            space = mfem.QuadratureSpace(self.mesh, 2 * order)
            self.histories.append(function := mfem.QuadratureFunction(space, 2))
            function.space = space
            self.amr.track(function)
        elif kind == "true":
            self.states.append((mfem.Vector(field.held[0].GetTrueVSize()), field))
            self.amr.track(self.states[-1][0], true_dofs_of=field)
            self.fields.append(field)
        elif not total(field.held[0].GetTrueVSize() == 0):
            whole = getattr(mfem, "Par" * PARALLEL + "ComplexGridFunction")(field.held[0])
            self.amr.track(whole)
            parts = whole.real(), whole.imag()
            self.storages.append((whole, lambda: parts))
            self.to_host()
            for part in parts:
                part.held, part.family, part.order, part.complex = field.held, "H1", order, whole
                self.fields.append(part)
        self.reset()

    def track_blocks(self):
        """Two fields in a BlockVector, by their values or true dofs, and a right-hand side."""
        how = str(self.solver_rng.choice(["MakeRef", "MakeTRef", "true_dofs_of", "each block"]))
        fields = [self.new_field("H1", 2), self.new_field("L2", 1)]
        spaces = [field.held[0] for field in fields]
        if total(any(space.GetTrueVSize() == 0 for space in spaces)):
            return
        sizes = [s.GetVSize() if how == "MakeRef" else s.GetTrueVSize() for s in spaces]
        offsets = mfem.intArray([0, sizes[0], sum(sizes)])
        state, right = mfem.BlockVector(offsets), mfem.BlockVector(offsets)
        state.offsets, blocks = offsets, [state.GetBlock(0), state.GetBlock(1)]
        values(state)[:], values(right)[:] = 0, 0
        if how in ("MakeRef", "MakeTRef"):
            for field, space, start in zip(fields, spaces, (0, sizes[0]), strict=True):
                getattr(field, how)(space, state, start)
            self.amr.track(*fields)
        elif how == "true_dofs_of":
            self.amr.track(state, true_dofs_of=fields)
        else:
            for block, field in zip(blocks, fields, strict=True):
                self.amr.track(block, true_dofs_of=field)

        def views():
            true = [field.GetTrueVector() for field in fields] if how == "MakeTRef" else []
            return [*blocks, *true, *(field for field in fields if not field.OwnsData())]

        self.storages += [(state, views), (right, lambda: [right.GetBlock(0), right.GetBlock(1)])]
        self.fields += fields
        self.states += list(zip(blocks, fields, strict=True)) * (how != "MakeRef")
        self.has_blocks = True
        self.log.append(how)
        self.reset()

    def track_form(self):
        """A partially assembled one, which moves the nodes and its fields to the device."""
        if self.shape in ("QUADRILATERAL", "HEXAHEDRON") and not total(self.mesh.GetNE() == 0):
            field = self.new_field(str(self.solver_rng.choice(["H1", "L2"])), 1)
            form = getattr(mfem, "Par" * PARALLEL + "BilinearForm")(field.held[0])
            form.SetAssemblyLevel(mfem.AssemblyLevel_PARTIAL)
            form.AddDomainIntegrator(mfem.MassIntegrator())
            form.Assemble()
            self.amr.track(field, form)
            self.fields.append(field)
            self.forms.append((form, field))
            self.reset()

    def refine(self):
        """As MFEM does it alone, which may undo moves and labels."""
        if self.histories or self.has_blocks:  # MFEM cannot update those
            return
        marks = mfem.intArray([0][: self.mesh.GetNE()])
        if self.mesh.Conforming() and self.shape in ("WEDGE", "MIXED"):
            self.mesh.EnsureNCMesh(True)
        self.mesh.GeneralRefinement(marks)
        fields = self.u, *self.fields, *self.densities
        for field in fields:
            field.held[0].Update()
        wholes = [getattr(field, "complex", field) for field in fields]
        for field in {id(whole): whole for whole in wholes}.values():
            field.Update()
        for form, _ in self.forms:
            form.Update()
        self.to_host()
        if self.mesh.GetNodes() is None and self.mesh.Nonconforming():
            self.origin, self.inverse = 0.0, np.eye(self.dim)
        self.mesh.SetAttributes()
        self.mesh.attribute_sets.SetAttributeSet("steel", mfem.intArray([1]))
        self.mesh.bdr_attribute_sets.SetAttributeSet("wall", mfem.intArray([1, 2]))
        self.reset()


def run(seed, steps=12):
    """How many elements it has split, and families merged."""
    program, done = Program(seed), Counter()
    actions = ["adapt"] * 5 + ["relabel", "relabel", "move", "track", "track", "refine"]
    actions += ["track_other"] * 2
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "refining only|not rebalancing")
        warnings.filterwarnings("error", "a field and the vector")
        script = ["track", *program.rng.choice(actions, steps).tolist(), "adapt"]
        for action in "track_blocks", "track_form":
            if program.solver_rng.random() < 0.7:
                script.insert(program.solver_rng.integers(len(script)), action)
        for action in script:
            program.log.append(action)
            try:
                result = getattr(program, action)()
            except Exception as error:
                error.add_note(f"seed {seed}: {program.shape} {program.options} {program.log}")
                raise
            if result is not None:
                done.update(refined=result.refined, coarsened=result.coarsened)
    return done


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:3])
    print("all kept:", dict(sum(map(run, range(first, first + count)), Counter())))
