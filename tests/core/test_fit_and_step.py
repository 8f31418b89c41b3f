"""Time loops in which the "solver" samples a known solution, so every loss is the mesh's."""

import tracemalloc

import mfem.ser as mfem
import numpy as np
import pytest
from mfem_cases import bump, front, h1, l2, moved, state

from amr_policy import RefinementController
from amr_policy._programs.sim.fields import interpolate, l2_error
from amr_policy._programs.sim.meshes import box, centres, depths, refine, sample, sizes

DT = 0.002


def travelling(t):
    return bump([0.2 + t, 0.3 + 0.5 * t], 0.04)


def run(solution, times, u=None, flow=(), **options):
    """The times of the remeshes, and the error at each step."""
    u = l2(box(8, periodic=True)) if u is None else u
    mesh = u.FESpace().GetMesh()
    amr = RefinementController(u, **{"max_elements": 500, "max_depth": 3} | options)
    amr.fit(lambda: interpolate(u, solution(times[0])))
    remeshes, errors = [], []
    for number, t in enumerate(times):
        interpolate(u, solution(t))
        if number % 5 == 0:
            errors.append(l2_error(u, solution(t), 2))
        if result := amr.step(t, *flow):
            remeshes.append(t)
            assert depths(mesh).max() <= 3
            assert result.smallest == pytest.approx(sizes(mesh).min(), rel=1e-3)
        assert result.elements == mesh.GetNE() <= options.get("max_elements", 500)
    return remeshes, np.array(errors)


def test_fit_ends_on_a_settled_mesh_with_the_field_projected():
    u, calls = l2(box(8)), []

    def project():
        calls.append(u.FESpace().GetNE())
        interpolate(u, front)

    result = RefinementController(u, tolerance=1e-4).fit(project)
    assert (result.reason, result.elements) == ("tolerance", calls[-1])
    assert result.refined > 0
    assert len(calls) < 10
    assert l2_error(u, front) < 1.5e-4
    assert u.GetDataArray().tolist() == l2(u.FESpace().GetMesh(), front).GetDataArray().tolist()


@pytest.mark.parametrize("flow", [(), ([1.0, 0.5],)])
@pytest.mark.parametrize("options", [{}, {"tolerance": 2e-4, "max_elements": 2000}])
def test_a_travelling_feature_stays_resolved_with_few_remeshes(options, flow):
    remeshes, errors = run(travelling, np.arange(400) * DT, flow=flow, **options)
    assert 2 <= len(remeshes) <= 12
    assert errors.max() < 5e-4  # on the roots it is 1e-2


def test_dearer_remeshes_are_fewer_and_a_fixed_interval_is_kept():
    times = np.arange(300) * DT
    counts = [len(run(travelling, times, max_elements=250, remesh_cost=c)[0]) for c in (2, 20, 200)]
    assert counts[0] > 1.5 * counts[1] > 2.25 * counts[2] > 0
    remeshes, _ = run(travelling, times, interval=0.1)
    assert np.diff(remeshes) == pytest.approx([0.1] * (len(remeshes) - 1), abs=DT / 2)
    assert len(remeshes) >= 5


@pytest.mark.parametrize("noise", [0, 1e-9])
def test_a_steady_field_is_left_alone(noise):
    def solution(t):
        return lambda x: front(x) + noise * np.sin(1e3 * t + 40 * x[:, 0])

    assert run(solution, np.arange(300) * DT, h1(box(8)))[0] == []


@pytest.mark.parametrize("quiet", [True, False])
def test_a_source_that_switches_on_is_met_within_a_few_steps(quiet):
    def solution(t):
        strength = max(t - 0.3, 0) * 50
        return lambda x: (
            (not quiet) * bump([0.2, 0.2], 0.1)(x) + strength * bump([0.7] * 2, 0.04)(x)
        )

    remeshes, _ = run(solution, np.arange(180) * DT)
    assert 0.3 < remeshes[0] <= 0.3 + 10 * DT


def test_a_feature_that_comes_in_through_a_boundary():
    def solution(t):
        return lambda x: np.exp(-((x[:, 0] + 0.3 - t) ** 2 + (x[:, 1] - 0.5) ** 2) / 0.04**2)

    _, errors = run(solution, np.arange(350) * DT, l2(box(8)))
    assert errors[45:].max() < 5e-4


def test_a_forecast_that_fails_brings_the_remesh_forward():
    times = np.arange(320) * DT
    planned, _ = run(travelling, times, max_elements=300)
    turn = planned[1] + 3 * DT

    def turning(t):
        place = np.array([0.2, 0.3]) + np.multiply(min(t, turn), [1, 0.5])
        return bump(place + np.multiply(max(t - turn, 0), [-1, 2]), 0.04)

    remeshes, errors = run(turning, times[times < planned[2]], max_elements=300)
    assert remeshes[:2] == planned[:2]
    assert remeshes[2] < planned[2] - 10 * DT
    assert errors[-1] < 2e-3


