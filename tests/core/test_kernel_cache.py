"""The kernel cache never runs the wrong code: after upgrades, damage and concurrent writers."""

import gc
import importlib
import os
import pkgutil
import subprocess
import sys

import llvmlite
import numba
import numpy as np
import pytest
from numba.core import config
from numba.core.dispatcher import Dispatcher

import amr_policy
from amr_policy._support import kernels
from amr_policy._support.fingerprint import fingerprint
from amr_policy._support.kernel_cache import KernelCache

RELEASE = {
    "toy_constants": """
from typing import NamedTuple
import numpy as np
BY_NAME = 1
BY_MODULE = 10
TABLE = np.array([100, 0])
UNUSED = 0
class Pair(NamedTuple):
    first: int; second: int
""",
    "toy_helpers": """
from numba import extending, int64
from amr_policy._support.kernels import inline
from toy_constants import TABLE
WIRED = 2000
@extending.intrinsic
def wired(context):
    return int64(), lambda context, *_: context.get_constant(int64, WIRED)
@inline
def helper(default=30000):
    return TABLE[0] + wired() + default
""",
    "toy_kernel": """
import toy_constants
from amr_policy._support.kernels import kernel
from toy_constants import BY_NAME
from toy_helpers import helper
@kernel
def total(pair):
    return BY_NAME + toy_constants.BY_MODULE + helper() + 400000 * pair.first
def run(first=1):
    return total(toy_constants.Pair(first, 0 * first))
""",
}
TOTAL = 432111


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """The entries of an empty cache."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    config.reload_config()
    yield lambda: sorted((tmp_path / "cache").rglob("*.*"))
    monkeypatch.undo()
    config.reload_config()


@pytest.fixture
def install(tmp_path, monkeypatch, cache):
    """Imports RELEASE, with one piece of text replaced, from a new folder."""

    def forget():
        for name in RELEASE:
            sys.modules.pop(name, None)

    def load(old="", new=""):
        folder = tmp_path / f"install{len(list(tmp_path.iterdir()))}"
        folder.mkdir()
        assert any(old in text for text in RELEASE.values())
        for name, text in RELEASE.items():
            (folder / f"{name}.py").write_text(text.replace(old, new))
        monkeypatch.syspath_prepend(folder)
        forget()
        return importlib.import_module("toy_kernel")

    yield load
    forget()


def compiled(module):
    return bool(module.total.stats.cache_misses)


@pytest.mark.parametrize(
    ("old", "new", "difference"),
    [
        ("BY_NAME = 1", "BY_NAME = 2", 1),
        ("BY_MODULE = 10", "BY_MODULE = 20", 10),
        ("[100, 0]", "[200, 0]", 100),
        ("WIRED = 2000", "WIRED = 3000", 1000),
        ("default=30000", "default=40000", 10000),
        ("+ default", "- default", -60000),
        ("400000", "500000", 100000),
        ("first: int; second: int", "second: int; first: int", -400000),
    ],
)
def test_an_upgrade_runs_the_new_code(install, old, new, difference):
    assert install().run() == TOTAL
    assert install(old, new).run() == TOTAL + difference
    again = install()
    assert again.run() == TOTAL
    assert not compiled(again)


def test_installs_share_what_they_have_in_common(install):
    assert install().run() == TOTAL
    for edit in [
        ("UNUSED = 0", "UNUSED = 1"),
        ("@kernel", "\n# a comment\n@kernel"),
        ("def total(pair):", 'def total(pair):\n    """A docstring."""'),
    ]:
        module = install(*edit)
        assert module.run() == TOTAL
        assert not compiled(module)


def test_another_toolchain_has_its_own_entries(install, monkeypatch):
    def entry():
        return install().total._cache._entry((numba.int64,))

    usual = entry()
    codegen = install().total.targetctx.codegen()
    for change in [
        (numba, "__version__", "0.1"),
        (llvmlite, "__version__", "0.1"),
        (np, "__version__", "0.1"),
        (sys, "version_info", (*sys.version_info[:2], 99)),
        (config, "CPU_NAME", "another"),
        (config, "BOUNDSCHECK", 1),
        (codegen, "_tm_features", "+another"),
        (kernels, "_OPTIONS", kernels._OPTIONS | {"error_model": "python"}),
    ]:
        with monkeypatch.context() as patch:
            patch.setattr(*change)
            assert entry() not in (usual, None), change
    assert entry() == usual


def test_a_damaged_entry_is_compiled_again(install, cache):
    install().run()
    (entry,) = cache()
    install("400000", "500000").run()
    (other,) = set(cache()) - {entry}
    sound = entry.read_bytes()
    flipped = bytearray(sound)
    flipped[sound.index(b"ELF" if sys.platform == "linux" else b"total") + 200] ^= 1
    for damaged in b"", sound[: len(sound) // 2], bytes(flipped), other.read_bytes():
        entry.write_bytes(damaged)
        for expected in True, False:
            module = install()
            assert module.run() == TOTAL
            assert compiled(module) == expected


def test_a_constant_changed_during_a_run_poisons_nothing(install):
    module = install()
    module.run()
    sys.modules["toy_helpers"].WIRED = 3000  # too late for the helper, which is compiled
    module.run(1.0)
    assert install("WIRED = 2000", "WIRED = 3000").run(1.0) == TOTAL + 1000


def test_closures_of_one_function_are_told_apart(cache):
    def times(factor):
        return kernels.kernel(lambda x: factor * x)

    assert [times(factor)(1) for factor in (2, 3, 3, 2)] == [2, 3, 3, 2]
    assert len(cache()) == 2


WRITER = """
import sys
import numpy as np
import toy_kernel

