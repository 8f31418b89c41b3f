"""The networks' symmetries, and the algorithms on a toy with a known optimum."""

import gymnasium
import numpy as np
import pytest
import torch

from amr_policy.training.paper.envs import RefinementEnv
from amr_policy.training.paper.networks import ARCHITECTURES, Encoder, build_network
from amr_policy.training.paper.ppo import PPO, PPOSettings, generalised_advantages
from amr_policy.training.paper.problems import Case
from amr_policy.training.paper.reinforce import Reinforce, ReinforceSettings
from amr_policy.training.paper.rollout import collect, decide

SMALL = {"ipn": {"hidden": [32, 16]}, "hypernet": {"context": 4}, "graphnet": {"node": 16}}


@pytest.fixture(autouse=True)
def _one_seeded_thread():
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    yield
    torch.set_num_threads(threads)


@pytest.fixture(scope="module")
def observations():
    """Of meshes of four sizes; the last has elements at the maximum depth."""
    env = RefinementEnv(Case("advection", "circles"), graph=True)
    seen = [env.reset(seed=0)[0]]
    for _ in range(3):
        simulation = env.simulation
        seen.append(env.step(1 + int(np.argmax(simulation.cells.depth * simulation.refinable)))[0])
    return seen


def small(arch):
    return build_network({"arch": arch, **SMALL[arch]})


def scores(network, observation):
    names = ["windows", *(["neighbours", "depth_difference"] if network.needs_graph else [])]
    return network.score(*(torch.from_numpy(observation[name]) for name in names)).detach()


@pytest.mark.parametrize("arch", ARCHITECTURES)
def test_renumbering_the_elements_renumbers_the_scores(arch, observations):
    network, observation, rng = small(arch), observations[-1], np.random.default_rng(0)
    order = rng.permutation(len(observation["windows"]))
    slots = rng.permutation(observation["neighbours"].shape[1])
    moved = {name: rows[order] for name, rows in observation.items()}
    moved["neighbours"] = np.append(np.argsort(order), -1)[moved["neighbours"]][:, slots]
    moved["depth_difference"] = moved["depth_difference"][:, slots]
    before = scores(network, observation)
    assert before.std() > 1e-3
    torch.testing.assert_close(scores(network, moved), before[order], atol=1e-4, rtol=0)


@pytest.mark.parametrize("arch", ARCHITECTURES)
def test_a_ragged_batch_gives_each_mesh_its_own_softmax(arch, observations):
    network = small(arch)
    policy = decide(network, observations).log_policy.exp().detach()
    assert not observations[-1]["refinable"].all()
    for row, observation in zip(policy, observations, strict=True):
        weights = scores(network, observation).exp() * torch.tensor(observation["refinable"][:, 0])
        expected = torch.cat([torch.ones(1), weights]) / (1 + weights.sum())
        torch.testing.assert_close(row[: len(expected)], expected, atol=1e-6, rtol=0)
        assert not row[len(expected) :].any()


@pytest.mark.parametrize(("arch", "reach"), [("ipn", 1), ("graphnet", 25), ("hypernet", 64)])
def test_how_far_one_window_is_felt(arch, reach, observations):
    network, observation = small(arch), observations[0]
    changed = {**observation, "windows": observation["windows"].copy(order="K")}
    changed["windows"][27] += 50
    # Three rounds of messages on a grid reach the 25 elements within three edges.
    assert (scores(network, changed) != scores(network, observation)).sum() == reach


def test_the_hypernetwork_is_unchanged_by_doubling_the_mesh(observations):
    network, windows = small("hypernet"), torch.from_numpy(observations[0]["windows"])
    doubled = network.score(torch.cat([windows, windows]))[: len(windows)]
    torch.testing.assert_close(doubled, network.score(windows), atol=1e-4, rtol=0)


