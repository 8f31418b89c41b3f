"""`amr-policy config` and `amr-policy compile`, and where compiled kernels are kept."""

import os
import shlex
import sys
import sysconfig
from pathlib import Path

import pytest
from builds import HERE, run

from amr_policy._hosts.cxx import building
from amr_policy._programs.cli import main


def test_config_names_files_that_exist(capsys):
    assert main(["config", "--cxxflags", "--ldflags", "--lines"]) == 0
    header, binder, python, *_, library, _, _, _ = capsys.readouterr().out.splitlines()
    assert Path(header.removeprefix("-I"), "amr_policy.hpp").is_file()
    assert Path(binder.removeprefix("-isystem"), "pybind11/pybind11.h").is_file()
    assert Path(python.removeprefix("-isystem"), "Python.h").is_file()
    assert Path(library).is_file()


@pytest.mark.parametrize("option", ["--cxxflags", "--ldflags", "--cmake-dir"])
def test_a_python_without_a_shared_library_is_named(option, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "base_prefix", str(tmp_path))
    monkeypatch.setitem(sysconfig.get_config_vars(), "LIBDIR", str(tmp_path))
    assert main(["config", option]) == 1
    printed = capsys.readouterr()
    assert printed.out == ""
    assert "has no shared library" in printed.err
    assert "--enable-shared" in printed.err


def test_a_program_built_with_other_headers_is_refused():
    building.check_headers(building.headers_checksum())
    with pytest.raises(ValueError, match="another version of amr-policy.*build it anew"):
        building.check_headers(building.headers_checksum() ^ 1)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("config", "give --cxxflags"),
        ("config --cmake-dir --ldflags", "--cmake-dir alone"),
        ("compile --space H1 --order 0", "no order 0"),
        ("compile --dim 1 --space ND", "leave out --dim 1"),
        ("compile --dim 3 --space-dim 2", "is below --dim 3"),
        ("compile --policy missing.onnx", "no policy file missing.onnx"),
    ],
)
def test_a_mistake_is_named(line, cause, capsys):
    assert main(line.split()) != 0
    assert cause in capsys.readouterr().err


def test_after_the_manuals_compile_command_a_job_needs_no_other_kernel():
    page = (HERE.parents[1] / "docs/cpp.md").read_text()
    (line,) = (line for line in page.splitlines() if line.startswith("amr-policy compile"))
    *_, counts = run(sys.executable, HERE / "after_compile.py", *shlex.split(line)[1:]).splitlines()
    known, new = counts.split(" ", 1)
    assert int(known) > 15
    assert new == "[]"


KERNEL = """
import sys
from pathlib import Path

from amr_policy._support.kernel_cache import KernelCache
from amr_policy._support.kernels import kernel

def twice(x):
    return 2 * x

def call():
    KernelCache.saved.clear()
    assert kernel(twice)(21) == 42
    return KernelCache.saved

def files():
    return {path: path.stat().st_mtime_ns for path in Path.cwd().rglob("*")}

beside, users = Path("__pycache__").resolve(), Path("user").resolve()
assert call() == [str(beside)]
before = files()
assert call() == [] and files() == before  # so a read-only install serves as well

beside.rename("gone")
beside.touch()  # now not even root can write there
assert Path(call()[0]).is_relative_to(users)
assert call() == []

users.rename("gone too")
users.touch()
assert call() == [None]
print("done")
"""


def test_kernels_are_loaded_without_a_write_and_saved_where_possible(tmp_path):
    (tmp_path / "job.py").write_text(KERNEL)
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    environment["XDG_CACHE_HOME"] = str(tmp_path / "user")
    assert run(sys.executable, tmp_path / "job.py", cwd=tmp_path, env=environment) == "done\n"
