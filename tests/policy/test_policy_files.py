"""Loading policy files: today's always load, and bad ones are refused by name."""

import json
import os
import runpy
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import onnx
import pytest

from amr_policy._policy.file import MAX_BYTES, METADATA_KEY, check_policy, shipped_policies
from amr_policy._policy.network import load_policy
from amr_policy._programs.cli import main
from amr_policy._workshop import run_policy
from amr_policy.export._export import restore_network
from amr_policy.export._verify import by_torch
from amr_policy.training.checkpoint import load_checkpoint

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format-1"
ARCHS = ["features", "ipn", "graphnet", "hypernet"]
known_inputs = runpy.run_path(str(FIXTURES.parent / "make_fixtures.py"))["known_inputs"]


@pytest.mark.parametrize("arch", ARCHS)
def test_format_1_files_load_and_give_their_recorded_outputs(arch):
    recorded, inputs = json.loads((FIXTURES / f"{arch}.json").read_text()), known_inputs(arch)
    policy = load_policy(FIXTURES / f"{arch}.onnx")
    assert policy.kind == ("features" if arch == "features" else "window")
    np.testing.assert_allclose(run_policy(policy, inputs, 1), recorded, atol=1e-5)
    network = restore_network(load_checkpoint(FIXTURES / f"{arch}.pt"), arch)
    np.testing.assert_allclose(by_torch(network, inputs), recorded, atol=1e-5)


@pytest.mark.parametrize(("folder", "arch"), [("format-2", "heads"), ("format-3", "orders")])
def test_later_formats_load_and_give_their_recorded_outputs(folder, arch):
    path, inputs = FIXTURES.parent / folder / f"{arch}.onnx", known_inputs(arch)
    recorded = json.loads(path.with_suffix(".json").read_text())
    np.testing.assert_allclose(run_policy(load_policy(path), inputs, 1), recorded, atol=1e-5)
    network = restore_network(load_checkpoint(path.with_suffix(".pt")), arch)
    np.testing.assert_allclose(by_torch(network, inputs), recorded, atol=1e-5)


def test_threads_share_one_policy():
    policy = load_policy(FIXTURES / "features.onnx")
    row = known_inputs("features")["features"][:1]
    chunks = [row * np.linspace(1, 9, n, dtype=np.float32)[:, None] for n in range(1, 900, 13)]
    with ThreadPoolExecutor(4) as pool:
        for chunk, result in zip(chunks, pool.map(policy.for_kind((3, 2, 1)), chunks), strict=True):
            np.testing.assert_array_equal(result, policy.for_kind((3, 2, 1))(chunk))


def describe(**changes):
    def edit(model):
        metadata = json.loads(model.metadata_props[0].value) | changes
        onnx.helper.set_model_props(model, {METADATA_KEY: json.dumps(metadata)})

    return edit


def observe(**changes):
    def edit(model):
        observation = json.loads(model.metadata_props[0].value)["observation"]
        describe(observation=observation | changes)(model)

    return edit


def point_outside(tensor):
    tensor.data_location = onnx.TensorProto.EXTERNAL
    tensor.external_data.add(key="location", value="secret.bin")
    tensor.ClearField("raw_data")


def constant(model):
    return next(node for node in model.graph.node if node.op_type == "Constant")


def add_loop(model):
    body = onnx.helper.make_graph([], "body", [], [])
    model.graph.node.append(onnx.helper.make_node("Loop", [], ["never"], body=body))


def axis(value, index):
    return value.type.tensor_type.shape.dim[index]