def test_normalising_separates_shape_from_offset_slope_and_size():
    windows = torch.randn(3, 24, 24, 2)
    kept, changed = windows.clone(), windows.clone()
    changed[..., 0] = 5 * windows[..., 0] + 2 + torch.linspace(-1, 1, 24)
    (image, numbers), (other_image, other_numbers) = map(Encoder().normalise, (windows, changed))
    assert torch.equal(windows, kept)
    torch.testing.assert_close(other_image, image, atol=1e-4, rtol=0)
    np.testing.assert_allclose(other_numbers[:, 3:] - numbers[:, 3:], 2 * np.log(5), rtol=1e-4)


class Toy(gymnasium.Env):
    """Choosing the rough element pays 1, but a step later; then doing nothing pays 1 more."""

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.size = int(self.np_random.integers(3, 7))
        self.rough, self.owed = int(self.np_random.integers(self.size)), None
        return self.observe(), {}

    def step(self, action):
        if self.owed is None:
            self.owed = float(action == 1 + self.rough)
            return self.observe(), 0.0, False, False, {}
        return self.observe(), self.owed + (action == 0), True, False, {}

    def observe(self):
        windows = self.np_random.normal(0, 0.003, (self.size, 24, 24, 2)).astype(np.float32)
        if self.owed is None:
            windows[self.rough, ..., 0] *= 100
        else:
            windows[..., 1] = 1
        ring = (np.arange(self.size)[:, None] + [-1, 1]) % self.size
        graph = {"neighbours": ring, "depth_difference": 0 * ring}
        return {"windows": windows, "refinable": np.ones((self.size, 1), np.int8), **graph}


@pytest.mark.parametrize(
    ("algorithm", "arch"), [*(("reinforce", arch) for arch in ARCHITECTURES), ("ppo", "ipn")]
)
def test_the_algorithm_finds_the_optimum_of_a_toy(algorithm, arch):
    network, envs, rng = small(arch), [Toy() for _ in range(16)], np.random.default_rng(0)
    if algorithm == "ppo":
        learner = PPO(network, PPOSettings(learning_rate=2e-3, minibatches=2))
    else:
        learner = Reinforce(network, ReinforceSettings(learning_rate=3e-3))

    def mean_return():
        return np.mean([collect(network, envs, rng).rewards.sum(axis=0) for _ in range(10)])

    assert mean_return() < 0.6
    for update in range(50 if algorithm == "ppo" else 120):
        learner.update(envs, [rng], 16 * update)
    assert mean_return() > 1.9


def test_actions_are_drawn_from_the_policy_mixed_with_the_floor():
    network, envs = small("ipn"), [Toy() for _ in range(400)]
    with torch.no_grad():
        network.output.bias.fill_(-50)  # the policy itself never refines
        group = collect(network, envs, np.random.default_rng(0), epsilon=0.5)
    each = 0.5 / (1 + envs[0].size)
    expected = np.where(group.actions == 0, 0.5 + each, each)
    np.testing.assert_allclose(group.log_behaviour.exp(), expected, rtol=1e-5)
    assert (group.actions == 0).float().mean() == pytest.approx(0.5 + each, abs=0.05)


def test_the_floor_falls_linearly_and_stays():
    floors = [ReinforceSettings().epsilon(done) for done in (0, 250, 500, 10_000)]
    assert floors == pytest.approx([0.5, 0.275, 0.05, 0.05])


def test_advantages_are_the_weighted_mean_of_k_step_estimates():
    rewards, values = np.random.default_rng(0).normal(size=(2, 5, 3))
    gamma, lam, padded = 0.9, 0.7, np.vstack([values, np.zeros(3)])
    expected = -values
    for t in range(5):
        for k in range(1, 6 - t):
            estimate = gamma ** np.arange(k) @ rewards[t : t + k] + gamma**k * padded[t + k]
            expected[t] += lam ** (k - 1) * (1 if t + k == 5 else 1 - lam) * estimate
    np.testing.assert_allclose(generalised_advantages(rewards, values, gamma, lam), expected)
