"""The examples, studies and manual page on materials and electromagnetics."""

import re
import runpy
from pathlib import Path

import pytest

from amr_policy.training.studies import elasticity, maxwell, steady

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


@pytest.mark.parametrize(("module", "tables"), [(elasticity, 2), (maxwell, 3)])
def test_studies_beat_uniform_refinement(module, tables, monkeypatch):
    monkeypatch.setattr(module, "UNKNOWNS", [700, 1400])
    monkeypatch.setattr(steady, "ERROR_FRACTIONS", (0.35,))
    report = module.study("default", 1, 0)
    means = [rows[-1] for rows in report.tables.values()]
    assert len(means) == tables
    assert all(row["over Uniform"].mean < 0.85 for row in means)
    assert all(v.mean < 1.15 for row in means for k, v in row.items() if k.startswith("over ZZ"))


def test_the_manual_page_runs_as_one_program():
    names = {}
    exec(
        "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs/fields.md").read_text(), re.S)),
        names,
    )
    mesh = names["mesh"]
    assert mesh.GetNE() > 64
    assert names["plastic"].Size() == 3 * 4 * mesh.GetNE()
    assert names["x"].Size() == names["space"].GetTrueVSize()
    assert names["rhs"].Size() == names["flux"].Size() + names["pressure"].Size()
