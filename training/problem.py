"""The interface through which a `features` policy trains on a solver."""

import abc
from collections.abc import Callable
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


class ProblemError(RuntimeError):
    """The user's code raised the exception that is this one's `__cause__`."""


class BrokenContract(ValueError):
    """The user's code ran, and did not do what `Problem` asks of it."""


def users_call(what: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call the user's code. What it raises becomes a `ProblemError`, with the user's frames."""
    try:
        return function(*arguments)
    except (ProblemError, BrokenContract):  # from a checked call inside this one
        raise
    except Exception as error:
        cause = error.with_traceback(error.__traceback__ and error.__traceback__.tb_next)
        raise ProblemError(f"{what} raised {type(error).__name__}") from cause


def load_problem(name: str) -> type[Problem]:
    """From "module:Class" or "file.py:Class"; every call of it is checked."""
    from amr_policy.training.problem_checks import guarded
    from amr_policy.training.problem_source import import_class

    return guarded(import_class(name))
