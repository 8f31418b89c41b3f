"""The stages of `default` that learn from whole time loops."""

from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import pytest
import torch

from amr_policy._programs.cli import main
from amr_policy._programs.sim.fields import interpolate
from amr_policy._programs.sim.meshes import refine
from amr_policy._programs.sim.reaction import ImplicitHeat, ReactionDiffusion
from amr_policy._workshop import FORECAST, forecast_weight
from amr_policy.training.checkpoint import load_checkpoint
from amr_policy.training.default import episodes, hindsight, search, simulations, staggered
from amr_policy.training.default import train as training
from amr_policy.training.default.network import ForecastNet, PolicyNet
from amr_policy.training.default.rehearsals import Rehearsal

PATH = forecast_weight("path", "bias")[0]


def rows(**inputs):
    """The inputs of a few elements: those named are so, the coarseness varies, the rest are 0."""
    motion = np.zeros((3, FORECAST.inputs), np.float32)
    for name, value in ({"coarseness": [-1, 0, 1]} | inputs).items():
        motion[:, forecast_weight("path", name)[1]] = value
    return motion


def test_the_search_finds_each_kinds_noisy_optimum_and_moves_only_what_it_may():
    deviations = {"path": {"coarseness": 0.1, "solid": 0.1, "bias": 0.1}}
    settings, rng = search.Search(deviations, rate=2.0, clip=1.0), np.random.default_rng(0)

    def reward(motion, best, network):
        wanted = best * (motion[:, 0] + 1)
        return -np.square(network(motion)[:, PATH] - wanted).mean() + 0.01 * rng.normal()

    trials = [partial(reward, rows(), 0.4), partial(reward, rows(system=1), -0.2)] * 3
    path = [search.weights_of(ForecastNet()) * 0]
    for _ in range(200):
        path.append(path[-1] + settings.step(path[-1], trials, rng))
    found, may = search.averaged(path), np.zeros(path[0].shape[1:])
    may[PATH, [0, -1]] = 1  # no case was solid
    assert found[:2] == pytest.approx(np.array([0.4 * may, -0.2 * may]), abs=0.02)
    assert not found[:, may == 0].any()


def test_the_search_plays_the_network_that_it_then_assigns():
    weights = np.random.default_rng(0).normal(size=search.weights_of(ForecastNet()).shape)
    search.assign(network := ForecastNet(), weights)
    kinds = set()
    for high_order, family in product((-1, 1), ({}, {"system": 1}, {"continuous": 1, "system": 1})):
        motion, player = rows(high_order=high_order, **family), search.Player(weights)
        assert player(motion) == pytest.approx(network(torch.from_numpy(motion)).detach(), abs=1e-5)
        kinds.add(player.kind)
    assert len(kinds) == len(weights)


def test_staggered_steps_do_not_depend_on_processes_or_on_a_break():
    whole, broken = [np.ones(2)], [np.ones(2)]
    assert list(staggered.extend(whole, 12, np.subtract)) == list(range(12))
    for count in 5, 12:  # too few to start processes for
        list(staggered.extend(broken, count, np.subtract))
    assert np.array_equal(whole, broken)
    assert whole[8] - whole[7] == pytest.approx(7 - whole[7 - staggered.LAG])


def test_hindsight_lengthens_a_motion_that_was_read_too_short():
    network = PolicyNet([4], [4])
    rehearsal = next(
        each
        for each in (Rehearsal(0, episodes.HINDSIGHT, number) for number in range(40))
        if each.simulation.components == 1 and each.simulation.steps_per_cell == 5  # advection
    )
    reference = rehearsal.reference(episodes.explorer(network, 0.0, rehearsal.rng))
    lessons = []
    for lesson in hindsight.lessons(network, rehearsal, reference):
        drift = lesson.forecast.drift
        short = replace(drift, displacement=0.7 * drift.displacement)
        lessons.append(replace(lesson, forecast=replace(lesson.forecast, drift=short)))
    losses = hindsight.fit(network, lessons * 10, rehearsal.rng)
    assert losses["after"] < losses["before"] - 0.02
    learned = search.Player(search.weights_of(network.forecast))(lessons[0].forecast.motion)
    assert 1.1 < np.exp(np.average(learned[:, PATH], weights=lessons[0].forecast.error)) < 1.7