print(flush=True)
sys.stdin.readline()
kinds = sys.argv[1:]
assert [toy_kernel.run(np.dtype(kind).type(1)) for kind in kinds] == [432111] * len(kinds)
for _ in range(30):  # save and load as fast as can be, while the other process does too
    for signature in toy_kernel.total.stats.cache_misses:
        compiled = toy_kernel.total.overloads[signature]
        toy_kernel.total._cache.save_overload(signature, compiled)
        assert toy_kernel.total._cache.load_overload(signature, compiled.target_context)
"""


def test_processes_may_write_at_once(install, cache):
    folder = os.path.dirname(install().__file__)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "cwd": folder}
    orders = ["int64", "float64", "int32"], ["float64", "int64", "float32"]
    writers = [
        subprocess.Popen([sys.executable, "-c", WRITER, *kinds], **pipes) for kinds in orders
    ]
    for writer in writers:
        writer.stdout.readline()
    for writer in writers:
        writer.stdin.close()
    assert [writer.wait(300) for writer in writers] == [0, 0]
    assert len(cache()) == 4
    module = install()
    for kind in np.int64, np.float64, np.int32, np.float32:
        assert module.run(kind(1)) == TOTAL
    assert not compiled(module)


LOADER = """
import sys
import toy_kernel
assert toy_kernel.run() == 432111
assert not toy_kernel.total.stats.cache_misses
assert not {"numba.np.linalg", "scipy.linalg"} & set(sys.modules)
"""


def test_a_new_process_loads_a_kernel_without_the_compiler(install):
    module = install()
    module.run()
    subprocess.run([sys.executable, "-c", LOADER], cwd=os.path.dirname(module.__file__), check=True)


def test_every_kernel_of_the_runtime_can_be_cached():
    for module in pkgutil.walk_packages(amr_policy.__path__, "amr_policy."):
        path = module.module_finder.find_spec(module.name).origin
        with open(path, encoding="utf-8") as source:
            if "kernel\ndef " in source.read():
                importlib.import_module(module.name)
    found = [
        each
        for each in gc.get_objects()
        if issubclass(type(each), Dispatcher)
        and isinstance(each._cache, KernelCache)
        and each.__module__.startswith("amr_policy.")
    ]
    assert len(set(map(fingerprint, found))) == len(found) > 20
