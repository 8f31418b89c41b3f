"""Where a user's problem comes from: importing its class, and naming the files that it runs."""

import importlib
import inspect
import os
import site
import sys
import types
from pathlib import Path

from amr_policy.training.problem import Problem, ProblemError, users_call


def import_class(name: str) -> type[Problem]:
    """The class's folder stays on `sys.path`, as a script's does: `solve` may import from it."""
    where, _, attribute = name.rpartition(":")
    if not where:
        raise ValueError(f"--problem {name}: give module:Class or file.py:Class")
    if where.endswith(".py") and not Path(where).is_file():
        raise FileNotFoundError(f"there is no problem file {where}: check the path")
    if str(folder := _folder(name)) not in sys.path:
        sys.path.insert(0, str(folder))
    module = _run_file(Path(where).resolve()) if where.endswith(".py") else _import(where)
    found = getattr(module, attribute, None)
    if not _is_problem(found):
        others = [key for key, value in vars(module).items() if _is_problem(value)]
        cause = "does not exist" if found is None else "is not a subclass of Problem"
        remedy = f"name one of {', '.join(others)}" if others else "write such a subclass"
        raise ValueError(f"{name} {cause}: {remedy} (see amr_policy.training.Problem)")
    assert isinstance(found, type)
    if inspect.isabstract(found):
        missing = " and ".join(sorted(found.__abstractmethods__))  # type: ignore[attr-defined]
        raise ValueError(f"{name} lacks {missing}: define it")
    return found


def source_files(name: str, kind: type[Problem]) -> list[Path]:
    """The files of the class and its bases, and the modules imported so far from its folder."""
    ours = Path(__file__).resolve().parent, Path(inspect.getfile(sys.modules["amr_policy"])).parent
    installed = *site.getsitepackages(), site.getusersitepackages(), os.path.dirname(os.__file__)
    skipped = [
        each.resolve() for each in (*ours, ours[0].with_name("export"), *map(Path, installed))
    ]
    bases = {base.__module__ for base in kind.__mro__} - {
        "abc",
        Problem.__module__,
        kind.__module__,
    }
    files = set()
    for key, module in list(sys.modules.items()):
        file = vars(module).get("__file__") if isinstance(module, types.ModuleType) else None
        if isinstance(file, str) and file.endswith(".py"):
            path = Path(file).resolve()
            near = path.is_relative_to(_folder(name)) and not any(map(path.is_relative_to, skipped))
            if (near or key in bases) and path.is_file():
                files.add(path)
    return sorted(files)


def _folder(name: str) -> Path:
    where = name.rpartition(":")[0]
    return Path(where).resolve().parent if where.endswith(".py") else Path.cwd()


def _is_problem(value: object) -> bool:
    return isinstance(value, type) and issubclass(value, Problem) and value is not Problem


def _run_file(path: Path) -> types.ModuleType:
    """From its text: a cached module or .pyc may be older, or another file of the same name."""
    other = sys.modules.get(path.stem)
    taken = other is not None and getattr(other, "__file__", None) != str(path)
    module = types.ModuleType(f"_problem_{path.stem}" if taken else path.stem)
    module.__file__, sys.modules[module.__name__] = str(path), module
    code = users_call(f"reading {path}", compile, path.read_bytes(), str(path), "exec")
    users_call(f"importing {path}", exec, code, vars(module))
    return module


def _import(where: str) -> types.ModuleType:
    try:
        return users_call(f"importing {where}", importlib.import_module, where)
    except ProblemError as error:
        cause = error.__cause__
        if isinstance(cause, ModuleNotFoundError) and f"{where}.".startswith(f"{cause.name}."):
            raise ValueError(
                f"cannot import the problem {where} ({cause}): check the name"
            ) from None
        raise