@pytest.mark.parametrize(
    ("arch", "edit", "cause"),
    [
        ("ipn", lambda m: m.ClearField("metadata_props"), "other ONNX model"),
        ("ipn", lambda m: setattr(m.metadata_props[0], "value", "[" * 9999), "damaged metadata"),
        ("ipn", describe(format=4), "newer policy format 4.*upgrade"),
        ("ipn", describe(format="1"), "damaged metadata"),
        ("ipn", describe(meshes=None), "'meshes'"),
        ("ipn", describe(provenance={}), "provenance 'command'"),
        ("ipn", observe(kind="spectrum"), "'spectrum'.*upgrade"),
        ("ipn", observe(inside=10**9), "1000000000"),
        ("features", observe(count=10**12), "1000000000000"),
        ("features", observe(version=99), "'version': 99"),
        ("ipn", lambda m: setattr(m.opset_import[0], "version", 13), "opset 13"),
        ("ipn", lambda m: setattr(m.opset_import[0], "version", 999), "onnxruntime .* cannot load"),
        ("ipn", lambda m: point_outside(m.graph.initializer[0]), "external data"),
        ("ipn", lambda m: point_outside(constant(m).attribute[0].t), "external data"),
        ("ipn", lambda m: setattr(constant(m), "domain", "com.microsoft"), "non-standard"),
        ("ipn", add_loop, "control flow"),
        ("ipn", lambda m: m.functions.add(name="hidden"), "functions"),
        ("ipn", lambda m: m.graph.initializer[0].dims.append(2**40), "larger than the file"),
        ("ipn", lambda m: setattr(axis(m.graph.input[0], 0), "dim_value", 1), "dimensions"),
        ("graphnet", lambda m: setattr(axis(m.graph.output[3], 1), "dim_value", 10**9), "dimens"),
        ("features", lambda m: setattr(axis(m.graph.output[0], 1), "dim_value", 1), "dimensions"),
        ("features", lambda m: m.graph.node.pop(1), "onnxruntime .* cannot load"),
    ],
)
def test_a_bad_policy_is_refused_with_its_name_and_the_cause(tmp_path, capfd, arch, edit, cause):
    model = onnx.load(FIXTURES / f"{arch}.onnx")
    edit(model)
    (path := tmp_path / "bad.onnx").write_bytes(model.SerializeToString())
    with pytest.raises(ValueError, match=cause) as raised:
        load_policy(path)
    assert str(path) in str(raised.value)
    assert capfd.readouterr() == ("", "")


def test_a_file_cut_at_any_byte_is_refused():
    data = (FIXTURES / "features.onnx").read_bytes()
    for size in range(len(data)):
        with pytest.raises(ValueError, match=r"cut\.onnx.*truncated"):
            check_policy(data[:size], "cut.onnx")


def test_what_is_no_policy_file(tmp_path):
    with pytest.raises(FileNotFoundError, match="defualt.*shipped name"):
        load_policy("defualt")
    with pytest.raises(IsADirectoryError, match="folder"):
        load_policy(tmp_path)
    with pytest.raises(TypeError, match="got int"):
        load_policy(3)
    with pytest.raises(ValueError, match="ipn.pt.*amr-policy export"):
        load_policy(FIXTURES / "ipn.pt")
    os.mkfifo(pipe := tmp_path / "pipe.onnx")  # opening it would block for ever
    with pytest.raises(OSError, match="pipe.onnx"):
        load_policy(pipe)
    (huge := tmp_path / "huge.onnx").touch()
    os.truncate(huge, MAX_BYTES + 1)
    with pytest.raises(ValueError, match="huge.onnx is too large.*128 MiB"):
        load_policy(huge)


def test_loading_needs_neither_onnx_nor_torch():
    code = (
        "import sys; from amr_policy._policy.network import load_policy; load_policy(sys.argv[1]); "
        "print({'onnx', 'torch', 'matplotlib'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", code, FIXTURES / "graphnet.onnx"]
    assert subprocess.check_output(command, text=True) == "set()\n"


def test_shipped_policies_load_by_name_and_hold_no_paths():
    shipped = shipped_policies()
    assert "default" in shipped
    assert sum(path.stat().st_size for path in shipped.values()) < 10e6
    for name, path in shipped.items():
        command = load_policy(name).metadata["provenance"]["command"]
        assert command.startswith("amr-policy train")
        assert " /" not in command
        assert b"site-packages" not in path.read_bytes()


def test_info(capsys):
    assert main(["info", str(FIXTURES / "graphnet.onnx")]) == 0
    text = capsys.readouterr().out
    assert "graphnet (edge 4, node 6" in text
    assert "python make_fixtures.py" in text
    assert main(["info", str(FIXTURES / "ipn.onnx"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["observation"]["inside"] == 16
    assert main(["info", str(FIXTURES / "ipn.json")]) == 1
    assert capsys.readouterr().err.count("\n") == 1
