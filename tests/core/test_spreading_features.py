"""With `end`, features that spread get fewer elements while they are small."""

import io

import numpy as np
import pytest
from mfem_cases import l2

from amr_policy import RefinementController
from amr_policy._anticipate.expansion import Expansion
from amr_policy._programs.sim.fields import components, interpolate, l2_error
from amr_policy._programs.sim.meshes import box

STEPS, DT, BUDGET = 90, 0.004, 900
END = STEPS * DT


def ring(radius, centre=0.5):
    def function(x):
        return np.exp(-(((np.linalg.norm(x - [centre, 0.5], axis=1) - radius) / 0.025) ** 2))

    return function


def blast(t):
    return ring(0.03 + t)


def drifting(t):
    return ring(0.2, 0.3 + t)


class Run:
    def __init__(self, scene, **options):
        self.u, self.scene = l2(box(8), order=1, components=2), scene
        self.options = {"max_elements": BUDGET, "max_depth": 3, "remesh_cost": 5} | options
        self.amr, self.results, self.errors = RefinementController(self.u, **self.options), [], []
        self.amr.fit(lambda: self.put(0))

    def put(self, t):
        """A system of order 1, as in gas dynamics."""
        interpolate(self.u, lambda x: np.outer(self.scene(t)(x), [1.0, 0.5]))

    def until(self, last):
        for step in range(len(self.results), last):
            self.results.append(self.amr.step(step * DT))
            self.put((step + 1) * DT)
            if step % 5 == 4:
                self.errors.append(l2_error(components(self.u)[0], self.scene((step + 1) * DT), 2))
        return self

    @property
    def sizes(self):
        return np.array([result.elements for result in self.results])


@pytest.fixture(scope="module")
def thrifty():
    return Run(blast, end=END).until(STEPS)


def test_a_blast_wave_costs_less_work_and_is_not_much_less_accurate(thrifty):
    endless = Run(blast).until(STEPS)
    assert thrifty.sizes.sum() < 0.9 * endless.sizes.sum()
    assert thrifty.sizes[-1] > 0.95 * BUDGET
    assert np.linalg.norm(thrifty.errors) < 1.5 * np.linalg.norm(endless.errors)


def test_a_feature_that_only_moves_gets_the_whole_budget():
    assert Run(drifting, end=END).until(STEPS).sizes.min() > 0.95 * BUDGET


def test_a_budget_of_dofs_is_spared_too():
    run = Run(blast, end=END, max_elements=None, max_dofs=8 * BUDGET).until(STEPS)
    assert run.sizes.mean() < 0.9 * run.sizes[-1] <= 0.9 * BUDGET
    assert {result.reason for result in run.results if result} == {"max_dofs"}


@pytest.mark.filterwarnings("error:.*min_depth")
def test_no_element_that_min_depth_asks_for_is_spared():
    assert Run(blast, end=END, min_depth=2, max_elements=1400).until(30).sizes.min() >= 1024


def test_a_resumed_run_remembers_how_the_features_have_spread(thrifty):
    run = Run(blast, end=END).until(25)
    run.amr.save(saved := io.BytesIO())
    run.amr = RefinementController(run.u, **run.options)
    run.amr.load(io.BytesIO(saved.getvalue()))
    assert run.until(STEPS).sizes.tolist() == thrifty.sizes.tolist()


def test_an_expansion_that_has_stopped_is_soon_forgotten():
    def covered(t):
        return 0.01 + 0.01 * min(t, 4)

    expansion, to_come = Expansion.starting(0.0, covered(0)), {}
    for t in range(1, 30):
        to_come[t] = expansion.to_come(t, covered(t), 1, 1000 - t)
        expansion = expansion.noted(t, covered(t))
    assert to_come[3] > 2
    assert all(to_come[t] == 0 for t in range(16, 30))
