"""The reference names everything that is public, and `help()` describes it."""

import dataclasses
import inspect
import re
from pathlib import Path

import pytest

from amr_policy import AdaptResult, RefinementController, _tuning
from amr_policy._hosts.cxx.building import INCLUDE
from amr_policy._programs.cli import COMMANDS

DOCS = Path(__file__).parents[1] / "docs"
OPTIONS = list(inspect.signature(RefinementController).parameters)
METHODS = [name for name in vars(RefinementController) if not name.startswith("_")]
FIELDS = [field.name for field in dataclasses.fields(AdaptResult)]


def described(page):
    """The words in code in the first cell of the page's table rows."""
    cells = re.findall(r"^\| ([^|]+) \|", (DOCS / page).read_text(), re.MULTILINE)
    return set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", " ".join(cells)))))


@pytest.mark.parametrize("names", [OPTIONS, METHODS, FIELDS, COMMANDS], ids=lambda names: names[0])
def test_the_python_reference_has_a_row_for_each(names):
    assert set(names) - described("api.md") == set()


def test_help_describes_each_option_and_method():
    assert [name for name in OPTIONS if name not in RefinementController.__doc__] == []
    assert [name for name in METHODS if not getattr(RefinementController, name).__doc__] == []


def test_the_cxx_reference_names_each_member():
    def code(header):
        return re.sub(r"//.*", "", (INCLUDE / "amr_policy" / header).read_text())

    text = code("options.hpp") + code("controller.hpp")
    structs = re.findall(
        r"^struct (?:Options|\w*Result) \{(.*?)^\};", text, re.DOTALL | re.MULTILINE
    )
    members = re.findall(r"(\w+)(?: = [^,;]+)?[,;]", re.sub(r".*operator.*", "", "".join(structs)))
    public = re.split(r"public:|protected:|private:", code("controller.hpp"))[1]
    methods = re.findall(r"^  \S.*?\b([A-Z]\w+)\(", public, re.MULTILINE)
    assert {"max_elements", "refined", "Step"} <= {*members, *methods}
    known = set(re.findall(r"\w+", (DOCS / "cpp.md").read_text())) | described("api.md")
    assert {*members, *methods} - known == set()


def test_no_tuned_number_hides_another_of_its_name():
    names = re.findall(r"^([A-Z_]+) =", inspect.getsource(_tuning), re.MULTILINE)
    assert len(set(names)) == len(names) > 40
