from pathlib import Path

import mfem.ser as mfem
import numpy as np
import pytest
import torch

from amr_policy import RefinementController
from amr_policy._estimate.features.observation import COUNT
from amr_policy._programs.cli import main
from amr_policy._programs.sim.fields import interpolate, new_field, squared_errors
from amr_policy._programs.sim.meshes import box
from amr_policy._workshop import take_snapshot
from amr_policy.training import Problem
from amr_policy.training.checkpoint import load_checkpoint
from amr_policy.training.default import (
    axis_labels,
    episodes,
    labels,
    measure,
    problems,
    regression,
    reinforce,
)
from amr_policy.training.default import train as training
from amr_policy.training.default.meshes import KINDS, random_mesh
from amr_policy.training.default.network import FeatureNet

LAYERS = f"{Path(__file__).parents[2] / 'examples' / 'own_problem.py'}:Layers"


def wave(x):
    return np.sin(3 * x.sum(axis=1))


class Slope(mfem.VectorPyCoefficient):
    def EvalValue(self, x):
        return np.full(len(x), 3 * np.cos(3 * x.sum()))


@pytest.mark.parametrize("kind", KINDS)
def test_bulk_errors_equal_mfems(kind):
    mesh = random_mesh(np.random.default_rng(len(kind)), kind)
    u = new_field(mesh, 1, "H1")
    interpolate(u, wave)
    snapshot = take_snapshot(u)
    errors = measure.squared_errors(snapshot.mesh, [snapshot.field], wave, True)[0]
    # Labels use few quadrature points, which shows on single coarse tetrahedra.
    assert errors[:, 0] == pytest.approx(squared_errors(u, wave), rel=0.25)
    assert errors[:, 1].sum() == pytest.approx(
        u.ComputeGradError(Slope(mesh.Dimension())) ** 2, rel=0.05
    )


def test_labels_show_the_rate_of_convergence():
    class Smooth(Problem):
        steps, finer_levels = 0, 2

        def __init__(self, rng):
            self.field = new_field(box(10), 2, "H1")

        def exact(self, x, step):
            return np.exp(x[:, 0])

        def solve(self, field, step):
            interpolate(field, lambda x: self.exact(x, step))

    rng = np.random.default_rng(0)
    samples = labels.label_episode(Smooth(rng), FeatureNet(), rng)
    targets = samples[:, labels.TARGETS]
    for first, rate in (0, 64), (3, 16):  # h^6 and h^4
        error, gain, loss = targets[:, first : first + 3].T
        assert np.nanmedian(1 - gain / error) == pytest.approx(1 / rate, rel=0.05)
        assert np.nanmedian(1 + loss / error) == pytest.approx(rate, rel=0.1)
    assert np.nanmedian(samples[:, labels.LATER_TARGETS], axis=0) == pytest.approx(1 / 64, rel=0.1)


def test_labels_of_axes_put_the_error_on_the_axis_that_the_field_varies_along():
    u = new_field(box(5), 1)
    interpolate(u, exact := lambda x: np.exp(x[:, 1]) + 1e-3 * np.exp(x[:, 0]))
    samples, gain, _ = axis_labels.label_mesh(u, exact, np.random.default_rng(0), 0)
    assert gain[1].sum() == pytest.approx(15 / 16 * squared_errors(u, exact).sum(), rel=0.02)
    assert gain[0].sum() == pytest.approx(1e-6 * gain[1].sum(), rel=0.02)
    shares = samples[:, axis_labels.TARGETS][:, [2, 4, 5, 6]]  # of L2 errors, over four levels
    assert np.median(shares[:, :2], axis=0) == pytest.approx(1 / 16, rel=0.02)
    # On coarser elements the exponential is further from a parabola.
    assert np.median(shares[:, 2:], axis=0) == pytest.approx(1 / 16, rel=0.2)


@pytest.mark.parametrize(
    "kind",
    [
        *(problems.Approximation, problems.PaperStatic, problems.Transported, problems.Stretched),
        *(problems.Materials, problems.FirstSolve, problems.VectorElements, problems.Evolving),
    ],
)
def test_a_seed_repeats_an_episode(kind):
    def play():
        rng = episodes.generator(0, episodes.LABELS, 4)
        return labels.label_episode(kind(rng), FeatureNet(), rng)

    samples = play()
    assert len(samples) > 100
    assert np.isfinite(samples[:, :COUNT]).all()
    assert np.array_equal(samples, play(), equal_nan=True)


