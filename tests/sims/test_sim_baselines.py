"""The baselines are as strong as they claim to be, and keep the same limits as the controller."""

from functools import partial

import numpy as np
import pytest

from amr_policy._programs.sim.buffered import Buffered, best_depths
from amr_policy._programs.sim.meshes import box
from amr_policy._programs.sim.pulses import Pulse
from amr_policy._programs.sim.stepping import travel
from amr_policy._programs.sim.thresholded import Thresholded
from amr_policy._programs.sim.tree import Tree
from amr_policy._programs.sim.zz import squared_zz_h
from amr_policy.training.studies.anticipation import carry
from amr_policy.training.studies.report import geometric_mean, mean, ratio
from amr_policy.training.studies.threshold_sweep import errors_at

RING = Pulse(np.array([[0.9, 0.4]]), 0.09, 0.028, np.array([0.6, -0.8]))


def test_sweeping_beats_buffering_which_beats_refining_in_place():
    limits = {"max_elements": 700, "max_depth": 2, "interval": 0.25}
    scheme = partial(Buffered, indicator=squared_zz_h, rate=4, **limits)
    spreads = (0.0, RING.velocity), (0.25, None), (0.0, None)
    runs = [carry(RING, partial(scheme, radius=r, velocity=v)) for r, v in spreads]
    swept, buffered, in_place = (run.error for run in runs)
    assert swept < 3e-3
    assert 4 * swept < buffered < in_place
    assert {(*run.elements, run.deepest) for run in runs} == {(700, 700, 700, 700, 2)}


def test_allocation_goes_deep_at_a_peak_before_it_goes_wide():
    density = np.full((8, 8), 1e-6)
    density[5, 2] = 1.0
    expected = np.zeros((8, 8), int)
    expected[4:, :4] = 1
    expected[4:6, 2:4] = 2
    tree = Tree(box(2), 2)
    cells = tuple((8 * tree.centres).astype(int).T)
    assert (best_depths(tree, density[cells], budget=4 + 2 * 3, rate=4) == expected[cells]).all()


def test_thresholds_keep_the_depth_and_coarsen_behind_the_ring():
    settings = {"threshold": 1e-3, "hysteresis": 0.5, "max_depth": 2, "interval": 1 / 16}
    scheme = partial(Thresholded, indicator=squared_zz_h, exhaustive=True, **settings)
    run = travel(RING, scheme, cells=16, end=1.0, steps=16)
    assert run.deepest == 2
    assert 300 < run.elements[-1] < 1.5 * run.elements[1]


def test_a_sweep_recovers_a_power_law():
    def run(threshold):
        return threshold**-0.5, threshold

    assert errors_at([10, 400], run, first=1e-3) == pytest.approx([10.0**-2, 400.0**-2])
    with pytest.raises(ValueError, match="no thresholds give"):
        errors_at([10], lambda threshold: (64, 1.0), first=1e-3)


def test_standard_errors():
    assert str(mean([1, 2, 3, 4])) == "2.50 ± 0.65"
    assert str(geometric_mean([1e-3, 4e-3])) == "(2.00 ± 1.39)e-3"
    assert mean([3.0]).stderr is None
    paired = ratio([2, 200], [1, 100])
    assert (paired.mean, paired.stderr) == pytest.approx((2, 0))
