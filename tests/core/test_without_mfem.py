"""The core works on arrays, and knows no host."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import amr_policy

PACKAGE = Path(amr_policy.__file__).parent
CORE = (
    "_tuning.py",
    "_core",
    "_options.py",
    "_anticipate",
    "_estimate",
    "_mesh",
    "_plan",
    "_policy",
    "_support",
)

SET_UP = """
import sys

sys.modules["mfem"] = None  # importing it now fails

import numpy as np
from quadtree import Quadtree

from amr_policy._core import calls, stepping
from amr_policy._core.setting import Core
from amr_policy._core.state import State
from amr_policy._estimate.loading import load_estimator
from amr_policy._options import Options
from amr_policy._support.clock import Clock

def bump(centre):
    return lambda x: np.exp(-((x - centre) ** 2).sum(axis=1) / 0.04**2)

def depth_at(x, y):
    corners = tree.points().reshape(-1, 4, 2)
    inside = ((corners[:, 0] <= (x, y)) & ((x, y) < corners[:, 2])).all(axis=1)
    return tree.depths(np.flatnonzero(inside)).item()

tree = Quadtree(8, bump([0.2, 0.26]))
options = Options(max_elements=500, max_depth=3)
core, state = Core.of(tree, load_estimator("default", 1)[0], options, Clock(), print), State()
"""

ADAPT = """
for _ in range(2):
    result, state = calls.adapt(core, state, ([1.0, 0.0], 0.4, 0.0))
assert 490 < result.elements == tree.count() <= 500
assert (depth_at(0.5, 0.26), depth_at(0.2, 0.7)) == (3, 0)

tree.function = bump([0.2, 0.76])
assert calls.adapt(core, state, ([1.0, 0.0], 0.4, 0.0))[0].coarsened > 100
assert depth_at(0.5, 0.76) >= 2 > depth_at(0.5, 0.26)
"""

FIT_AND_STEP = """
result, state = stepping.fit(core, state, lambda: None)
assert result.elements == tree.count() <= 500
assert (depth_at(0.2, 0.26), depth_at(0.7, 0.26)) == (3, 0)

remeshes = 0
for t in np.arange(0, 0.5, 0.002):
    tree.function = bump([0.2 + t, 0.26])
    result, state = stepping.step(core, state, t, None, 0.0)
    remeshes += bool(result)
    assert depth_at(0.2 + t, 0.26) == 3 and tree.count() <= 500
assert 2 <= remeshes <= 10 and depth_at(0.2, 0.26) <= 1
"""


@pytest.mark.parametrize("program", [ADAPT, FIT_AND_STEP], ids=["adapt", "fit and step"])
def test_a_moving_bump_on_a_quadtree(program):
    support = Path(__file__).parents[1] / "support"
    done = subprocess.run(
        [sys.executable, "-c", SET_UP + program], cwd=support, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (f"{alias.name}." for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ("." * node.level + f"{node.module}.{alias.name}" for alias in node.names)


def test_the_core_imports_no_host():
    files = [file for name in CORE for file in [PACKAGE / name, *(PACKAGE / name).rglob("*.py")]]
    found = {(file.name, name) for file in files if file.is_file() for name in imports(file)}
    allowed = (
        *(f"amr_policy.{n.removesuffix('.py')}." for n in CORE),
        "amr_policy._hosts.protocol.",
    )
    assert len(found) > 100
    outside = {
        (file, name)
        for file, name in found
        if name.startswith(("mfem", "amr_policy", ".")) and not name.startswith(allowed)
    }
    assert outside == set()
