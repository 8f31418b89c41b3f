"""The script that compares releases finds a difference where there is one, and only there."""

from functools import partial

import compare_releases
from click.testing import CliRunner


def run(*arguments):
    return CliRunner().invoke(compare_releases.main, [str(a) for a in arguments])


def test_a_changed_controller_is_found_and_measured(tmp_path, monkeypatch):
    old, again, new = (tmp_path / f"{name}.npz" for name in ("old", "again", "new"))
    only = "--only", "^quads-H1p2/(score|k)$"
    for path in old, again:
        assert run("record", path, *only).exit_code == 0
    same = run("compare", old, again)
    assert (same.exit_code, same.output) == (0, "0 of 2 cases differ.\n")

    lopsided = partial(compare_releases.RefinementController, weight=lambda x: x[:, 0] ** 8)
    monkeypatch.setattr(compare_releases, "RefinementController", lopsided)
    run("record", new, *only)
    changed = run("compare", old, new)
    assert changed.exit_code == 1
    assert "quads-H1p2/score: 0.scores by" in changed.output
    assert "quads-H1p2/k: 0.mesh other elements" in changed.output
    error, elements = changed.output.split("B over A: error ")[1].split(", elements ")[:2]
    assert float(error) > 1.05
    assert elements.startswith("1.000")
