"""`amr-policy bench --against`, and the progress bar of `amr-policy compile`."""

import json
import os
import sys

import pytest

from amr_policy._programs.bench import installs
from amr_policy._programs.cli import bench, main
from amr_policy._programs.cli._progress import progress_bar


def test_both_installs_are_measured(tmp_path, monkeypatch, capsys):
    log, other = tmp_path / "calls", tmp_path / "python"
    other.write_text(f'#!/bin/sh\necho "$@" >> {log}\nexec {sys.executable} "$@"\n')
    other.chmod(0o755)
    # The usual cache spares both from compiling into folders of their own.
    install, usual = installs.Install, os.environ.get("NUMBA_CACHE_DIR", "")
    monkeypatch.setattr(installs, "Install", lambda *given: install(*given[:2], usual))
    assert main(f"bench --against {other} --measure mark --elements 300 --json".split()) == 0
    (row,) = json.loads(capsys.readouterr().out)["tables"]["against"]
    assert row["Measure"] == "mark / ZZ at 300 elements"
    assert row["Ratio"] == pytest.approx(row["This"] / row["Other"])
    assert log.read_text().count("--call mark") == 1
    assert tuple(installs.MEASURES) == bench.MEASURES


def test_the_probe_of_step_remeshes_near_its_budget():
    install = installs.Install(sys.executable, "default", os.environ.get("NUMBA_CACHE_DIR", ""))
    figures = install.probe("remesh", 2, 400)
    assert 360 <= figures["elements"] <= 400
    assert figures["seconds"] > 0


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("--measure mark", "needs --against"),
        (f"--against {sys.executable} --shape tet", "goes only with"),
        ("--against nowhere/python", "does not exist"),
    ],
)
def test_a_mistake_is_named(line, words, capsys):
    assert main(["bench", *line.split()]) != 0
    assert words in capsys.readouterr().err


def test_a_python_without_the_package_is_named(tmp_path, capsys):
    bare = tmp_path / "python"
    bare.write_text(f'#!/bin/sh\nexec {sys.executable} -I -S "$@"\n')
    bare.chmod(0o755)
    assert main(["bench", "--against", str(bare)]) != 0
    assert (
        f"in {bare}: ModuleNotFoundError: No module named 'amr_policy'" in capsys.readouterr().err
    )


@pytest.mark.parametrize("terminal", [False, True])
def test_the_progress_bar_fills(terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    with progress_bar("Work", [("one", 1), ("one", 2), ("two", 3), ("two", 4)]) as items:
        assert list(items) == [1, 2, 3, 4]
    text = capsys.readouterr().err
    assert f"Work [{'#' * 12}{'-' * 12}]  50%  two" in text
    assert f"Work [{'#' * 24}] 100%" in text
    assert (text.count("\r"), text.count("\n")) == ((5, 1) if terminal else (0, 3))
