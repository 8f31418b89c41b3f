"""The environments, their rewards, and the baselines."""

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from amr_policy.training.paper.baselines import baselines_for
from amr_policy.training.paper.envs import RefinementEnv
from amr_policy.training.paper.evaluation import baseline_methods, performances, standard_error
from amr_policy.training.paper.functions import draw
from amr_policy.training.paper.problems import Case
from amr_policy.training.paper.seeds import Purpose, stream


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("case", "reward", "graph"),
    [
        (Case("static"), "exact", False),
        (Case("advection"), "exact", True),
        (Case("burgers", "single", steps=3), "exact", False),
        (Case("burgers", "random"), "surrogate", True),
    ],
)
def test_gymnasiums_checker_passes(case, reward, graph):
    check_env(RefinementEnv(case, reward, graph), skip_render_check=True)


def most_varied(env):
    simulation = env.simulation
    return 1 + int(np.argmax(simulation.refinable * simulation.cells.u.std(axis=(1, 2))))


@pytest.mark.parametrize("problem", ["static", "advection", "burgers"])
def test_exact_rewards_add_up_to_the_change_in_error(problem):
    env = RefinementEnv(Case(problem, steps=3))
    observation, _ = env.reset(seed=1)
    first = len(observation["windows"])
    steps = [env.step(most_varied(env)) for _ in range(3)]
    assert [step[2] for step in steps] == [False, False, True]
    assert len(steps[-1][0]["windows"]) == first + 9 == env.simulation.mesh.GetNE()
    expected = 1 - env.simulation.error() / env.simulation.initial_error
    assert sum(step[1] for step in steps) == pytest.approx(expected)
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(0)


@pytest.mark.parametrize("problem", ["static", "advection", "burgers"])
def test_the_surrogate_is_the_distance_that_the_action_makes_and_bounds_its_gain(problem):
    acting, idle = (RefinementEnv(Case(problem, steps=1), "surrogate") for _ in range(2))
    acting.reset(seed=2)
    idle.reset(seed=2)
    reward = acting.step(most_varied(acting))[1]
    assert idle.step(0)[1] == 0
    a, b = idle.simulation, acting.simulation
    assert reward == pytest.approx(a.cells.squared_distances(b.cells).sum() ** 0.5)
    assert reward >= abs(a.error() - b.error()) > 0


def test_an_element_that_is_too_deep_or_absent_is_left_alone():
    env = RefinementEnv(Case("burgers", "single"), "surrogate")
    env.reset(seed=0)
    observation = env.step(45)[0]
    deep = np.flatnonzero(observation["refinable"][:, 0] == 0)
    assert len(deep) == 4
    for action in (1 + int(deep[0]), 104, 0):
        observation, reward, *_ = env.step(action)
        assert (len(observation["windows"]), reward) == (103, 0)


@pytest.mark.parametrize("problem", ["static", "advection"])
def test_greedy_gains_are_those_of_refining_for_real(problem):
    def after(elements):
        simulation = Case(problem, "circles").start(np.random.default_rng(3))
        simulation.refine(np.array(elements, int))
        simulation.advance()
        return simulation.error() ** 2

    gains = Case(problem, "circles").start(np.random.default_rng(3)).gains()
    for element in (int(gains.argmax()), 5):
        assert gains[element] == pytest.approx(after([]) - after([element]), abs=1e-15)


@pytest.mark.parametrize(
    ("function", "basis", "expected"),
    [  # Random, ZZ, ZZ·h, TrueError, GreedyOptimal, from an independent implementation
        ("bumps", "bernstein", (0.057, 0.363, 0.364, 0.429, 0.429)),
        ("circles", "gauss-lobatto", (0.073, 0.578, 0.596, 0.611, 0.611)),
    ],
)
def test_static_baselines_agree_with_reference_values(function, basis, expected):
    case = Case("static", function, basis)
    results = performances(case, baseline_methods(case), 12, 0)
    for (name, values), reference in zip(results.items(), expected, strict=True):
        assert values.mean() == pytest.approx(reference, abs=3 * standard_error(values)), name


def test_greedy_optimal_is_offered_where_it_is_tractable():
    cases = Case("static", steps=100), Case("burgers", "single"), Case("burgers", "random")
    cases += (Case("advection", cells=64),)
    assert ["GreedyOptimal" in baselines_for(case) for case in cases] == [True, True, False, False]


def test_steps_that_miss_the_domain_are_drawn_again():
    x = np.linspace(0, 1, 50)

    def flat(function):
        return np.ptp(function(x, x[:, None])) < 1e-9

    seeds = [s for s in range(100) if flat(draw("static", "steps2", np.random.default_rng(s)))]
    assert seeds
    for seed in seeds:
        assert not flat(Case("static", "steps2").start(np.random.default_rng(seed)).function)


def test_periodic_functions_have_no_jump_at_the_seam():
    function, y = draw("advection", "circles", np.random.default_rng(0)), np.linspace(0, 1, 9)
    np.testing.assert_allclose(function(np.zeros(1), y), function(np.ones(1), y))


def test_training_validation_and_testing_never_share_a_stream():
    draws = {stream(p, seed, k).random() for p in Purpose for seed in range(5) for k in range(5)}
    assert len(draws) == 25 * len(Purpose)
