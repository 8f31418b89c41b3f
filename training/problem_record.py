"""What a run's folder remembers of the user's problem, so that an edit is not resumed over."""

import ast
import hashlib
import json
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from amr_policy._workshop import write_atomically
from amr_policy.training.problem import load_problem
from amr_policy.training.problem_checks import rehearse
from amr_policy.training.problem_source import source_files

FILE = "problem.json"


def admit(name: str, out: Path, note: Callable[[str], object]) -> None:
    """Check the problem, and refuse it if `out` holds work on another version of it."""
    kind, path = load_problem(name), out / FILE
    solution = rehearse(kind)
    files = {os.path.relpath(file): _digest(file) for file in source_files(name, kind)}
    # A run that failed before its first labels has a checkpoint, but nothing from the problem.
    if {each.name for each in out.glob("*")} - {FILE} > {"checkpoint.pt"}:
        if not path.exists():
            note(f"{out} has no {FILE}, so an edit of {name} since that run would go unnoticed.")
            return
        record = _read(path)
        if record["problem"] == name and (change := _change(record, solution)):
            raise ValueError(
                f"{out} holds a run on an earlier version of {name} ({change}): choose another "
                f"--out, or delete {out} to start again"
            )
        return
    record = {"problem": name, "files": files, "solution": solution}
    write_atomically(path, json.dumps(record, indent=2).encode())


def _read(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_bytes())
        return {key: record[key] for key in ("problem", "files", "solution")}
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged: delete it to resume the run unchecked") from error


def _change(record: dict[str, Any], solution: list[float]) -> str | None:
    for file, digest in record["files"].items():
        if Path(file).is_file() and _digest(Path(file)) != digest:
            return f"{file} has been edited"
    # This sees what is no Python file nearby: a mesh, a table, an installed or compiled solver.
    pairs = zip(solution, record["solution"], strict=True)
    if not all(math.isclose(now, then, rel_tol=1e-4) for now, then in pairs):
        return "the same case now has another solution"
    return None


def _digest(file: Path) -> str:
    """Of the code, without its comments and layout."""
    try:
        code = ast.unparse(ast.parse(file.read_bytes())).encode()
    except SyntaxError:
        code = file.read_bytes()
    return hashlib.sha256(code).hexdigest()[:16]
