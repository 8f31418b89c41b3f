"""The solvers behind the measurements, tested as solvers."""

import mfem.ser as mfem
import numpy as np
import pytest

from amr_policy._programs.sim.advection import Advection
from amr_policy._programs.sim.fields import components, interpolate, l2_error, new_field
from amr_policy._programs.sim.meshes import SHAPES, box, centres, refine, sample, sizes
from amr_policy._programs.sim.tree import Tree
from amr_policy.training.studies.gas import Euler, conserved, reference_density


def wave(x):
    return np.sin(2 * np.pi * x.sum(axis=1))


def zero(x):
    return np.zeros(len(x))


def test_error_of_a_known_difference_on_a_mixed_mesh():
    field = new_field(sample("square-mixed.mesh"), 2, "H1")
    interpolate(field, lambda x: x[:, 0] ** 2)
    assert l2_error(field, lambda x: x[:, 0] ** 2) < 1e-14
    assert l2_error(field, zero) == pytest.approx(np.sqrt(1 / 5))


@pytest.mark.parametrize("shape", ["quad", "triangle"])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_advection_converges_at_order_p_plus_one(shape, order):
    velocity, errors = np.array([0.8, -0.5]), []
    for cells in (8, 16):
        field = new_field(box(cells, shape, periodic=True), order)
        interpolate(field, wave)
        Advection(field, velocity).step(0.0, 0.4)
        errors.append(l2_error(field, lambda x: wave(x - 0.4 * velocity)))
    assert np.log2(errors[0] / errors[1]) > order + 0.7


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("order", [0, 2])
def test_noise_decays_and_mass_stays_across_hanging_nodes(shape, order):
    mesh, rng = box(3, shape, periodic=True), np.random.default_rng(0)
    field = new_field(mesh, order)
    refine(field, np.arange(0, mesh.GetNE(), 7))
    field.GetDataArray()[:] = rng.normal(size=field.Size())
    integral = mfem.LinearForm(field.FESpace())
    integral.AddDomainIntegrator(mfem.DomainLFIntegrator(mfem.ConstantCoefficient(1.0)))
    integral.Assemble()
    mass, norm = integral * field, l2_error(field, zero)
    Advection(field, rng.normal(size=mesh.Dimension())).step(0.0, 1.0)
    assert integral * field == pytest.approx(mass, abs=1e-12)
    assert l2_error(field, zero) < 0.7 * norm


def test_a_rotation_turns_a_bump_by_a_quarter():
    def bump(centre):
        return lambda x: np.exp(-((x - centre) ** 2).sum(axis=1) / 0.1**2)

    field = new_field(box(12), 3)
    interpolate(field, bump([0.7, 0.5]))
    Advection(field, lambda x: (x - 0.5)[:, ::-1] * [-1, 1]).step(0.0, np.pi / 2)
    assert l2_error(field, bump([0.5, 0.7])) < 0.01 * l2_error(field, zero)


def test_advection_refuses_what_it_cannot_step():
    with pytest.raises(ValueError, match="L2 space"):
        Advection(new_field(box(2), 1, "H1"), [1.0, 0.0])
    field = new_field(box(2), 1)
    solver = Advection(field, [1.0, 0.0])
    refine(field, np.array([0]))
    with pytest.raises(ValueError, match="rebuild"):
        solver.step(0.0, 0.1)


def test_centres_and_sizes_leave_the_mesh_without_nodes():
    mesh = box(2, "hex")
    assert sizes(mesh) == pytest.approx(np.full(8, 0.5))
    assert np.abs(centres(mesh) - 0.5) == pytest.approx(np.full((8, 3), 0.25))
    assert mesh.GetNodes() is None


def test_euler_converges_to_the_independent_spectral_reference():
    def initial(x):
        velocity = np.column_stack([0.5 + 0.1 * np.sin(2 * np.pi * x[:, 1]), np.full(len(x), 0.2)])
        return conserved(1 + 0.2 * wave(x), velocity, 1 + 0.1 * np.cos(2 * np.pi * x[:, 0]))

    reference, errors = reference_density(initial, 0.1, side=32), []
    for cells in (6, 12):
        state = new_field(mesh := box(cells, periodic=True), 2, "L2", 4)
        interpolate(state, initial)
        Euler(state, Tree(mesh, 0)).step(0.0, 0.1)
        errors.append(l2_error(components(state)[0], reference))
    assert errors[1] < 1e-3
    assert np.log2(errors[0] / errors[1]) > 2.3
