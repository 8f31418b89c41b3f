"""The `default` of format 1 gives the scores that its own release gave, and can be fine-tuned."""

import json
from pathlib import Path

import numpy as np
import onnx
import pytest
from mfem_cases import front, h1, jittered, l2

from amr_policy import RefinementController
from amr_policy._programs.cli import main

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format-1"
LAYERS = f"{Path(__file__).parents[2] / 'examples' / 'own_problem.py'}:Layers"
CASES = {
    "quad": lambda: (h1(jittered(4), front), {}),
    "triangle": lambda: (l2(jittered(3, "triangle"), front, order=1), {"norm": "h1"}),
    "hex": lambda: (h1(jittered(2, "hex"), front, order=3), {}),
}


def scores(case, policy):
    field, options = CASES[case]()
    return RefinementController(field, policy, **options).score()


@pytest.mark.parametrize("case", CASES)
def test_scores_are_those_recorded(case):
    recorded = np.array(json.loads((FIXTURES / "default.json").read_text())[case])
    found = scores(case, FIXTURES / "default.onnx")
    np.testing.assert_allclose(found, recorded, rtol=1e-3, atol=1e-12 * recorded.max())


@pytest.mark.parametrize("start", ["default.onnx", "features.pt"])
def test_fine_tuning_keeps_the_format(start, tmp_path):
    options = ["--init", str(FIXTURES / start), "--episodes", "1", "--problem", LAYERS]
    assert main(["train", "--arch", "features", *options, "--out", str(tmp_path)]) == 0
    tuned = tmp_path / "tuned.onnx"
    assert main(["export", str(tmp_path / "checkpoint.pt"), "-o", str(tuned)]) == 0
    assert json.loads(onnx.load(tuned).metadata_props[0].value)["format"] == 1
    logarithms = np.log([scores("quad", each) for each in (tuned, FIXTURES / "default.onnx")])
    assert np.corrcoef(logarithms)[0, 1] > 0.8
