"""Whatever calls an integrator makes, `step` neither sits on a bad mesh nor remeshes needlessly.

The "solver" samples a known solution, so every loss is the mesh's. The yardstick is a mesh that
`fit` makes afresh, on the same budget, for the field as it is at that moment.
"""

import numpy as np
import pytest
from mfem_cases import bump, l2

from amr_policy import RefinementController
from amr_policy._programs.sim.fields import interpolate, l2_error
from amr_policy._programs.sim.meshes import box, depths, refine

OPTIONS = {"max_elements": 220, "max_depth": 3, "remesh_cost": 10}
DT, STEPS = 0.005, 70


def travelling(rng):
    start, angle = rng.random(2), rng.uniform(0, 7)
    return lambda s: bump(start + s * np.array([np.cos(angle), np.sin(angle)]), 0.04)


def pair(rng, strength):
    """A weak feature that stays, and one of the given strength."""
    place = rng.random(2)
    weak, other = bump(place, 0.04), bump(place + 0.5, 0.03)
    return lambda s: lambda x: 0.02 * weak(x) + strength(s) * other(x)


def switching_on(rng):
    moment = rng.uniform(0.05, 0.15)
    return pair(rng, lambda s: float(s > moment))


def fading(rng):
    return pair(rng, lambda s: 20 * np.exp(-80 * s))


def growing(rng):
    return pair(rng, lambda s: s * s)


# Each pattern gives the calls of one step from s to s + h, as moments of the solution.
def plain(rng, s, h):
    return [s + h]


def classical_stages(rng, s, h):
    return [s + h / 2, s + h / 2, s + h, np.nextafter(s + h, 1)]


def stages_that_go_back(rng, s, h):
    return [s + h, s + h / 2, s + h]


def rejections(rng, s, h):
    tries = [[s + h * 2**k, s] for k in range(rng.choice([0, 0, 1, 3]), 0, -1)]
    return [*np.ravel(tries), s + h]


def shrinking_tries(rng, s, h):
    return [s + h * 2**k for k in range(rng.choice([0, 0, 3]), -1, -1)]


def moments(rng, pattern, uneven=False):
    calls, s, h = [0.0], 0.0, DT
    while s < DT * STEPS:
        calls += pattern(rng, s, h)
        s, h = s + h, np.clip(h * rng.choice([0.3, 1, 3]), DT / 4, 4 * DT) if uneven else h
    return calls


def run(solution, calls, clock=lambda s: s, meddle=lambda u, call: None, **options):
    """The remeshes, and the worse of two late calls' errors over the yardstick's."""
    u, remeshes, ratios = l2(box(6, periodic=True)), [], []
    amr = RefinementController(u, **OPTIONS | options)
    amr.fit(lambda: interpolate(u, solution(calls[0])))
    for call, s in enumerate(calls):
        meddle(u, call)
        interpolate(u, solution(s))
        if len(calls) - call in (1, len(calls) // 4):
            ratios.append(l2_error(u, solution(s), 2) / yardstick(solution(s)))
        if result := amr.step(clock(s)):
            remeshes.append((call, result))
            assert result.elements <= OPTIONS["max_elements"]
            assert result.trigger
    return remeshes, max(ratios)


def yardstick(function):
    u = l2(box(6, periodic=True))
    RefinementController(u, **OPTIONS).fit(lambda: interpolate(u, function))
    return l2_error(u, function, 2)


def splits_some(period):
    return lambda u, call: call % period or refine(u, [depths(u.FESpace().GetMesh()).argmin()])


FIELDS = travelling, switching_on, travelling, fading, growing
PATTERNS = plain, classical_stages, stages_that_go_back, rejections, shrinking_tries, plain
SEEDS = range(7, 13)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_mesh_is_never_far_from_what_the_budget_allows(seed):
    rng = np.random.default_rng(seed)
    solution = FIELDS[seed % len(FIELDS)](rng)
    calls = moments(rng, PATTERNS[seed % len(PATTERNS)], uneven=rng.random() < 0.5)
    offset, scale = rng.uniform(-5, 5), rng.choice([-1e3, -1, 1e-3, 1])
    meddle = splits_some(rng.choice([23, 10**6]))
    remeshes, ratio = run(solution, calls, lambda s: scale * (offset + s), meddle)
    assert ratio < 3
    assert len(remeshes) <= 10  # plain steps take 5 for a feature that travels


def test_a_falling_time_gives_the_meshes_of_a_rising_one():
    rng = np.random.default_rng(0)
    solution, calls = travelling(rng), moments(rng, plain)[:60]
    forwards, backwards = (run(solution, calls, lambda s, d=d: d * s)[0] for d in (1, -1))
    assert len(forwards) > 1
    assert backwards == forwards


@pytest.mark.parametrize("turn", ["reverses", "restarts", "stands", "leaps"])
def test_a_run_whose_time(turn):
    rng = np.random.default_rng(1)
    solution, first = travelling(rng), moments(rng, plain)[:50]
    later = {"reverses": first[::-1], "restarts": first}.get(turn, np.add(first, 0.2))
    calls = [*first, *np.add(later, 0.4 * (turn == "leaps"))]
    remeshes, ratio = run(solution, calls, lambda s: min(s, 0.1) if turn == "stands" else s)
    assert ratio < 3
    assert len(remeshes) <= 10


def test_a_mesh_that_the_user_changes_before_every_step():
    rng = np.random.default_rng(2)
    remeshes, ratio = run(travelling(rng), moments(rng, plain)[:70], meddle=splits_some(1))
    assert ratio < 3
    assert len(remeshes) <= 10


def test_a_time_that_never_changes_with_a_given_velocity():
    u = l2(box(6, periodic=True))
    amr = RefinementController(u, **OPTIONS)
    amr.fit(lambda: interpolate(u, bump([0.2, 0.2], 0.04)))
    amr.step(0.0, [1.0, 0.0])
    elsewhere = bump([0.7, 0.6], 0.04)
    for _ in range(25):
        interpolate(u, elsewhere)
        amr.step(0.0, [1.0, 0.0])
    assert l2_error(u, elsewhere, 2) < 3 * yardstick(elsewhere)


def test_a_falling_time_turns_a_given_velocity_round():
    u, velocity = l2(box(6, periodic=True)), np.array([1.0, 0.5])
    amr = RefinementController(u, **OPTIONS)
    amr.fit(lambda: interpolate(u, bump([0.8, 0.7], 0.04)))
    for step, t in enumerate(np.arange(60) * -DT):
        interpolate(u, now := bump([0.8, 0.7] + t * velocity, 0.04))
        assert step % 5 or l2_error(u, now, 2) < 5e-4  # on the roots it is 1e-2
        amr.step(t, velocity)