def test_every_stage_runs_and_the_last_ones_resume(tmp_path, monkeypatch):
    command = ["train", "--arch", "features", "--init", "default", "--episodes", "1"]
    command += ["--out", str(tmp_path)]
    monkeypatch.setattr(
        training.loop_rewards, "SETTINGS", replace(training.loop_rewards.SETTINGS, trials=1)
    )

    def interrupt(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(training, "_validate_loops", interrupt)
        assert main(command) == 130
    monkeypatch.setattr(training.loop_rewards, "step", interrupt)
    monkeypatch.setattr(training, "fit_epoch", interrupt)
    assert main(command) == 0
    state = load_checkpoint(tmp_path / "checkpoint.pt")["state"]
    for key, earlier, later in (
        ("axes.output.weight", "initial", "fitted"),
        ("forecast.bias", "fitted", "hindsight"),
        ("forecast.bias", "hindsight", "reinforced"),
    ):
        assert not state[earlier][key].equal(state[later][key])
    assert load_checkpoint(tmp_path / "fitted.pt")["weights"]["forecast.bias"].equal(
        state["fitted"]["forecast.bias"]
    )


def test_a_run_from_nothing_ends_with_the_network_for_max_order(tmp_path, monkeypatch):
    """The stages on time loops, which the test above runs, are cut short."""
    monkeypatch.setattr(training.hindsight, "lessons", lambda *arguments: [])
    monkeypatch.setattr(training.Rehearsal, "reference", lambda *arguments: None)
    monkeypatch.setattr(training.loop_rewards, "step", lambda *arguments: 0.0)
    stages = dict.fromkeys(["fitted", "hindsight", "reinforced"], np.zeros(2))
    monkeypatch.setattr(training, "_validate_loops", lambda *arguments: stages)
    assert main(["train", "--arch", "features", "--episodes", "1", "--out", str(tmp_path)]) == 0
    whole, own = (load_checkpoint(tmp_path / part / "checkpoint.pt") for part in ("", "orders"))
    assert whole["weights"]["orders.output.weight"].any()
    assert whole["weights"]["orders.output.weight"].equal(own["weights"]["orders.output.weight"])
    assert whole["weights"]["elements.output.weight"].any()
    assert "fine-tuned" not in whole["state"]


def test_the_implicit_heat_solver_agrees_with_the_explicit_one():
    simulation = simulations.draw_implicit(np.random.default_rng(0), 1 / 16)
    tree, found = simulations.tree_for(simulation, 8, 1), []
    for kind, steps in (ImplicitHeat, 8), (ReactionDiffusion, 80):
        field = simulation.field(8)
        refine(field, np.arange(30))
        interpolate(field, simulation.initial)
        solver, start = kind(field, tree, **simulation.solver.keywords), field.GetDataArray().copy()
        for step in range(steps):
            solver.step(0.2 * step / steps, 0.2 / steps)
        found.append(field.GetDataArray() - start)
    assert np.abs(found[0] - found[1]).max() < 0.01 * np.abs(found[1]).max()


@pytest.mark.parametrize("implicit", [False, True])
def test_a_plane_front_of_the_training_problems_stays_between_its_states_and_has_its_speed(
    implicit,
):
    front = simulations.draw_front(np.random.default_rng(0), 1 / 32, implicit)
    field, tree = front.field(8, 3), simulations.tree_for(front, 8, 3)
    interpolate(field, lambda x: 1.0 * (x[:, 0] < 0.2))
    solver, burnt = front.solver(field, tree), []
    for _ in range(2):
        for _ in range(400):
            solver.step(0.0, 0.3 / 400)
        burnt.append(field.GetDataArray().mean())
    assert 0.5 < (burnt[1] - burnt[0]) / 0.3 < 0.9
    assert field.GetDataArray().min() > -1e-6
    assert field.GetDataArray().max() == pytest.approx(1, abs=1e-3)
