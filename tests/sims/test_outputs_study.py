"""The study of one output: its references and rivals are right, and the controller beats them."""

import mfem.ser as mfem
import numpy as np
import pytest

from amr_policy.training.studies import outputs
from amr_policy.training.studies.outputs import rivals, runs
from amr_policy.training.studies.outputs.problems import PROBLEMS
from amr_policy.training.studies.outputs.solving import Solution, reference


def draw(name, seed=3):
    return PROBLEMS[name](np.random.default_rng(seed))


@pytest.mark.parametrize("name", ["Wall flux in a stream", "Probe in a wave"])
def test_the_weighted_residuals_add_up_to_what_the_next_order_changes(name):
    solution = Solution(problem := draw(name), 1)
    solution.mesh.GeneralRefinement(mfem.intArray(list(range(0, 60, 7))))
    output = solution.solve()
    change = Solution(problem, 2, solution.mesh).solve() - output
    assert rivals.weighted_residuals(solution).sum() == pytest.approx(change, rel=0.01)


def test_the_series_for_the_cube_agrees_with_a_solve():
    problem = draw("Probe in a cube")
    assert Solution(problem, 4).solve() == pytest.approx(reference(problem), rel=1e-3)


def test_a_lucky_mesh_does_not_count_as_a_small_error():
    unknowns = 500 * 1.1 ** np.arange(30)
    run = runs.Run(unknowns, np.arange(30) % 2 / unknowns, unknowns, rate=1.0)
    assert run.near_sizes() * runs.UNKNOWNS == pytest.approx(0.5**0.5, rel=0.05)


def test_the_adjoint_beats_the_rivals_and_its_estimate_is_cautious(monkeypatch):
    monkeypatch.setattr(runs, "UNKNOWNS", (500, 900))
    problem = draw("Probe in a stream")
    measured = outputs.measure(problem, 1, reference(problem, 4), "default")
    report = outputs.summarise({("Probe", 1): [measured]}, [])
    gains = next(iter(report.tables.values()))[0]
    assert gains[outputs.ALONE].mean > 10
    assert min(gains[rival].mean for rival in (outputs.ZZ, outputs.PLAIN, outputs.DWR)) > 1.7
    ours = measured[outputs.OURS, 0]
    assert (ours.errors < ours.estimates)[-6:-1].all()
