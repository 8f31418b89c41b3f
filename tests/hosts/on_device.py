"""Programs that keep their state on a device. `test_device.py` runs them in a new process."""

import warnings

import mfem.ser as mfem
import numpy as np
import pytest
from mfem_cases import bump, h1, l2
from sequences import run, seen_by_a_kernel, values

from amr_policy import RefinementController
from amr_policy._programs.sim.fields import interpolate
from amr_policy._programs.sim.meshes import box


class Solver:
    """A pulse u and a constant v in one BlockVector. Each spans pages, which MFEM can lock."""

    def __init__(self, budget, track_v=True):
        mesh = box(8)
        mesh.UniformRefinement()
        self.space = space = l2(mesh).keep_alive
        self.offsets = mfem.intArray([k * space.GetVSize() for k in range(3)])
        self.state = mfem.BlockVector(self.offsets)
        self.state.UseDevice(True)
        self.u, self.v = (mfem.GridFunction(space, self.state, self.offsets[k]) for k in range(2))
        interpolate(self.u, bump([0.3, 0.3]))
        values(self.v)[:] = 3
        self.amr = RefinementController(self.u, max_elements=budget, max_depth=3)
        self.amr.track(self.state, *[self.v] * track_v)

    def step(self):
        self.state *= 2.0

    def synchronise(self):
        for view in self.views():
            view.SyncMemory(self.state)

    def views(self):
        return self.u, self.state.GetBlock(0), self.v, self.state.GetBlock(1)

    def check(self, constant):
        half = self.space.GetVSize()
        assert seen_by_a_kernel(self.state)[half:] == pytest.approx(np.full(half, constant))


def kernels_see_new_blocks():
    for budget in 100, 600:
        solver = Solver(budget)
        solver.step()
        solver.synchronise()
        assert solver.amr.adapt()
        for view in solver.views()[2:]:
            assert seen_by_a_kernel(view) == pytest.approx(np.full(solver.v.Size(), 6))
        solver.check(6)


def a_vector_shrinks_and_grows_within_its_capacity():
    solver = Solver(100)
    for turn, budget in enumerate((100, 200), 1):
        solver.step()
        solver.synchronise()
        assert RefinementController(solver.u, max_elements=budget).adapt().elements > 0.9 * budget
        solver.check(3 * 2**turn)


def a_program_that_stays_on_the_device_synchronises_once():
    solver = Solver(400)
    solver.step()
    solver.synchronise()
    first = solver.amr.score()
    solver.step()
    assert solver.amr.score() == pytest.approx(4 * first, rel=1e-3)
    assert solver.amr.adapt()
    solver.step()
    for view in solver.views()[2:]:
        assert seen_by_a_kernel(view) == pytest.approx(np.full(solver.v.Size(), 24))


def a_program_that_only_steps_the_vector_never_synchronises():
    for track_v in True, False:
        solver = Solver(400, track_v)
        solver.step()
        assert solver.amr.adapt()
        solver.step()
        solver.check(12)


def a_field_that_was_read_since_is_still_the_older():
    solver = Solver(400)
    solver.step()
    solver.synchronise()
    solver.v.HostRead()
    solver.v.Read()
    solver.step()
    assert solver.amr.adapt()
    solver.check(12)


def a_program_that_only_writes_the_field_never_synchronises():
    solver = Solver(400)
    solver.step()
    solver.amr.score()
    values(solver.v)[:] = 5
    assert solver.amr.adapt()
    solver.check(5)


def writing_both_without_synchronising_is_warned_about():
    solver = Solver(400)
    solver.step()
    values(solver.v)[:] = 5
    with pytest.warns(UserWarning, match="SyncAliasMemory"):
        assert solver.amr.adapt()
    solver.check(5)


def fit_passes_a_projection_on_to_true_dofs_on_the_device():
    for how in "MakeTRef", "true_dofs_of":
        u = l2(box(8))
        offsets = mfem.intArray([0, u.Size()])
        state = mfem.BlockVector(offsets)
        state.UseDevice(True)
        state.Assign(1.0)
        if how == "MakeTRef":
            u.MakeTRef(u.keep_alive, state, 0)
        amr = RefinementController(u, max_elements=200)
        amr.track(state, true_dofs_of=u if how == "true_dofs_of" else None)

        def project(u=u):
            u.HostWrite()
            interpolate(u, bump([0.3, 0.3]))

        assert amr.fit(project).elements > 150
        expected = l2(u.FESpace().GetMesh(), bump([0.3, 0.3]))
        assert seen_by_a_kernel(state) == pytest.approx(values(expected))


def the_parts_of_a_complex_field_need_no_synchronising():
    space = l2(box(8)).keep_alive
    whole = mfem.ComplexGridFunction(space)
    whole.real().HostWrite()
    interpolate(whole.real(), bump([0.3, 0.3]))
    whole.imag().Assign(3.0)
    assert RefinementController(whole, max_elements=200).adapt().elements > 150
    real, imaginary = np.split(seen_by_a_kernel(whole), 2)
    assert real.max() > 0.5
    assert imaginary == pytest.approx(np.full(space.GetVSize(), 3))


