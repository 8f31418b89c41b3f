"""What a new process costs, and this install's costs beside those of another."""

import json
import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from amr_policy._programs.cli._output import status

Figures = dict[str, float]


def run_python(python: str, *arguments: str, **environment: str) -> str:
    """Its output. With -P, the working folder cannot stand in for that Python's own install."""
    command = [python, "-P", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    if done.returncode:
        reason = done.stderr.strip().rpartition("\n")[2].removeprefix("amr-policy: ")
        raise OSError(
            f"a step of the benchmark ended with status {done.returncode} in {python}: {reason}"
        )
    return done.stdout


@dataclass(frozen=True)
class Install:
    python: str
    policy: str
    cache: str  # a folder of its own for kernels

    def run(self, *arguments: str, cache: str | None = None) -> str:
        settings = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        return run_python(self.python, *arguments, NUMBA_CACHE_DIR=cache or self.cache, **settings)

    def probe(self, name: str, *arguments: object, cache: str | None = None) -> Figures:
        script = str(Path(__file__).with_name("probes.py"))
        return json.loads(self.run(script, name, self.policy, *map(str, arguments), cache=cache))

    def bench(self, call: str, elements: int, repeats: int) -> Figures:
        """The row of its own benchmark, on quads at order 2."""
        line = f"--shape quad --elements {elements} --call {call} --repeats {repeats} --json"
        result = json.loads(self.run("-m", "amr_policy", "bench", self.policy, *line.split()))
        return result["tables"][call][0]


def first_marks(install: Install) -> tuple[Figures, Figures]:
    """With no kernels in the cache, and then the fastest of three with them."""
    with tempfile.TemporaryDirectory() as cache:
        first, *later = (install.probe("first-marks", cache=cache) for _ in range(4))
    return first, min(later, key=lambda figures: figures["seconds"])


def _startup(install: Install, _: int) -> Figures:
    first, later = first_marks(install)
    return {
        "First marks ever, s": first["seconds"],
        "First marks with cached kernels, s": later["seconds"],
        "Memory that they add, MB": later["megabytes"],
    }


def _compile(install: Install, _: int) -> Figures:
    def spent() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    before = spent()
    install.run("-m", "amr_policy", "compile", "--policy", install.policy)
    return {"amr-policy compile, s": spent() - before}


def _adapt(install: Install, _: int) -> Figures:
    row = install.bench("adapt", 1000, 25)
    own = (row["Ours"] - row.get("mfem", 0.0)) * row["Elements"] / 1e3
    return {"Own work in adapt at 1,000 elements, ms": own}


def _mark(install: Install, elements: int) -> Figures:
    return {f"mark / ZZ at {elements:,} elements": install.bench("mark", elements, 3)["Ours / ZZ"]}


def _step(install: Install, elements: int) -> Figures:
    figures, sizes = {}, (max(elements // 100, 100), max(elements // 10, 1000))
    for dim in 2, 3:
        small, large = (install.probe("remesh", dim, size)["seconds"] for size in sizes)
        figures[f"Own work in a {dim}D remesh of step at {sizes[1]:,} elements, s"] = large
        figures[f"That over the same at {sizes[0]:,}, in {dim}D"] = large / small
    return figures


# `compile` comes before all that fill the installs' caches.
MEASURES: dict[str, Callable[[Install, int], Figures]] = {
    "startup": _startup,
    "compile": _compile,
    "adapt": _adapt,
    "mark": _mark,
    "step": _step,
}


def compare(other: str, policy: str, names: Iterable[str], elements: int) -> list[dict[str, Any]]:
    """Each measure under this Python and then under the `other`, so both meet the same load."""
    rows = []
    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as two:
        installs = Install(sys.executable, policy, one), Install(other, policy, two)
        installs[1].run("-c", "import amr_policy")  # before minutes are spent
        for name in filter(set(names).__contains__, MEASURES):
            with status(f"Measuring {name} in both installs"):
                ours, theirs = (MEASURES[name](install, elements) for install in installs)
            for key, value in ours.items():
                ratio = value / theirs[key] if value and theirs[key] else None
                rows.append({"Measure": key, "This": value, "Other": theirs[key], "Ratio": ratio})
    return rows
