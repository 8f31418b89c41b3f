"""Exported policies, in the controller, against their torch networks."""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch

from amr_policy import RefinementController
from amr_policy._estimate.window.observation import neighbour_table, observe_windows
from amr_policy._policy.file import read_policy_file
from amr_policy._policy.network import load_policy
from amr_policy._programs.cli import main
from amr_policy._programs.sim.fields import interpolate, new_field
from amr_policy._programs.sim.meshes import box, depths, refine
from amr_policy._workshop import take_snapshot
from amr_policy.export import export_policy
from amr_policy.export._export import restore_network
from amr_policy.export._verify import by_torch, sample_inputs, verify
from amr_policy.training.checkpoint import load_checkpoint, save_checkpoint

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format-1"
WINDOW_ARCHS = ["ipn", "graphnet", "hypernet"]


def network_of(arch):
    return restore_network(load_checkpoint(FIXTURES / f"{arch}.pt"), arch)


def waves(cells, refined=False):
    field = new_field(box(cells), 2)
    if refined:
        refine(field, np.arange(0, cells**2, 3))
        refine(field, np.arange(0, cells**2, 7))
    interpolate(field, lambda x: np.sin(1.5 * cells * x[:, 0]) * np.cos(2 * cells * x[:, 1] ** 2))
    return field


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exported")
    for arch in WINDOW_ARCHS:
        export_policy(FIXTURES / f"{arch}.pt", folder / f"{arch}.onnx")
    return folder


@pytest.mark.parametrize("arch", WINDOW_ARCHS)
@pytest.mark.parametrize(("cells", "refined"), [(1, False), (8, False), (20, True)])
def test_the_controller_equals_torch_on_any_thread_count(exported, arch, cells, refined):
    field, network = waves(cells, refined), network_of(arch)
    snapshot, depth = take_snapshot(field), depths(field.FESpace().GetMesh())
    graph = neighbour_table(snapshot, depth) if arch == "graphnet" else ()
    with torch.no_grad():
        expected = network.score(*map(torch.from_numpy, (observe_windows(snapshot, depth), *graph)))
    path = exported / f"{arch}.onnx"
    one, *more = (RefinementController(field, path, threads=n).score() for n in (1, 2, 5))
    np.testing.assert_allclose(one, expected, atol=2e-5)
    np.testing.assert_allclose(more, [one, one], atol=1e-6)
    assert cells == 1 or np.ptp(one) > 1e-2


@pytest.mark.parametrize("arch", WINDOW_ARCHS)
def test_40000_elements_without_holding_their_windows(exported, arch):
    RefinementController(waves(2), exported / f"{arch}.onnx").score()  # loads the kernels
    controller = RefinementController(waves(200), exported / f"{arch}.onnx")
    tracemalloc.start()
    scores = controller.score()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert scores.shape == (40_000,)
    assert np.ptp(scores) > 1e-2
    assert peak < 40_000 * 24 * 24 * 2 * 4 / 8


@pytest.mark.parametrize("arch", WINDOW_ARCHS)
def test_a_file_is_an_ordinary_model_that_runs_in_one_piece(exported, arch):
    network = network_of(arch)
    inputs = sample_inputs(network, 30)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(exported / f"{arch}.onnx", options)
    (scores,) = session.run(["scores"], inputs)
    np.testing.assert_allclose(scores, by_torch(network, inputs), atol=2e-5)


def test_a_field_too_large_for_a_window_policy_is_an_error_not_a_nan():
    field = waves(3)
    field.GetDataArray()[:] *= 1e30
    with pytest.raises(ValueError, match="NaN or Inf.*'default'"):
        RefinementController(field, FIXTURES / "ipn.onnx").score()


def test_the_command_writes_one_file_that_names_no_folder(tmp_path, capfd):
    saved = load_checkpoint(FIXTURES / "features.pt")
    saved["provenance"]["command"] = f"amr-policy train --out '{tmp_path}/a b' --init={tmp_path}/c"
    save_checkpoint(tmp_path / "checkpoint.pt", saved)
    assert main(["export", str(tmp_path), "--json"]) == 0
    out, err = capfd.readouterr()
    assert (json.loads(out)["sizes"][0], err) == (1, "")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["checkpoint.pt", "policy.onnx"]
    provenance = load_policy(tmp_path / "policy.onnx").metadata["provenance"]
    assert provenance["command"] == "amr-policy train --out 'a b' --init=c"
    data = (tmp_path / "policy.onnx").read_bytes()
    assert not any(trace in data for trace in (b".py", b"site-packages", bytes(tmp_path)))


def test_a_small_difference_from_torch_is_noticed():
    network = network_of("graphnet")
    with torch.no_grad():
        network.output.bias += 1e-3
    with pytest.raises(ValueError, match="differ by 1.0e-03"):
        verify(read_policy_file(FIXTURES / "graphnet.onnx"), network)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda saved: [w.mul_(1e30) for w in saved["weights"].values()], "differ by nan"),
        (lambda saved: saved["weights"]["output.bias"].fill_(np.nan), "NaN or Inf in output.bias"),
        (lambda saved: saved["network"].update(width=9), "do not fit the network"),
        (lambda saved: saved["network"].update(arch="ipn"), "pairs the network"),
    ],
)
def test_a_refused_export_keeps_the_old_file(tmp_path, spoil, cause):
    spoil(saved := load_checkpoint(FIXTURES / "features.pt"))
    save_checkpoint(tmp_path / "c.pt", saved)
    (tmp_path / "p.onnx").write_text("old")
    with pytest.raises(ValueError, match=cause):
        export_policy(tmp_path / "c.pt", tmp_path / "p.onnx")
    assert (tmp_path / "p.onnx").read_text() == "old"


def test_the_checkpoint_is_not_overwritten(tmp_path):
    (path := tmp_path / "c.pt").write_bytes((FIXTURES / "ipn.pt").read_bytes())
    with pytest.raises(ValueError, match="the checkpoint itself"):
        export_policy(path, path)
