"""The interface through which a `features` policy trains on a solver."""

import abc
import importlib
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np


class Problem(abc.ABC):
    """One episode of a simulation: `solve(field, 0)`, adapt, `solve(field, 1)`, adapt, ...

    Attributes:
        field: the GridFunction to adapt, on the starting mesh. Keep its space in an attribute too.
        steps: how often the mesh is adapted in an episode.
        options: keyword arguments of the RefinementController.
        velocity, horizon: what `adapt` is given. Set `horizon` if the problem is time-dependent.
    """

    field: Any
    steps: int = 5
    options: dict[str, Any] = {"fraction": 0.1}
    velocity: Any = None
    horizon: float | None = None

    @abc.abstractmethod
    def __init__(self, rng: np.random.Generator) -> None:
        """Draw a case with `rng` alone, and set `field`."""

    @abc.abstractmethod
    def solve(self, field: Any, step: int) -> None:
        """Put the solution at `step` into `field`, which holds the one of the step before.

        Training also calls this on copies with other meshes, so use `field` and not `self.field`,
        and keep no state from call to call.
        """

    def exact(self, x: np.ndarray, step: int) -> np.ndarray | None:
        """The true solution at points (n, sdim), as (n,) or (n, components); None if unknown."""
        return None


def load_problem(name: str) -> type[Problem]:
    """From "module:Class" or "file.py:Class"."""
    where, _, attribute = name.rpartition(":")
    if not where:
        raise ValueError(f"--problem {name}: give module:Class or file.py:Class")
    if where.endswith(".py"):
        if not Path(where).is_file():
            raise FileNotFoundError(f"there is no problem file {where}: check the path")
        folder, where = str(Path(where).resolve().parent), Path(where).stem
    else:
        folder = os.getcwd()
    sys.path.insert(0, folder)
    try:
        found = getattr(importlib.import_module(where), attribute, None)
    except ModuleNotFoundError as error:
        raise ValueError(f"cannot import the problem {name} ({error}): check the name") from error
    finally:
        sys.path.remove(folder)
    if not (isinstance(found, type) and issubclass(found, Problem)):
        raise ValueError(f"{name} is not a subclass of amr_policy.training.Problem: name one")
    return found
