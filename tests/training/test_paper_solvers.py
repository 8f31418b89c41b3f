"""The solvers as solvers, and the array form of a field against MFEM's own."""

import mfem.ser as mfem
import numpy as np
import pytest

from amr_policy._programs.sim.advection import Advection
from amr_policy._programs.sim.fields import squared_errors
from amr_policy.training.paper.advection import advect
from amr_policy.training.paper.burgers import DIRECTION, burgers
from amr_policy.training.paper.cells import Cells
from amr_policy.training.paper.problems import BASES, Case


def wave(x, y):
    return 0.5 + 0.25 * np.sin(2 * np.pi * (x + y))


def hanging(side):
    """A periodic mesh with a fifth of its lower half refined."""
    cells = Cells.uniform(side, 1.0)
    for element in range(0, side**2 // 2, 5):
        cells = cells.split(element)
    return cells


def roughly_refined(case, seed=0):
    """A simulation with jumps of several levels, on the boundary or seam too."""
    rng = np.random.default_rng(seed)
    simulation = case.start(rng)
    for _ in range(simulation.max_depth):
        corner = np.flatnonzero(~simulation.cells.position.any(axis=1))
        others = rng.choice(np.flatnonzero(simulation.refinable), 12, replace=False)
        simulation.refine(np.union1d(corner, others))
    return simulation


def orders(errors):
    return -np.diff(np.log2(errors))


def test_advection_is_third_order_across_hanging_nodes():
    errors = []
    for side in (8, 16, 32):
        end = advect(hanging(side).projected(wave, "gauss-lobatto"), 0.3, 0.5 / side)
        errors.append(end.squared_errors(lambda x, y: wave(x - 0.3, y), 6).sum() ** 0.5)
    assert orders(errors) == pytest.approx([3, 3], abs=0.1)


@pytest.mark.parametrize("basis", BASES)
def test_advection_equals_the_operator_that_mfem_assembles(basis):
    simulation = roughly_refined(Case("advection", "circles", basis))
    start = simulation.field.GetDataArray().copy()
    mass = simulation.cells.mass()
    theirs = Advection(simulation.field, [1.0, 0.0])
    theirs.stable_step = 0.1 / 15.5  # so that it takes the same 16 steps
    theirs.step(0.0, 0.1)
    expected = simulation.field.GetDataArray().copy()
    simulation.advance()
    assert np.abs(expected - start).max() > 0.1
    np.testing.assert_allclose(simulation.field.GetDataArray(), expected, atol=1e-11)
    assert simulation.cells.mass() == pytest.approx(mass, rel=1e-13)


def test_burgers_is_second_order_with_its_limiter_before_the_shock():
    def exact(x, y, t=0.05):
        u = wave(x, y)
        for _ in range(40):  # along the characteristics
            u = wave(x - 2 * DIRECTION[0] * u * t, y - 2 * DIRECTION[1] * u * t)
        return u

    errors = []
    for side in (8, 16, 32):
        end = burgers(hanging(side).projected(wave, "gauss-lobatto"), 0.05, 0.5 / side)
        errors.append(end.squared_errors(exact, 6).sum() ** 0.5)
    assert orders(errors).min() > 1.9
    assert errors[-1] < 1e-4


@pytest.mark.parametrize("offset", [0.0, -0.4])
def test_burgers_keeps_bounds_and_mass_through_a_shock(offset):
    simulation = roughly_refined(Case("burgers", "single"))
    start = cells = simulation.cells.with_values(simulation.cells.u + offset)
    steepest = np.abs(np.diff(start.u)).max()
    grew = False
    for _ in range(10):
        cells = burgers(cells, 0.05, simulation.finest)
        assert start.u.min() - 1e-13 <= cells.u.min() <= cells.u.max() <= start.u.max() + 1e-13
        assert cells.mass() == pytest.approx(start.mass(), abs=1e-14)
        grew |= np.abs(np.diff(cells.u)).max() > 2 * steepest
    assert grew


def test_burgers_moves_a_shock_and_a_fan_at_their_exact_speeds():
    def exact(x, y):  # u = 1 on (1/4, 1/2) at first; then t = 0.15
        return np.where(x < 0.65, np.clip((x - 0.25) / 0.3, 0, 1), 0) + 0 * y

    cells = Cells.uniform(40, 1.0)
    inside = (cells.position[:, 0] >= 10) & (cells.position[:, 0] < 20)
    end = burgers(cells.with_values(cells.u + inside[:, None, None]), 0.15, 1 / 40)
    # A shock one element out of place would alone give 0.16.
    assert end.squared_errors(exact, 6).sum() ** 0.5 < 0.05


@pytest.mark.parametrize("basis", BASES)
def test_splitting_an_element_equals_mfems_refinement(basis):
    simulation = roughly_refined(Case("advection", "bumps", basis))
    element = int(np.argmax(simulation.refinable * simulation.cells.u.std(axis=(1, 2))))
    ours = simulation.cells.split(element)
    simulation.refine(np.array([element]))
    assert len(ours.depth) == simulation.mesh.GetNE()
    assert ours.squared_distances(simulation.cells).sum() < 1e-28
    depths = list(map(simulation.mesh.ncmesh.GetElementDepth, range(len(ours.depth))))
    assert simulation.cells.depth.tolist() == depths


def test_distances_are_exact_integrals():
    coarse = hanging(4).projected(lambda x, y: x * x * y, "gauss-lobatto")
    fine = Cells.uniform(4, 1.0, 3).projected(lambda x, y: x * x * y + x * y * y, "gauss-lobatto")
    assert coarse.squared_distances(fine).sum() == pytest.approx(1 / 15, rel=1e-12)


@pytest.mark.parametrize("basis", BASES)
def test_static_projection_and_errors_equal_mfems(basis):
    simulation = roughly_refined(Case("static", "bumps", basis))
    simulation.advance()

    class Exact(mfem.PyCoefficient):
        def EvalValue(self, point):
            return float(simulation.function(*map(np.asarray, point)))

    theirs = mfem.GridFunction(simulation.field.FESpace())
    theirs.ProjectCoefficient(Exact())
    np.testing.assert_allclose(simulation.field.GetDataArray(), theirs.GetDataArray(), atol=1e-13)
    expected = squared_errors(theirs, lambda points: simulation.function(*points.T), 18)
    np.testing.assert_allclose(simulation.squared_errors(simulation.cells, 1), expected, rtol=1e-5)
