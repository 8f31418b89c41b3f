"""One draw of one problem: its reference solution, and runs measured against it."""

import json
import os
import zlib
from collections.abc import Callable
from dataclasses import asdict
from functools import cached_property
from pathlib import Path

import numpy as np

from amr_policy._programs.sim.scheme import MakeScheme, Uniform
from amr_policy._programs.sim.tree import tree_of
from amr_policy.training.studies.loops.loop import Run, solve
from amr_policy.training.studies.loops.problems import PROBLEMS

CACHE_VARIABLE = "AMR_POLICY_LOOPS_CACHE"


class Case:
    """Draw `index` of a report with this `seed`; without a seed, of the separate tuning stream.

    If the environment variable AMR_POLICY_LOOPS_CACHE names a folder, reference solutions and
    named runs are kept there. Empty it after changing a solver, a problem or a baseline.
    """

    def __init__(self, name: str, index: int, seed: int | None = None) -> None:
        if name not in PROBLEMS:
            raise ValueError(f"no problem is called {name!r}: choose from {', '.join(PROBLEMS)}")
        self.name, self.problem = name, PROBLEMS[name]
        stream = int(seed is None), zlib.crc32(name.encode()), index
        sequence = np.random.SeedSequence(seed or 0, spawn_key=stream)
        self.instance = self.problem.draw(np.random.default_rng(sequence))
        self.tree = tree_of(self.problem.mesh(), self.problem.max_depth)
        self.fine_cell = 1 / round(len(self.tree.finest) ** (1 / self.tree.dim))
        draw = f"tuning-{index}" if seed is None else f"seed-{seed}-{index}"
        cache = os.environ.get(CACHE_VARIABLE)
        self._folder = Path(cache, name, draw) if cache else None
        self._runs: dict[str, Run] = {}

    @cached_property
    def reference(self) -> np.ndarray:
        def compute() -> bytes:
            return solve(self.problem, self.instance, Uniform, len(self.tree.finest))[0].tobytes()

        return np.frombuffer(self._kept("reference.bin", compute))

    def run(self, scheme: MakeScheme, max_elements: int) -> Run:
        """Run the scheme afresh."""
        samples, counts = solve(self.problem, self.instance, scheme, max_elements)
        return Run(float(np.linalg.norm(samples.ravel() - self.reference)), **counts)

    def named_run(self, name: str, scheme: MakeScheme, max_elements: int) -> Run:
        """Run the scheme once only. `name` must tell it from all others, with their settings."""

        def compute() -> bytes:
            return json.dumps(asdict(self.run(scheme, max_elements))).encode()

        file = f"{name}-{max_elements}.json"
        if file not in self._runs:
            self._runs[file] = Run(**json.loads(self._kept(file, compute)))
        return self._runs[file]

    def _kept(self, file: str, compute: Callable[[], bytes]) -> bytes:
        if self._folder is None:
            return compute()
        path = self._folder / file
        if not path.exists():
            self._folder.mkdir(parents=True, exist_ok=True)
            unfinished = path.with_suffix(f".{os.getpid()}")
            unfinished.write_bytes(compute())
            unfinished.replace(path)
        return path.read_bytes()
