"""`solve; if not amr.adapt(): break`"""

import numpy as np
import pytest
import steady_problems
from mfem_cases import bump, front, h1, l2, settle

from amr_policy import RefinementController
from amr_policy._programs.sim.fields import interpolate
from amr_policy._programs.sim.meshes import box


@pytest.mark.parametrize("seed", [*range(12), 1022, 1256, 1368])
def test_a_steady_loop_ends_soon_and_never_overshoots_far(seed):
    counts, result, _ = steady_problems.loop(seed)
    assert not result
    assert len(counts) <= 12
    assert max(counts) <= 4 * counts[-1]


def test_a_solver_whose_answer_flips_with_the_mesh():
    """On a fine mesh it gives a smooth answer, and on a coarse one a rough answer."""
    u = h1(box(4))
    amr = RefinementController(u, tolerance=1e-3)
    for _ in range(12):
        interpolate(u, front if u.FESpace().GetNE() < 30 else lambda x: np.sin(x[:, 0]))
        if not amr.adapt():
            return
    pytest.fail("the loop did not end")


def test_a_coarse_first_look_is_not_trusted_far():
    u = h1(box(8))
    results = settle(RefinementController(u, tolerance=1e-4), u, bump([0.75, 0.75], 0.08), 6)
    assert (results[0].reason, results[-1].reason) == ("growth", "tolerance")
    assert max(result.elements for result in results) < 2 * results[-1].elements


def test_a_tolerance_that_depth_forbids_does_not_refine_the_rest_without_end():
    def shock(x):
        return np.sin(2 * x[:, 1]) + (x[:, 0] > 0.3 + 0.1 * x[:, 1])

    u = l2(box(8))
    results = settle(RefinementController(u, tolerance=1e-4, max_depth=4), u, shock, 10)
    assert (bool(results[-1]), results[-1].reason) == (False, "max_depth")
    assert results[-1].elements < 0.1 * 128**2


def test_a_tolerance_that_no_machine_could_meet_is_given_up():
    u = h1(box(8), order=1)
    results = settle(RefinementController(u, tolerance=1e-14), u, front, 6)
    assert (bool(results[-1]), results[-1].reason) == (False, "unreachable")
    assert results[-1].elements < 300_000


def test_a_train_of_waves_that_brings_the_mesh_back_is_still_followed():
    u = l2(box(8, periodic=True))
    amr = RefinementController(u, max_elements=500, max_depth=2)
    for call in range(8):
        shift = call / 4
        interpolate(u, lambda x, s=shift: np.tanh(5 * np.sin(2 * np.pi * (x[:, 0] - s))))
        assert amr.adapt([1.0, 0.0], 0.05)


@pytest.mark.parametrize("share", [0.6, 0.3])
def test_a_merge_that_breaks_the_tolerance_is_taken_back(share):
    """Interpolating after a merge gives the very values that the merge has left."""

    def two_bumps(x):
        return 2 * bump([0.25, 0.5], 0.1)(x) + bump([0.75, 0.5], 0.1)(x)

    u = h1(box(8), two_bumps)
    tolerance = share * np.linalg.norm(RefinementController(u, norm="h1").errors())
    amr = RefinementController(u, norm="h1", tolerance=tolerance)
    assert amr.fit(lambda: interpolate(u, two_bumps)).reason == "tolerance"
    assert np.linalg.norm(amr.errors()) <= tolerance


def test_a_tolerance_in_l2_is_not_overshot_by_merging():
    """At order 1 a merge costs a continuous solution six times what it costs a projection."""
    counts, result, _ = steady_problems.loop(5000)
    assert result.reason == "tolerance"
    assert min(counts[3:]) > 0.8 * counts[-1]