def test_regression_finds_the_mean_and_not_the_median():
    torch.manual_seed(0)
    samples = torch.ones(4096, labels.WIDTH)
    samples[::4, labels.TARGETS] = 9.0
    shares = torch.tensor([1, 0.5, 1] * 2)  # a gain is part of the error
    samples[:, labels.TARGETS] *= shares
    network, settings = FeatureNet(16, 2), regression.Regression(epochs=12, batch=128)
    optimisers = regression.make_optimisers(network)
    for epoch in range(settings.epochs):
        regression.fit_epoch(network, optimisers, samples, settings, epoch, 0)
    means = network(samples[:1, :COUNT]).exp().detach() / shares
    assert means.numpy() == pytest.approx(3, rel=0.1)


def test_reinforce_corrects_a_network_that_prefers_the_wrong_elements():
    """The error lies at the boundary, and the first network distrusts boundary elements."""

    class Wall(Problem):
        steps, options = 1, {"k": 4}

        def __init__(self, rng):
            self.field = new_field(box(4), 1, "H1")

        def exact(self, x, step):
            return np.exp(-6 * x[:, 0])

        def solve(self, field, step):
            interpolate(field, lambda x: self.exact(x, step))

    class Biased(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.trust = torch.nn.Parameter(torch.tensor(1.5))

        def forward(self, features, kind):
            share_of_faces = (4 * features[:, COUNT - 7 : COUNT - 6]).exp() - 0.1
            return (self.trust * (4 * share_of_faces - 3)).expand(-1, 6)

    network, settings = Biased(), reinforce.Reinforce(cases=16, passes=1, deviation=1.0, anchor=0.0)
    before = reinforce.validate(network, Wall, 1, 0)[0]
    optimiser = torch.optim.Adam(network.parameters(), 0.5)
    for number in range(16):
        reinforce.update(network, Biased(), optimiser, Wall, settings, number, 0)
    assert reinforce.validate(network, Wall, 1, 0)[0] > before + 0.2


def test_fine_tuning_on_a_users_solver_resumes_and_exports(tmp_path, monkeypatch):
    def train(folder):
        options = f"--arch features --init default --episodes 3 --problem {LAYERS}"
        return main(["train", *options.split(), "--out", str(tmp_path / folder)])

    assert train("whole") == 0
    fit_epoch = training.fit_epoch

    def interrupted(network, optimisers, samples, settings, epoch, seed):
        if epoch == 4:
            raise KeyboardInterrupt
        return fit_epoch(network, optimisers, samples, settings, epoch, seed)

    with monkeypatch.context() as patch:
        patch.setattr(training, "fit_epoch", interrupted)
        assert train("resumed") == 130
    assert train("resumed") == 0
    whole, resumed = (load_checkpoint(tmp_path / f / "checkpoint.pt") for f in ("whole", "resumed"))
    for name, weights in whole["state"]["fine-tuned"].items():
        assert torch.equal(weights, resumed["state"]["fine-tuned"][name])
    stages = "initial", "fitted"
    assert not torch.equal(*(whole["state"][s]["elements.output.weight"] for s in stages))
    assert torch.equal(*(whole["state"][s]["axes.output.weight"] for s in stages))

    policy = tmp_path / "layers.onnx"
    assert main(["export", str(tmp_path / "whole" / "checkpoint.pt"), "-o", str(policy)]) == 0
    u = new_field(box(6), 2, "H1")
    interpolate(u, wave)
    ratio = (
        RefinementController(u, policy, norm="h1").score()
        / RefinementController(u, norm="h1").score()
    )
    assert 0.3 < np.median(ratio) < 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--problem missing.py:Thing", "no problem file"),
        ("--problem no_such_module:Thing", "cannot import"),
        ("--problem json:JSONDecoder", "not a subclass"),
        ("--init ipn-static", "features"),
    ],
)
def test_mistakes_are_one_line(options, message, tmp_path, capsys):
    assert main(["train", "--arch", "features", "--out", str(tmp_path), *options.split()]) == 1
    assert message in capsys.readouterr().err
