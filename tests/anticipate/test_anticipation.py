import mfem.ser as mfem
import numpy as np
import pytest
from mfem_cases import bump, h1, jittered, l2, settle

from amr_policy import RefinementController
from amr_policy._programs.sim.meshes import box, centres, depths, refine, sample


def distance_to_path(points, path, periodic=False):
    offset = points[:, None] - path
    return np.linalg.norm(offset - periodic * np.rint(offset), axis=2)


@pytest.mark.parametrize(
    ("shape", "cells"), [("quad", 24), ("triangle", 20), ("hex", 12), ("tet", 9)]
)
def test_scores_follow_the_path_through_periodic_seams(shape, cells):
    mesh = box(cells, shape, periodic=True)
    dim = mesh.Dimension()
    start, velocity = np.array([0.8, 0.7, 0.6])[:dim], np.array([1.0, 0.7, -0.2])[:dim]
    u = l2(mesh)
    refine(u, np.arange(0, mesh.GetNE(), 5))
    u = l2(mesh, bump(start, 0.05))
    amr = RefinementController(u)
    scores = amr.score(velocity, 0.6)
    distance = distance_to_path(
        centres(mesh), start + np.linspace(0, 0.6, 30)[:, None] * velocity, True
    )
    assert scores[distance.min(axis=1) > 0.2].sum() < 0.01 * scores.sum()
    assert scores[distance[:, -1] < 0.15].sum() > 0.03 * scores.sum()


def test_transport_moves_error_without_making_any():
    amr = RefinementController(l2(box(20, periodic=True), bump([0.3, 0.3])))
    assert amr.score([2.3, -1.1], 1.0).sum() == pytest.approx(amr.score().sum(), rel=1e-3)
    assert amr.score([2.3, -1.1], 0.0) == pytest.approx(amr.score(), rel=1e-3)


def rotation(x):
    return np.stack([0.5 - x[..., 1], x[..., 0] - 0.5], axis=-1)


@pytest.mark.parametrize("shape", ["quad", "triangle"])
def test_a_curved_flow_is_followed_for_half_a_turn(shape):
    mesh = jittered(16, shape)
    u = l2(mesh)
    amr = RefinementController(u, max_elements=3 * mesh.GetNE(), max_depth=2)
    velocity = h1(mesh, rotation, order=1, components=2)
    amr.track(velocity)
    settle(amr, u, bump([0.8, 0.5], 0.03), 3, velocity=velocity, horizon=np.pi)
    angle = np.linspace(0, np.pi, 40)
    distance = distance_to_path(
        centres(mesh), 0.5 + 0.3 * np.stack([np.cos(angle), np.sin(angle)], 1)
    )
    assert (depths(mesh)[distance.min(axis=1) < 0.02] == 2).all()
    assert (depths(mesh)[distance.min(axis=1) > 0.25] == 0).all()


def test_all_forms_of_a_velocity_agree():
    class Rotation(mfem.VectorPyCoefficient):
        def EvalValue(self, x):
            return rotation(x)

    mesh = box(10)
    amr = RefinementController(h1(mesh, bump([0.8, 0.5], 0.1)))
    field = h1(mesh, rotation, order=1, components=2)
    expected = amr.score(rotation(centres(mesh)), 1.0)
    for velocity in field, Rotation(2), mfem.VectorGridFunctionCoefficient(field):
        assert amr.score(velocity, 1.0) == pytest.approx(expected, rel=1e-3, abs=1e-20)
    expected = amr.score((-1, 0.3), 0.4)
    vector = mfem.Vector([-1.0, 0.3])
    for velocity in vector, mfem.VectorConstantCoefficient(vector), np.tile([-1, 0.3], (100, 1)):
        assert amr.score(velocity, 0.4) == pytest.approx(expected, rel=1e-3, abs=1e-20)


def test_a_flow_into_a_shock_and_an_endless_horizon_both_end():
    mesh = box(8, periodic=True)
    amr = RefinementController(l2(mesh, bump([0.3, 0.5], 0.1)))
    x = centres(mesh)
    converging = np.stack([np.sign(0.5 - x[:, 0]), 0 * x[:, 1]], axis=1)
    assert (abs(x[amr.mark(2, converging, 50.0), 0] - 0.5) < 0.13).all()
    assert np.isfinite(amr.score([1, 0.3], 1e12)).all()


def test_a_feature_on_a_surface_follows_the_tangential_velocity():
    mesh = sample("klein-donut.mesh")
    mesh.UniformRefinement()
    x = centres(mesh)
    amr = RefinementController(l2(mesh, lambda y: np.exp(-4 * ((y - x[0]) ** 2).sum(axis=1))))
    around = np.cross([0, 0, 1], x)
    turned = np.angle((x[:, 0] + 1j * x[:, 1]) / (x[0, 0] + 1j * x[0, 1]))
    now, ahead = amr.score(), amr.score(around, 1.5)
    assert turned @ ahead / ahead.sum() - turned @ now / now.sum() == pytest.approx(0.64, abs=0.2)


def test_waves_spread_the_error_around_the_stream():
    mesh = box(24, periodic=True)
    amr = RefinementController(l2(mesh, bump([0.3, 0.5], 0.04)))
    scores = amr.score([1, 0], 0.3, wave_speed=1.0)
    x, y = centres(mesh).T
    assert scores.sum() == pytest.approx(amr.score().sum(), rel=1e-3)
    assert scores[abs(y - 0.5) > 0.15].sum() > 0.05 * scores.sum()
    assert scores[np.hypot(x - 0.6, y - 0.5) > 0.45].sum() < 1e-3 * scores.sum()


def test_a_reversed_flow_is_news_even_if_the_field_is_untouched():
    mesh = box(12)
    u = l2(mesh, bump([0.8, 0.5]))
    amr = RefinementController(u, max_elements=300, max_depth=2)
    for sign in 1, -1:
        assert amr.adapt(sign * rotation(centres(mesh)), 1.5)
        assert np.sign(centres(mesh)[:, 1].mean() - 0.5) == sign
