"""Training and export reach the runtime only through its public names and `_workshop`."""

import ast
from pathlib import Path

import pytest

import amr_policy
from amr_policy import _workshop

ROOT = Path(__file__).parents[2]
SOURCES = [path for folder in ("training", "export") for path in (ROOT / folder).rglob("*.py")]
ALLOWED = {
    *(f"amr_policy.{name}" for name in amr_policy.__all__),
    *(f"amr_policy._workshop.{name}" for name in _workshop.__all__),
}
ON_TOP = "amr_policy.training", "amr_policy.export", "amr_policy._programs"


def imported(source):
    """The full name of all that the source imports, inside functions too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            package = "amr_policy" + "." * node.level if node.level else ""
            yield from (f"{package}{node.module or ''}.{alias.name}" for alias in node.names)


def trespasses(source):
    ours = (name for name in imported(source) if name.startswith("amr_policy."))
    return [name for name in ours if name not in ALLOWED and not name.startswith(ON_TOP)]


def test_nothing_else_is_imported_from_the_runtime():
    found = {path: trespasses(path.read_text()) for path in SOURCES}
    assert len(found) > 50
    assert {path: names for path, names in found.items() if names} == {}


def test_the_workshop_offers_nothing_that_is_not_used():
    used = {name for path in SOURCES for name in imported(path.read_text())}
    assert [name for name in _workshop.__all__ if f"amr_policy._workshop.{name}" not in used] == []


def test_the_runtime_imports_nothing_that_is_built_on_it():
    for path in (ROOT / "amr_policy").rglob("*.py"):
        if "_programs" not in path.parts and path.name != "__main__.py":
            names = imported(path.read_text())
            assert not [n for n in names if n.startswith((*ON_TOP, "amr_policy._workshop"))], path


@pytest.mark.parametrize(
    "source",
    [
        "import amr_policy._support.clock",
        "from amr_policy import _options",
        "from amr_policy._workshop import Clock",
        "from .._support import clock",
        "def late():\n    from amr_policy._support.team import ALONE",
    ],
)
def test_a_private_import_is_noticed(source):
    assert trespasses(source)