def essential_dofs_on_the_device_follow():
    mesh, collection = box(8), mfem.H1_FECollection(2, 2)
    u, space = l2(mesh, bump([0.3, 0.3])), mfem.FiniteElementSpace(mesh, collection)
    form, fixed = mfem.NonlinearForm(space), mfem.intArray()
    space.GetBoundaryTrueDofs(fixed)
    form.SetEssentialTrueDofs(fixed)
    form.GetEssentialTrueDofs().Read()
    amr = RefinementController(u, max_elements=200)
    amr.track(form)
    assert amr.adapt()
    space.GetBoundaryTrueDofs(fixed)
    form.GetEssentialTrueDofs().HostRead()
    assert form.GetEssentialTrueDofs().ToList() == fixed.ToList()


def nodes_in_a_lagrangian_state_move_on_the_device():
    mesh = box(12)
    space = h1(mesh, components=2).keep_alive
    offsets = mfem.intArray([k * space.GetVSize() for k in range(3)])
    state = mfem.BlockVector(offsets)
    state.UseDevice(True)
    velocity, nodes = (mfem.GridFunction(space, state, offsets[k]) for k in range(2))
    mesh.SetNodalGridFunction(nodes)
    interpolate(velocity, lambda x: np.tanh(20 * (x - 0.3)))
    amr = RefinementController(velocity, max_elements=300)
    for step in 1, 2:
        state *= 2.0
        for view in velocity, nodes:
            view.SyncMemory(state)
        assert amr.adapt().elements > 250
        assert seen_by_a_kernel(nodes).max() == pytest.approx(2**step)
    assert sum(map(mesh.GetElementVolume, range(mesh.GetNE()))) == pytest.approx(16)


def a_view_of_one_component_and_a_load_in_a_right_hand_side():
    solver, one = Solver(600), mfem.ConstantCoefficient(1.0)
    right, load = mfem.BlockVector(solver.offsets), mfem.LinearForm()
    right.UseDevice(True)
    right.Assign(7.0)
    load.Update(solver.space, right, solver.offsets[1])
    load.AddDomainIntegrator(mfem.DomainLFIntegrator(one))
    pair = l2(solver.space.GetMesh(), lambda x: 1 + 0 * x, components=2)
    second = mfem.GridFunction(solver.space, pair, solver.space.GetVSize())
    solver.amr.track(load, pair, second)
    pair *= 2.0
    assert solver.amr.adapt()
    assert seen_by_a_kernel(second) == pytest.approx(np.full(solver.u.Size(), 2))
    assert not seen_by_a_kernel(right.GetBlock(1)).any()
    load.Assemble()
    load.SyncAliasMemory(right)
    assert seen_by_a_kernel(right).sum() == pytest.approx(1)


def an_adjoint_on_the_device_is_read_and_follows():
    def marks(on_device):
        mesh = box(16)
        u, z = h1(mesh, bump([0.5, 0.5], 0.3)), h1(mesh, bump([0.3, 0.6], 0.1))
        fresh = h1(mesh, bump([0.7, 0.4], 0.1))
        if on_device:  # then the host has the old values
            z.UseDevice(True)
            z.Set(1.0, fresh)
        else:
            values(z)[:] = values(fresh)
        del fresh
        amr = RefinementController(u, adjoint=z, norm="h1", k=20)
        chosen = amr.mark(20).tolist()
        assert amr.adapt().refined == 20
        assert RefinementController(u, adjoint=z, max_dofs=3000).adapt()
        return chosen, seen_by_a_kernel(z)

    (chosen, z), (expected, on_host) = marks(True), marks(False)
    assert chosen == expected
    assert z == pytest.approx(on_host)


def random_programs():
    assert sum(run(seed)["coarsened"] > 0 for seed in range(8)) > 1


PROGRAMS = (
    kernels_see_new_blocks,
    a_vector_shrinks_and_grows_within_its_capacity,
    a_program_that_stays_on_the_device_synchronises_once,
    a_program_that_only_steps_the_vector_never_synchronises,
    a_field_that_was_read_since_is_still_the_older,
    a_program_that_only_writes_the_field_never_synchronises,
    writing_both_without_synchronising_is_warned_about,
    fit_passes_a_projection_on_to_true_dofs_on_the_device,
    the_parts_of_a_complex_field_need_no_synchronising,
    essential_dofs_on_the_device_follow,
    nodes_in_a_lagrangian_state_move_on_the_device,
    a_view_of_one_component_and_a_load_in_a_right_hand_side,
    an_adjoint_on_the_device_is_read_and_follows,
    random_programs,
)

if __name__ == "__main__":
    DEVICE = mfem.Device("debug")
    warnings.simplefilter("error", UserWarning)
    for program in PROGRAMS:
        print(program.__name__, flush=True)
        program()
    print("all kept")
