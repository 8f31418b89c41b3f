"""The solvers of the loops study, against exact solutions and conservation."""

import numpy as np
import pytest
from scipy import special

from amr_policy._programs.sim.box_dg import BoxDG
from amr_policy._programs.sim.box_kernels import ADVECTION, BURGERS, COMPONENTS, EULER, GAMMA, SOUND
from amr_policy._programs.sim.fields import interpolate, l2_error, new_field, node_points
from amr_policy._programs.sim.meshes import box, centres, refine, sizes
from amr_policy._programs.sim.reaction import ReactionDiffusion
from amr_policy._programs.sim.tree import Tree
from amr_policy.training.studies.loops.loop import weighted_samples
from amr_policy.training.studies.loops.problems import delaunay, gas

VELOCITY = np.array([0.8, -0.6, 0.3])


def steady(points):
    return np.broadcast_to(VELOCITY[: points.shape[1]], points.shape)


def patched(mesh, order, family="L2", components=1, levels=2):
    """A field on a mesh whose corner block is `levels` deeper than all around it."""
    field = new_field(mesh, order, family, components)
    for _ in range(levels):
        refine(field, np.flatnonzero((centres(mesh) < 0.5).all(axis=1)))
    return field, Tree(mesh, levels)


def advance(solver, end, steps):
    solver.rebuild()
    for step in range(steps):
        solver.step(step * end / steps, end / steps)


def totals(field, tree):
    """∫ u of each component, for Gauss nodes of order 1 or 2."""
    space = field.FESpace()
    weights = np.polynomial.legendre.leggauss(space.GetMaxElementOrder() + 1)[1] / 2
    values = field.GetDataArray().reshape(space.GetVDim(), -1, *[len(weights)] * tree.dim)
    for _ in range(tree.dim):
        values = values @ weights
    return values @ sizes(space.GetMesh()) ** tree.dim


def wave(t):
    return lambda x: np.sin(2 * np.pi * (x - t * steady(x)).sum(axis=1))


@pytest.mark.parametrize("mesh", [box(4, periodic=True), box(4, "hex"), delaunay(4)])
def test_depths_alone_locate_the_elements(mesh):
    field, tree = patched(mesh, 2)
    leaves = tree.read(mesh)
    middle = [np.bincount(leaves.owner, x) / np.bincount(leaves.owner) for x in tree.centres.T]
    np.testing.assert_allclose(np.transpose(middle), centres(mesh), atol=1e-12)
    interpolate(field, wave(0))
    norm = l2_error(field, lambda x: np.zeros(len(x)))
    assert np.linalg.norm(weighted_samples(field, tree)) == pytest.approx(norm, rel=1e-10)


@pytest.mark.parametrize(("shape", "cells"), [("quad", 8), ("hex", 4)])
def test_advection_converges_at_third_order_across_hanging_faces(shape, cells):
    errors = []
    for n in (cells, 2 * cells):
        field, tree = patched(box(n, shape, periodic=True), 2, levels=2 if shape == "quad" else 1)
        interpolate(field, wave(0))
        advance(BoxDG(field, tree, ADVECTION, steady), 0.25, 8 * n)
        errors.append(l2_error(field, wave(0.25)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.3)


def test_sound_converges_at_third_order():
    def exact(t):
        return lambda x: np.outer(np.sin(2 * np.pi * (x.sum(1) - 2**0.5 * t)), [2**0.5, 1, 1])

    errors = []
    for n in (8, 16):
        field, tree = patched(box(n, periodic=True), 2, components=3)
        interpolate(field, exact(0))
        advance(BoxDG(field, tree, SOUND), 0.25, 10 * n)
        computed = weighted_samples(field, tree)
        interpolate(field, exact(0.25))
        errors.append(np.linalg.norm(computed - weighted_samples(field, tree)))
    assert np.log2(errors[0] / errors[1]) > 2.7


@pytest.mark.parametrize(("law", "order"), [(ADVECTION, 2), (BURGERS, 1), (SOUND, 2), (EULER, 1)])
def test_hanging_faces_conserve_and_keep_a_constant(law, order):
    field, tree = patched(box(4, periodic=True), order, components=COMPONENTS[law], levels=3)
    solver = BoxDG(field, tree, law, steady, limited=order == 1)
    state = gas(1.0, 0.3, -0.2, 0.5)[: COMPONENTS[law]]
    interpolate(field, lambda x: np.tile(state, (len(x), 1)))
    constant = field.GetDataArray().copy()
    advance(solver, 0.05, 25)
    np.testing.assert_allclose(field.GetDataArray(), constant, atol=1e-13)

    field.GetDataArray()[:] *= np.random.default_rng(0).uniform(0.9, 1.1, len(constant))
    before = totals(field, tree)
    advance(solver, 0.05, 25)
    np.testing.assert_allclose(totals(field, tree), before, atol=1e-13)


@pytest.mark.parametrize("law", [BURGERS, EULER])
def test_a_shock_moves_at_the_rankine_hugoniot_speed(law):
    if law == BURGERS:
        behind, ahead, speed = np.array([2.0]), np.array([0.5]), VELOCITY[0] * 1.25
    else:  # Mach 2, into a gas at rest whose sound speed is 1/2
        pressure, speed = 0.25 / GAMMA, 1.0
        behind, ahead = gas(8 / 3, 0.625, 0.0, 4.5 * pressure), gas(1.0, 0.0, 0.0, pressure)
    field, tree = patched(box(32), 1, components=COMPONENTS[law], levels=1)
    interpolate(field, lambda x: np.where(x[:, :1] < 0.25, behind, ahead))
    advance(BoxDG(field, tree, law, steady, limited=True), 0.4, 200)
    x = node_points(field.FESpace())[:, 0]
    share = (field.GetDataArray()[: len(x)] - ahead[0]) / (behind[0] - ahead[0])
    front = 0.25 + 0.4 * speed
    assert np.abs(share - (x < front))[np.abs(x - front) > 2 / 32].max() < 0.08


def test_heat_converges_at_second_order_with_hanging_nodes():
    def exact(t):
        return lambda x: np.cos(np.pi * x).prod(axis=1) * np.exp(-0.02 * np.pi**2 * t) + t * t

    errors = []
    for n in (8, 16):
        field, tree = patched(box(n), 1, "H1")
        interpolate(field, exact(0))
        solver = ReactionDiffusion(field, tree, 0.01, lambda u, x, t: np.full(len(u), 2 * t))
        advance(solver, 1.0, 100)
        errors.append(l2_error(field, exact(1.0)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.2)


def test_a_flame_keeps_its_exact_speed():
    def exact(t):
        return lambda x: special.expit((0.3 + t - x[:, 0]) / 0.03)

    field, tree = patched(box(64), 1, "H1", levels=1)
    interpolate(field, exact(0))
    solver = ReactionDiffusion(field, tree, 0.03, lambda u, x, t: 2 / 0.03 * u * u * (1 - u))
    advance(solver, 0.4, 500)
    assert l2_error(field, exact(0.4)) < 3e-3