@pytest.mark.parametrize("step", [DT / 10, 15 * DT])
def test_any_step_size(step):
    remeshes, errors = run(travelling, np.arange(0, min(0.6, 700 * step), step))
    assert remeshes
    assert errors.max() < 1e-3


def test_uneven_and_rejected_steps_and_a_restart():
    rng, times = np.random.default_rng(0), [0.0]
    while times[-1] < 0.4:
        step = DT * rng.uniform(0.2, 3)
        times += [times[-1] + 2 * step, times[-1], times[-1] + step][
            -1 if rng.random() < 0.8 else 0 :
        ]
    times += times[:1] * 5 + (np.arange(100) * DT).tolist()
    remeshes, errors = run(travelling, times)
    assert 0.0 in remeshes
    assert len(remeshes) < 14
    assert np.sort(errors)[-2] < 1e-3  # all but the moment of the restart


def test_step_without_fit_and_after_a_change_of_the_users_own():
    u = l2(box(8), travelling(0))
    amr = RefinementController(u, max_elements=300, max_depth=3)
    assert amr.step(5.0).elements > 250
    refine(u, [0])
    assert amr.step(5.1).elements == u.FESpace().GetNE()


def test_a_wave_on_a_sphere_like_surface_keeps_to_it():
    def solution(t):
        return lambda x: np.tanh(6 * (x[:, 0] * np.cos(t) + x[:, 1] * np.sin(t)))

    mesh = sample("mobius-strip.mesh")
    mesh.EnsureNCMesh(True)
    u = l2(mesh, order=1)
    remeshes, errors = run(solution, np.arange(150) * 0.01, u, max_elements=400)
    assert remeshes
    assert errors.max() < 4 * errors[0]


def test_several_fields_with_weights_and_true_dofs():
    mesh = box(8)
    u, v, x = h1(mesh), l2(mesh, order=1), mfem.Vector()
    u.GetTrueDofs(x)
    amr = RefinementController([u, v], max_elements=500, max_depth=3, weight={1: 2.0}, min_depth=1)
    amr.track(x, true_dofs_of=u)

    def put(t):
        interpolate(u, travelling(t))
        interpolate(v, lambda p: 1e4 * bump([0.8 - t, 0.75], 0.05)(p))

    amr.fit(lambda: put(0))
    assert x.Max() > 0.9
    for t in np.arange(150) * DT:
        put(t)
        u.GetTrueDofs(x)
        amr.step(t)
    for place in [0.5, 0.45], [0.5, 0.75]:
        assert depths(mesh)[np.linalg.norm(centres(mesh) - place, axis=1).argmin()] == 3
    assert depths(mesh).min() == 1


def test_smallest_follows_a_mesh_that_moves():
    u = l2(box(4), front)
    mesh, amr = u.FESpace().GetMesh(), RefinementController(u, max_elements=100, max_depth=2)
    for step in range(6):
        assert amr.step(step * DT).smallest == pytest.approx(sizes(mesh).min())
        moved(mesh, lambda x: 0.9 * x)


@pytest.mark.parametrize(
    ("t", "error"),
    [(np.nan, ValueError), (np.inf, ValueError), ("0", TypeError), (None, TypeError)],
)
def test_a_time_that_is_no_finite_number(t, error):
    u = l2(box(4), front)
    before, amr = state(u), RefinementController(u, max_elements=100)
    with pytest.raises(error, match="t is|simulated time"):
        amr.step(t)
    assert state(u) == before


def test_other_mistakes():
    u = l2(box(4), front)
    with pytest.raises(ValueError, match="max_elements or tolerance"):
        RefinementController(u, k=3).step(0.0)
    with pytest.raises(TypeError, match="lambda"):
        RefinementController(u, max_elements=50).fit(None)
    for name, value in ("interval", 0), ("remesh_cost", -1), ("remesh_cost", np.nan):
        with pytest.raises(ValueError, match=name):
            RefinementController(u, max_elements=50, **{name: value})
    amr = RefinementController(u, max_elements=50)
    amr.step(0.0)
    u[0] = np.nan
    with pytest.raises(ValueError, match="NaN in element 0"):
        amr.step(DT)


def test_memory_stays_flat():
    u = l2(box(4), front)
    amr, held = RefinementController(u, max_elements=100), []
    tracemalloc.start()
    for call in range(20_000):
        amr.step(call * DT)
        if call in (5000, 19_999):
            held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[1] - held[0] < 50_000


def test_a_feature_on_a_circle_is_followed_round_the_bend():
    def circling(t):
        return bump(0.5 + 0.2 * np.array([np.cos(5 * t), np.sin(5 * t)]), 0.03)

    _, errors = run(circling, np.arange(400) * DT, max_elements=250, interval=0.14)
    assert errors[40:].max() < 1.5e-3


def test_a_tolerance_follows_a_source_that_grows_in_place():
    def solution(t):
        return lambda x: max(t - 0.2, 0) * 5 * bump([0.6, 0.4], 0.08)(x)

    _, errors = run(solution, np.arange(400) * DT, h1(box(8)), tolerance=3e-4, max_elements=3000)
    assert errors[25:].max() < 2.5 * 3e-4
