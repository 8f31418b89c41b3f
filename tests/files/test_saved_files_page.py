"""The snippets of docs/saved-files.md run: the C++ saves the files, and the commands read them."""

import json
import re
import shlex
import subprocess
from pathlib import Path

import pytest
from matplotlib.image import imread
from mfem_cases import DATA

from amr_policy._programs.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
PAGE = (Path(__file__).parents[2] / "docs" / "saved-files.md").read_text()
PROGRAM = """
#include "fem/datacollection.hpp"
using namespace mfem;
int main() {
  Mesh mesh = Mesh::MakeCartesian2D(16, 16, Element::QUADRILATERAL);
  H1_FECollection fec(2, 2);
  FiniteElementSpace space(&mesh, &fec);
  GridFunction u(&space);
  FunctionCoefficient front([](const Vector &x) { return tanh(20 * (x(0) - x(1) / 3 - 0.3)); });
  u.ProjectCoefficient(front);
  SNIPPETS
}
"""


def snippets(language):
    return "".join(re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL))


def test_the_snippets_run(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    Path("main.cpp").write_text(PROGRAM.replace("SNIPPETS", snippets("cpp")))
    include, lib = DATA.parent / "include" / "mfem", DATA.parent / "lib"
    flags = f"-I{include}", f"-L{lib}", "-lmfem", f"-Wl,-rpath,{lib}"
    subprocess.run(["c++", "-std=c++17", "main.cpp", *flags], check=True)
    subprocess.run(["./a.out"], check=True)
    for line in snippets("sh").splitlines():
        assert main(shlex.split(line)[1:]) == 0
    out, err = capfd.readouterr()
    assert (len(out.splitlines()), err) == (20, "")
    assert (imread("marks.png")[..., :3] == [1, 0, 0]).all(axis=2).sum() > 100
    assert len(json.loads(Path("marks.json").read_text())["marks"]) == 26
