"""The examples on materials and electromagnetics."""

import runpy
from pathlib import Path

import pytest

from amr_policy.training.studies import elasticity, maxwell

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("name", "constant", "exact", "error"),
    [
        ("elasticity", "EXACT_COMPLIANCE", elasticity.exact_compliance, 4e-4),
        ("maxwell", "EXACT_ENERGY", lambda: maxwell.exact_energy((1, 2)), 2e-4),
    ],
)
def test_examples(name, constant, exact, error, tmp_path):
    example = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert example[constant] == pytest.approx(exact(), abs=2e-11)
    unknowns, reached = example["main"](paraview=str(tmp_path))
    assert reached < error
    assert unknowns < 8000
    assert list(tmp_path.glob("*/*.pvd"))
