"""The steady loop on Poisson problems with exact solutions: where it ends, and what it says."""

import mfem.ser as mfem
import numpy as np
import pytest
from mfem_cases import h1, l2

from amr_policy import RefinementController
from amr_policy._programs.sim.fields import interpolate, new_field
from amr_policy._programs.sim.meshes import box
from amr_policy.training.studies import manufactured
from amr_policy.training.studies.galerkin import Galerkin
from amr_policy.training.studies.steady_loop import MESHES, residual_loop, steady_loop


def problem_and_fields(name, mesh, order):
    problem = manufactured.draw(name, np.random.default_rng(11))
    return problem, *(new_field(problem.mesh(*MESHES[mesh]), order, "H1") for _ in range(2))


@pytest.mark.parametrize(("shape", "dim"), [("quad", 2), ("triangle", 2), ("tet", 3)])
def test_the_true_error_and_the_residual_fall_at_the_rates_of_theory(shape, dim):
    wave = manufactured.spherical(manufactured.gaussian, np.full(dim, 0.1), 0.0, 0.6)
    problem = manufactured.Manufactured((wave,), np.tile(np.linspace(-0.5, 0.5, 5), (dim, 1)))
    errors = []
    for levels in range(2):
        mesh = problem.mesh(shape)
        for _ in range(levels):
            mesh.UniformRefinement()
        solution = Galerkin(new_field(mesh, 2, "H1"), problem)
        errors.append([solution.error("l2"), solution.error("h1")])
        errors[-1] += [solution.squared_residuals().sum() ** 0.5] if dim == 2 else []
    assert np.log2(np.divide(*errors)) == pytest.approx([3, 2, 2][: len(errors[0])], abs=0.25)


@pytest.mark.parametrize(
    ("name", "mesh", "order", "budget"),
    [
        ("L-shape", "Quads", 4, 250),
        ("Circular front", "Quads", 3, 400),
        ("Layer", "Triangles", 2, 900),
    ],
)
def test_it_ends_as_low_as_residual_marking_in_half_the_solves(name, mesh, order, budget):
    problem, first, second = problem_and_fields(name, mesh, order)
    ours = steady_loop(problem, first, "default", "h1", max_elements=budget)
    error, solves = residual_loop(problem, second, ours.dofs)
    assert ours.error < 1.1 * error
    assert ours.solves <= solves / 2
    factor = 1.3 if order <= 3 else 2.0
    assert 1 / factor < ours.result.error / ours.error < factor


@pytest.mark.parametrize("name", ["L-shape", "Peak"])
def test_a_mesh_that_cannot_be_coarsened_is_not_spent_at_the_first_look(name):
    problem, first, second = problem_and_fields(name, "Conforming triangles", 2)
    ours = steady_loop(problem, first, "default", "h1", max_elements=600)
    assert (ours.result.reason, 570 < ours.result.elements <= 600) == ("max_elements", True)
    assert ours.error < 1.3 * residual_loop(problem, second, ours.dofs)[0]


@pytest.mark.parametrize(
    ("order", "centre", "width", "anisotropic"),
    [(3, (0.01, -0.383), 1e5**-0.5, False), (4, (0.012, -0.2), 0.004, True)],
)
def test_a_large_element_beside_a_narrow_peak_is_not_overlooked(order, centre, width, anisotropic):
    peak = manufactured.spherical(manufactured.gaussian, np.array(centre), 0.0, width)
    problem = manufactured.Manufactured((peak,), np.tile(np.linspace(-0.5, 0.5, 5), (2, 1)))
    u = new_field(problem.mesh("quad"), order, "H1")
    fraction = 0.15 if anisotropic else 0.07
    amr = RefinementController(u, norm="h1", fraction=fraction, anisotropic=anisotropic)
    while u.FESpace().GetNE() < 260:
        errors = Galerkin(u, problem).squared_errors("h1")
        if len(errors) > 180:
            assert errors.max() < 0.35 * errors.sum()
        amr.adapt()


def test_a_singularity_is_followed_only_as_far_as_the_coordinates_have_digits():
    u = h1(box(2))
    amr = RefinementController(u, norm="h1", max_elements=700)
    for _ in range(25):
        interpolate(u, lambda x: np.linalg.norm(x - 0.5, axis=1) ** 0.1)
        if not (result := amr.adapt()):
            break
    assert not result
    assert 1e-14 < result.smallest < 1e-9


@pytest.mark.parametrize(("max_depth", "reason"), [(3, "max_depth"), (None, "unchanged")])
def test_growth_is_not_the_reason_if_the_field_never_changes(max_depth, reason):
    u = l2(box(8), order=0)
    amr = RefinementController(u, tolerance=1e-3, max_depth=max_depth)
    result = amr.fit(lambda: interpolate(u, lambda x: 1.0 * (x[:, 0] < 0.5)))
    assert result.reason == amr.adapt().reason == reason


def test_a_first_split_is_made_even_if_it_forces_more_than_is_trusted():
    mesh = mfem.Mesh.MakeCartesian3D(1, 1, 1, mfem.Element.TETRAHEDRON)
    u = h1(mesh, lambda x: np.exp(3 * x[:, 0] * x[:, 1]), order=1)
    amr = RefinementController(u, tolerance=0.9 * np.linalg.norm(RefinementController(u).errors()))
    with pytest.warns(UserWarning, match="refining only"):
        assert amr.adapt()
