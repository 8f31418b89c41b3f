"""The displacement between two fields, read on the real mesh."""

from dataclasses import replace

import mfem.ser as mfem
import numpy as np
import pytest
from mfem_cases import bump, h1, jittered, l2

from amr_policy._anticipate.change import read_change
from amr_policy._anticipate.drift import Drift
from amr_policy._anticipate.transport import sweep
from amr_policy._estimate.errors import ErrorModel
from amr_policy._hosts.common.reading import read_field
from amr_policy._programs.sim.fields import interpolate
from amr_policy._programs.sim.meshes import box, centres, refine
from amr_policy._tuning import PRESENT
from amr_policy._workshop import take_snapshot


def between(field, before, after):
    interpolate(field, before)
    old = read_field(field).values.copy()
    interpolate(field, after)
    snapshot = take_snapshot(field)
    now = snapshot.field
    pair = replace(now, values=(now.values + old) / 2), replace(now, values=now.values - old)
    return read_change(snapshot.mesh, [pair], 1), snapshot.mesh.frames.centre


MESHES = {
    "segment": lambda: mfem.Mesh.MakeCartesian1D(40),
    "quad": lambda: box(32),
    "bent quad": lambda: jittered(32),
    "triangle": lambda: box(28, "triangle"),
    "hex": lambda: box(14, "hex"),
    "tet": lambda: box(10, "tet"),
}


@pytest.mark.parametrize(("space", "order"), [(l2, 0), (h1, 1), (l2, 2), (h1, 3)])
@pytest.mark.parametrize("name", MESHES)
def test_a_translation(name, space, order):
    mesh = MESHES[name]()
    dim = mesh.Dimension()
    if dim == 3 and order == 3:
        order = 2
    width, shift = 0.12 if dim < 3 else 0.22, np.array([0.008, -0.005, 0.004])[:dim]
    change, x = between(
        space(mesh, order=order), bump([0.5] * dim, width), bump(0.5 + shift, width)
    )
    core = np.linalg.norm(x - 0.5, axis=1) < width
    miss = np.linalg.norm(change.displacement[core] - shift, axis=1) / np.linalg.norm(shift)
    assert miss.mean() < (0.3 if order == 0 or (name, order) == ("tet", 1) else 0.1)


def test_a_ring_moves_whole_through_a_seam_and_hanging_nodes():
    def ring(centre):
        def function(x):
            offset = x - centre
            radius = np.linalg.norm(offset - np.rint(offset), axis=1)
            return np.exp(-(((radius - 0.2) / 0.04) ** 2))

        return function

    u, shift = l2(box(24, periodic=True)), np.array([0.006, 0.003])
    refine(u, np.flatnonzero(ring(0.05)(centres(u.FESpace().GetMesh())) > 0.1))
    change, x = between(u, ring(0.05), ring(0.05 + shift))
    on_it = ring(0.05)(x) > 0.3
    assert np.abs(change.displacement[on_it] - shift).max() < 0.2 * shift[0]
    assert change.unexplained[on_it].max() < 0.05


@pytest.mark.parametrize("order", [0, 1])
def test_a_shock_within_two_elements_has_its_speed(order):
    def shock(at):
        return lambda x: np.tanh((x[:, 0] + 0.2 * x[:, 1] - at) * 40)

    change, x = between(l2(box(40), order=order), shock(0.6), shock(0.61))
    on_it = (np.abs(shock(0.6)(x)) < 0.8) & (np.abs(x[:, 1] - 0.5) < 0.3)
    assert change.displacement[on_it] @ [1, 0.2] == pytest.approx(0.01, rel=0.15)


def test_an_expanding_front_and_a_turning_one():
    def circle(radius):
        return lambda x: np.tanh((np.linalg.norm(x - 0.5, axis=1) - radius) * 30)

    change, x = between(h1(box(40)), circle(0.3), circle(0.31))
    on_it = np.abs(circle(0.305)(x)) < 0.6
    assert change.displacement[on_it] == pytest.approx((x[on_it] - 0.5) / 30.5, abs=0.002)

    def blade(angle):
        return lambda x: np.tanh(30 * (x - 0.5) @ [np.cos(angle), np.sin(angle)])

    change, x = between(h1(box(40)), blade(0), blade(0.03))
    on_it = (np.abs(x[:, 0] - 0.5) < 0.02) & (np.abs(x[:, 1] - 0.5) < 0.4)
    assert change.displacement[on_it, 0] == pytest.approx(-0.03 * (x[on_it, 1] - 0.5), abs=0.001)


def test_waves_that_part_are_not_explained_by_one_motion_but_have_their_speed():
    def sound(t):
        def state(x):
            right, left = (bump([0.5 + sign * t], 0.08)(x) for sign in (1, -1))
            return np.column_stack([right + left, right - left])

        return state

    u = l2(mfem.Mesh.MakeCartesian1D(40), components=2)
    change, x = between(u, sound(0), sound(0.004))
    core = np.abs(x[:, 0] - 0.5) < 0.08
    assert change.unexplained[core].min() > 0.9
    assert change.reach[core] == pytest.approx(0.004, rel=0.1)


@pytest.mark.parametrize("tilt", [-0.6, 0.0, 0.6])
def test_a_tilt_shifts_the_error_along_its_path_and_keeps_its_sum(tilt):
    mesh = take_snapshot(l2(mfem.Mesh.MakeCartesian1D(100), lambda x: x[:, 0]), paths=True).mesh
    x, ones = mesh.frames.centre[:, 0], np.ones(100)
    model = ErrorModel.from_indicator(1.0 * (np.arange(100) == 10), 4)
    swept = sweep(model, mesh, Drift(0.6 * ones[:, None], 0 * ones, 0 * ones, ones, tilt)).error
    assert swept.sum() == pytest.approx(1, rel=1e-4)
    assert swept @ x - x[10] == pytest.approx((1 - PRESENT) * 0.6 * (1 / 2 + tilt / 6), rel=1e-2)
