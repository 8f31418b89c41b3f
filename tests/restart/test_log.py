"""`log=` and `amr-policy plot`."""

import csv

import pytest
from test_save_and_load import BUDGET, DT, STEPS, pulse, read, run, start, write

from amr_policy import RefinementController
from amr_policy._programs.cli import main
from amr_policy._programs.files.log import read_log
from amr_policy._programs.sim.fields import interpolate


def rows(path):
    with open(path) as file:
        return [row | {"seconds": ""} for row in csv.DictReader(file)]


@pytest.fixture
def logged(tmp_path):
    """A whole run that saved at step 20, and its results."""
    u, results = start(), {}
    amr = RefinementController(u, log=tmp_path / "run.csv", **BUDGET)
    amr.fit(lambda: interpolate(u, pulse(0)))

    def call(amr, i):
        if i == 20:
            write(u, tmp_path, "run")
            amr.save(tmp_path / "run.amr")
        results[i] = amr.step(i * DT)
        return results[i]

    run(amr, u, 0, STEPS, call)
    return tmp_path / "run.csv", {i: result for i, result in results.items() if result}


def test_there_is_a_row_for_each_remesh(logged):
    path, results = logged
    first, *others = rows(path)
    assert (first["trigger"], first["time"]) == ("fit", "")
    assert len(others) == len(results) >= 2
    for row, (i, result) in zip(others, results.items(), strict=True):
        assert (int(row["step"]), float(row["time"])) == (i, i * DT)
        assert (int(row["elements"]), int(row["dofs"])) == (result.elements, 9 * result.elements)
        assert (float(row["error"]), float(row["smallest"])) == (result.error, result.smallest)
        assert row["reason"] == result.reason
        assert float(row["next_remesh"]) > i * DT


def test_after_a_kill_and_a_load_it_is_that_of_the_unbroken_run(logged):
    path, _ = logged
    expected = rows(path)
    path.write_bytes(path.read_bytes()[:-9])
    u = read(path.parent, "run")
    amr = RefinementController(u, log=path, **BUDGET)
    amr.load(path.with_suffix(".amr"))
    run(amr, u, 20, STEPS)
    assert rows(path) == expected


def test_a_new_run_starts_it_anew_and_no_other_file_is_overwritten(logged):
    path, _ = logged
    u = start()
    RefinementController(u, k=3, log=path).Apply(u.FESpace().GetMesh())
    assert [(row["trigger"], row["elements"]) for row in rows(path)] == [("Apply", "45")]
    with pytest.raises(ValueError, match="is not a log"):
        RefinementController(start(), log=path.with_suffix(".mesh"))
    with pytest.raises(OSError, match="cannot write the log"):
        RefinementController(start(), log=path / "below a file")


def test_a_jobs_whole_output_can_be_read(capsys, tmp_path):
    amr = RefinementController(start(), k=2, log="-")
    for _ in range(3):
        print("solving, please wait")
        amr.adapt()
    (tmp_path / "job.out").write_text(capsys.readouterr().out)
    assert read_log(tmp_path / "job.out").elements.tolist() == [42, 48, 54]


def test_a_spreadsheets_copy_reads_the_same(logged):
    path, _ = logged
    expected = read_log(path)
    path.write_text(
        path.read_text().replace(",", ";").replace(".", ","), "utf-8-sig", newline="\r\n"
    )
    assert read_log(path).error.tolist() == expected.error.tolist()


def test_plot(logged, capsys):
    path, results = logged
    assert main(["plot", str(path)]) == 0
    assert f"{len(results) + 1} remeshes" in capsys.readouterr().out
    assert path.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    assert main(["plot", str(path.with_suffix(".mesh"))]) == 1
    assert "not a log" in capsys.readouterr().err
