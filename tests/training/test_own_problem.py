"""`train` and `evaluate` on a user's problem file, and the mistakes that such a file can hold."""

import json
import shutil
import sys
from pathlib import Path

import pytest

from amr_policy._policy.file import shipped_policies
from amr_policy._programs.cli import main

SOURCE = """
import numpy as np
from amr_policy._programs.sim.fields import interpolate, new_field, node_points
from amr_policy._programs.sim.meshes import box
from amr_policy.training import Problem

class Front(Problem):
    steps, options = 2, {"k": 3}

    def __init__(self, rng):
        self.field, self.place = new_field(box(4), 1, "H1"), rng.uniform(0.3, 0.7)

    def exact(self, x, step):
        return np.tanh(9 * (x[:, 0] + 0.3 * x[:, 1] - self.place))

    def solve(self, field, step):
        interpolate(field, lambda x: self.exact(x, step))
"""
SOLVE = "interpolate(field, lambda x: self.exact(x, step))"
TRAIN = "train --init default --episodes 1 --problem front.py:Front"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(command, *edits):
        source = SOURCE
        for old, new in edits:
            assert old in source
            source = source.replace(old, new)
        Path("front.py").write_text(source)
        return main(command.split()), *capsys.readouterr()

    return run


def test_an_edit_is_noticed_and_a_comment_or_a_repair_is_not(run):
    Path("front_settings.py").write_text("SLOPE = 9")
    Path("tilt.txt").write_text("0.3")
    split = [
        ("class", "from front_settings import SLOPE\nTILT = np.loadtxt('tilt.txt')\nclass"),
        ("9 *", "SLOPE *"),
        ("0.3 *", "TILT *"),
    ]
    fails_late = SOLVE, f"assert step < 2; {SOLVE}"
    assert run(TRAIN, *split, fails_late)[0] == 1
    status, summary, _ = run(TRAIN, *split)
    assert status == 0
    assert run(TRAIN, *split, ("steps,", "# two\n    steps,"))[:2] == (0, summary)

    def refusal(*edits):
        status, out, err = run(TRAIN, *split, *edits)
        assert (status, out) == (1, "")
        assert "choose another --out" in err
        return err

    assert "front.py has been edited" in refusal(('"k": 3', '"k": 4'))
    Path("tilt.txt").write_text("0.4")
    assert "another solution" in refusal()
    Path("front_settings.py").write_text("SLOPE = 8")
    assert "front_settings.py has been edited" in refusal()

    Path("run/problem.json").unlink()  # as in a run of an earlier release
    status, out, err = run(TRAIN, *split)
    assert (status, out, "unnoticed" in err) == (0, summary, True)


@pytest.mark.parametrize("command", [TRAIN, "evaluate --problem front.py:Front"])
@pytest.mark.parametrize(
    ("old", "new", "place"),
    [
        (SOLVE, "float('x')", "solve"),
        ("rng.uniform(0.3, 0.7)", "open('x')", "__init__"),
        ("import numpy as np", "import x", "<module>"),
    ],
)
def test_an_exception_keeps_its_traceback(run, command, old, new, place):
    status, _, err = run(command, (old, new))
    first, frame, *_, cause, ours = err.splitlines()
    assert (status, first) == (1, "Traceback (most recent call last):")
    assert 'front.py", line' in frame
    assert frame.endswith(place)
    assert "'x'" in cause
    assert ours.startswith("amr-policy: ")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("interpolate(field,", "interpolate(self.field,", "writes into self.field"),
        (SOLVE, "pass", "leaves its argument"),
        (
            SOLVE,
            "x = node_points(self.field.FESpace()); field.GetDataArray()[: len(x)] = x[:, 0]",
            "self's mesh or space",
        ),
        ("rng.uniform(0.3, 0.7)", "next(DRAWS)", "other than `rng`"),
        (SOLVE, "field.Assign(np.nan)", "NaN or Inf at step 0"),
        ("np.tanh(9", "np.ones((2, 1)) * np.tanh(9", "a row for each point"),
        ("self.field, self.place =", "self.u, self.place =", "Front.field is NoneType"),
        ('"k"', '"kk"', "Front.options"),
        ("= 2,", "= 0,", "Front.steps"),
        ("def solve", "def run", "lacks solve"),
        ("class Front", "class Back", "name one of Back"),
    ],
)
def test_a_broken_contract_is_one_line_before_any_training(run, old, new, words):
    status, _, err = run(TRAIN, ("\nclass", "\nDRAWS = iter([0.4, 0.6])\nclass"), (old, new))
    assert (status, len(err.splitlines())) == (1, 1)
    assert words in err
    assert not Path("run").exists()


def test_evaluate_measures_nearly_the_same_error_with_and_without_the_true_solution(run):
    def errors(*edits):
        status, out, _ = run(
            "evaluate --problem front.py:Front --episodes 2 --seed 0 --json", *edits
        )
        assert status == 0
        final, (against_zz,) = json.loads(out)["tables"].values()
        assert [row["Elements"] for row in final] == [16 + 2 * 9] * 2
        assert (against_zz["Rival"], against_zz["Elements"]) == ("ZZ·h", "equal")
        return [row["Error"]["mean"] for row in final]

    hidden = ("def exact", "def truth"), ("self.exact", "self.truth")
    assert errors(*hidden) == pytest.approx(errors(), rel=0.3)


def test_evaluate_takes_a_vector_field_that_moves(run):
    edits = [
        ('"H1")', '"L2", 2)'),
        ('{"k": 3}', '{"max_elements": 60}\n    velocity, horizon = (1.0, 0.0), 0.1'),
        ("self.place))", "self.place - 0.1 * step))[:, None] * [1, 2]"),
    ]
    status, out, _ = run("evaluate --problem front.py:Front --episodes 2 --seed 0", *edits)
    assert status == 0
    assert "of theirs" in out


def test_an_nd_field_is_trained_on_and_set_against_the_default(run):
    project = "source = Source(2); source.problem = self; field.ProjectCoefficient(source)"
    source = (
        "import mfem.ser as mfem\n"
        "class Source(mfem.VectorPyCoefficient):\n"
        "    def EvalValue(self, x):\n"
        "        return self.problem.exact(x[None], 0)[0]\n"
    )
    edits = [
        ('"H1"', '"ND"'),
        ("self.place))", "self.place))[:, None] * [1, 2]"),
        (SOLVE, project),
        ("class Front", source + "class Front"),
    ]
    assert run(TRAIN, *edits)[0] == 0
    shutil.copy(shipped_policies()["default"], "copy.onnx")
    command = "evaluate copy.onnx --problem front.py:Front --episodes 2 --seed 0 --json"
    _, (row,) = json.loads(run(command, *edits)[1])["tables"].values()
    assert (row["Rival"], row["Verdict"]) == ("Shipped default", "tie")
    assert row["Range"] == "1.00 to 1.00"


def test_the_commands_in_the_help_are_for_an_own_problem(run):
    text = run("train --help")[1]
    general, paper = text.split("Options of the paper's networks only")
    assert "amr-policy train --init default --problem file.py:Class" in general
    assert "--reward" in paper
    assert "--reward" not in general
