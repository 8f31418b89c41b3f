"""`demo`, `evaluate` and `bench`, through the command line, on small cases."""

import json
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.image import imread

from amr_policy._bench import suites
from amr_policy._bench.memory import extra_megabytes
from amr_policy._bench.scene import Scene
from amr_policy._cli import main
from amr_policy._support.tables import markdown
from amr_policy.training.studies import anticipation, euler, fronts, tolerance, wallclock

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="memory is read from /proc")


@pytest.fixture
def run(capsys):
    def run(command, *arguments):
        assert main([*command.split(), *map(str, arguments), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def measured(result):
    return [row["Measured"]["mean"] for row in result["tables"]["Targets"]]


def is_a_picture(path):
    return imread(path)[..., :3].std() > 0.05


def test_demo_beats_zz_at_equal_unknowns_and_draws_both(run, tmp_path):
    rows = {row["Mesh"]: row for row in run("demo --picture", tmp_path / "demo.png")}
    ours, zz = rows["amr-policy"], rows["ZZ"]
    assert max(ours["Unknowns"], zz["Unknowns"]) <= 800 * 9
    assert 5 * ours["L2 error"] < zz["L2 error"]
    assert is_a_picture(tmp_path / "demo.png")


def test_demo_needs_only_the_base_dependencies(tmp_path):
    script = (
        "import sys; sys.modules.update(dict.fromkeys(['matplotlib', 'torch', 'onnx', 'tqdm']));"
        "from amr_policy._cli import main; sys.exit(main(['demo']))"
    )
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert "| amr-policy " in output
    assert "pip install matplotlib" in output.splitlines()[-1]
    assert not list(tmp_path.iterdir())


def test_anticipation_study(run, monkeypatch, tmp_path):
    monkeypatch.setattr(anticipation, "BUFFER_RADII", (1.0,))
    monkeypatch.setattr(anticipation, "HYSTERESES", (0.5,))
    result = run("evaluate --problem anticipation --episodes 1 --plot", tmp_path / "plot.png")
    *_, over_buffered, over_swept, fullest, deepest = measured(result)
    assert over_buffered > 3
    assert over_swept > 0.8
    assert 0.9 < fullest <= 1
    assert deepest == 2
    assert is_a_picture(tmp_path / "plot.png")


def test_fronts_study_repeats_with_its_seed(run, monkeypatch):
    monkeypatch.setattr(fronts, "MESHES", {"star-mixed.mesh": 1, "square-disc-p2.mesh": 0})
    first, again, other = (
        run("evaluate --problem fronts --episodes 2 --seed", seed) for seed in (5, 5, 6)
    )
    assert first == again
    assert measured(first) != measured(other)
    assert measured(first)[0] < 1


def test_tolerance_study(run, monkeypatch):
    monkeypatch.setattr(tolerance, "CELLS", {"quad": 12, "triangle": 8})
    assert measured(run("evaluate --problem tolerance --episodes 1"))[0] > 0.8


def test_euler_study(run, monkeypatch):
    monkeypatch.setattr(euler, "BUDGETS", (200,))
    monkeypatch.setattr(euler, "HYSTERESES", (0.5,))
    monkeypatch.setattr(euler, "DURATION", 0.1)
    assert measured(run("evaluate --problem euler --episodes 1"))[0] < 1.1


def test_wallclock_study_reaches_the_uniform_error(run, monkeypatch):
    monkeypatch.setattr(wallclock, "CELLS", 8)
    monkeypatch.setattr(wallclock, "BUDGETS", (1500,))
    assert measured(run("evaluate --problem wallclock --episodes 1"))[0] == pytest.approx(
        1, abs=0.1
    )


def test_poisson_study(run):
    assert measured(run("evaluate --problem poisson --episodes 1"))[0] < 1.1


def test_the_papers_problems_come_as_a_table(capsys):
    assert main(["evaluate", "--problem", "static", "--function", "steps", "--episodes", "2"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert any(line.startswith("| ZZ ") and "±" in line for line in lines)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("evaluate missing.onnx", "missing.onnx"),
        ("evaluate --problem fronts --function steps", "--problem static"),
        ("evaluate --problem static --plot plot.png", "--plot needs"),
        ("evaluate --plot plot.txt", ".png"),
        ("evaluate --episodes 0", "--episodes"),
        ("bench --plot nowhere/plot.png", "create the folder nowhere"),
        ("bench --elements 3", "--elements"),
        ("demo --policy missing.onnx", "missing.onnx"),
    ],
)
def test_a_mistake_is_one_line(arguments, words, capsys):
    assert main(arguments.split()) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line


def test_bench_accounts_for_every_call(run, tmp_path):
    cells = "--shape quad --shape triangle --elements 300 --elements 1e3 --repeats 1"
    tables = run(f"bench {cells} --plot", tmp_path / "plot.png")["tables"]
    assert {name: len(rows) for name, rows in tables.items()} == dict.fromkeys(
        ("mark", "mark-velocity", "adapt"), 4
    )
    for rows in tables.values():
        for row in rows:
            assert row["Ours / ZZ"] == pytest.approx(row["Ours"] / row["ZZ"])
            assert 0 < sum(row.get(stage, 0) for stage in suites.STAGES) <= row["Ours"]
    assert all(row["transport"] > 0 for row in tables["mark-velocity"])
    assert all(row["mfem"] > 0 for row in tables["adapt"])
    assert is_a_picture(tmp_path / "plot.png")


@pytest.mark.parametrize("shape", ["quad", "triangle", "hex", "tet"])
def test_the_timed_mesh_has_the_size_asked_for_and_hanging_nodes(shape):
    scene = Scene(shape, 1, 3000)
    assert scene.mesh.GetNE() == pytest.approx(3000, abs=7)
    assert scene.field.FESpace().GetTrueVSize() < scene.field.Size()


@linux_only
def test_peak_memory_sees_an_array_that_is_gone_again():
    assert extra_megabytes(lambda: np.ones(10_000_000).sum()) == pytest.approx(80, abs=8)


@linux_only
def test_the_long_run_changes_the_mesh_at_every_call():
    rows = suites.drift("default", threads=1, calls=20, elements=500)
    assert (rows[-1]["Calls"], rows[-1]["Remeshes"]) == (20, 20)


def test_tables_are_markdown():
    rows = [{"Name": "a", "Count": 12000, "Error": 0.00123}, {"Name": "b", "Error": 0.05}]
    assert markdown(rows).splitlines() == [
        "| Name | Count  | Error    |",
        "| ---- | ------ | -------- |",
        "| a    | 12,000 | 1.23e-03 |",
        "| b    |        | 5.00e-02 |",
    ]
