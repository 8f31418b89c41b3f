"""The solver, the teacher and the stage of training for max_order, and the study's parts."""

import json
from dataclasses import replace
from pathlib import Path

import mfem.ser as mfem
import numpy as np
import onnx
import pytest
from variable_order import orders_of, with_orders

from amr_policy import RefinementController
from amr_policy._estimate.spectrum.observation import COUNT
from amr_policy._programs.cli import main
from amr_policy._programs.sim.fields import new_field, to_scipy
from amr_policy._workshop import ORDERS, OrderTrainee, controller, order_outputs, snapshot_by_order
from amr_policy.training.orders import galerkin, problems, teacher, train
from amr_policy.training.orders.problems import Problem
from amr_policy.training.studies import classical_hp, hp
from amr_policy.training.studies.hp_problems import PROBLEMS

FIXTURES = Path(__file__).parents[1] / "fixtures"
X, Y = np.eye(2)


def drawn(name):
    return PROBLEMS[name](np.random.default_rng(0))


def test_the_file_format_has_the_columns_of_the_observation():
    assert ORDERS == (COUNT, order_outputs.OUTPUTS)


@pytest.mark.parametrize("name", PROBLEMS)
def test_each_gradient_is_that_of_its_solution(name):
    problem = drawn(name)
    x = np.random.default_rng(1).uniform(0.01, 1, (50, problem.dim))
    steps = 1e-7 * np.eye(problem.dim)
    slopes = [(problem.solution(x + h)[0] - problem.solution(x - h)[0]) / 2e-7 for h in steps]
    np.testing.assert_allclose(np.dstack(slopes), problem.solution(x)[1], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("case", ["quad", "triangle", "hex", "elastic"])
def test_the_solution_solves_the_system_that_mfem_assembles(case):
    """These exact solutions have no load."""

    def harmonic(x):
        value = np.exp(x[:, 0]) * np.sin(x[:, -1])
        gradient = np.zeros_like(x)
        gradient[:, 0], gradient[:, -1] = value, np.exp(x[:, 0]) * np.cos(x[:, -1])
        return value[:, None], gradient[:, None]

    problem, integrator = Problem(harmonic, case, 2), mfem.DiffusionIntegrator()
    if case == "elastic":
        corner = drawn("Elastic corner*")
        problem = Problem(lambda x: corner.solution(x + 2), cells=2, lame=corner.lame)
        moduli = [mfem.ConstantCoefficient(each) for each in corner.lame]
        integrator = mfem.ElasticityIntegrator(*moduli)
    mesh = problem.mesh()
    mesh.GeneralRefinement(mfem.intArray([0]))
    u = with_orders(mesh, "H1", [2, 3, 3, 2, 3], 2 if problem.lame else 1)
    galerkin.solve(problem, u)
    space, fixed = u.FESpace(), mfem.intArray()
    form = mfem.BilinearForm(space)
    form.AddDomainIntegrator(integrator)
    form.Assemble()
    form.Finalize()
    space.GetBoundaryTrueDofs(fixed)
    residual = to_scipy(space.GetConformingProlongation()).T @ (
        to_scipy(form.SpMat()) @ u.GetDataArray()
    )
    assert np.abs(np.delete(residual, fixed.ToList())).max() < 1e-7
    error = hp.true_error(problem, u)
    assert 1e-6 < error < 0.05
    assert 0.3 < classical_hp.residuals(problem, snapshot_by_order(u)).sum() ** 0.5 / error < 8


def test_the_best_errors_are_those_of_legendre_polynomials():
    """x⁴ on a unit square. Its part of degree 4 has the mean square 1 / (9 · 70²)."""
    problem = Problem(problems.planar(X, problems.ramp(0, 4)), cells=1)
    snapshot = snapshot_by_order(new_field(problem.mesh(), 1, "L2"))
    errors = teacher.best_errors(problem, snapshot, np.arange(1), "l2", anisotropic=True)
    for level, halvings in ((0, 0), 0), ((0, 2), 0), ((1, 0), 1), ((3, 3), 3):
        assert errors[level][3].sum() == pytest.approx(256.0**-halvings / (9 * 70**2), rel=1e-6)
        assert errors[level][4].sum() < 1e-25


@pytest.mark.parametrize(
    ("solution", "elements", "order"),
    [
        (problems.planar(X + Y, problems.wave(1, 1)), 1, 5),
        (problems.corner(0.5), 4, None),
        (problems.planar(Y, problems.decay(1, 0.01)), 2, None),
    ],
)
def test_the_teacher_raises_the_smooth_splits_a_corner_and_halves_a_layer(
    solution, elements, order
):
    problem = Problem(solution, cells=1)
    u, labels = new_field(problem.mesh(), 4, "H1"), teacher.Teacher(problem)
    galerkin.approximate(problem, u)
    trainee = OrderTrainee(lambda *seen: np.nan_to_num(labels(*seen), nan=1))
    amr = controller(u, trainee, norm="h1", max_order=8, k=1, anisotropic=True)
    assert amr.adapt().elements == elements
    assert order is None or orders_of(u).tolist() == [order]


def test_the_policy_gradient_finds_a_known_optimum():
    rng, position, best = np.random.default_rng(0), np.zeros(4), np.array([1.0, -2, 0, 0.5])
    for _ in range(300):
        position = train.climb(position, lambda at: -0.05 * np.square(at - best).sum(), rng)
    np.testing.assert_allclose(position, best, atol=0.05)


def test_the_stage_adds_a_network_and_keeps_all_other_weights(tmp_path):
    start = FIXTURES / "format-2" / "heads.onnx"
    options = ["--stage", "orders", "--episodes", "1", "--seed", "3", "--out", str(tmp_path)]
    assert main(["train", *options, "--init", str(FIXTURES / "format-1" / "default.onnx")]) != 0
    assert main(["train", *options, "--init", str(start.with_suffix(".pt"))]) == 0
    assert main(["export", str(tmp_path / "checkpoint.pt"), "-o", str(tmp_path / "hp.onnx")]) == 0
    old, new = map(onnx.load, (start, tmp_path / "hp.onnx"))
    assert json.loads(new.metadata_props[0].value)["format"] == 3
    before, after = (
        {t.name: t.raw_data for t in m.graph.initializer if "." in t.name} for m in (old, new)
    )
    assert len(before) > 5
    narrow, wide = (np.frombuffer(each.pop("forecast.weight"), "f4") for each in (before, after))
    assert after.pop("forecast.bias") == before.pop("forecast.bias") + bytes(3 * 4)
    assert before.items() < after.items()
    assert np.array_equal(np.pad(narrow.reshape(8, 9), ((0, 3), (0, 9))), wide.reshape(11, 18))
    u = new_field(drawn("Peak").mesh(), 2, "H1")
    galerkin.approximate(drawn("Peak"), u)
    assert RefinementController(u, tmp_path / "hp.onnx", max_order=3, k=2).adapt().refined == 2


def test_default_beats_classical_hp_at_a_corner():
    problem = drawn("Corner")
    ours = hp.controlled("default", problem, hp.START, 1500, max_order=8)
    (theirs,) = hp.classical(replace(hp.CLASSICAL, start=hp.START), problem, (1500,))
    assert ours.error < 0.7 * theirs.error < 2e-3
    assert ours.solves < 1.5 * theirs.solves
