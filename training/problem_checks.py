"""Hold a user's problem to its contract. One that breaks it would train, and learn nonsense."""

from numbers import Integral
from typing import Any

import mfem.ser as mfem
import numpy as np

from amr_policy import RefinementController
from amr_policy._programs.sim.meshes import centres, refine
from amr_policy.training.default.episodes import copy_of
from amr_policy.training.problem import BrokenContract, Problem, users_call

_USE_THE_ARGUMENT = (
    "training also calls it on copies with other meshes, so take the space from "
    "field.FESpace(), write into `field`, and keep nothing from call to call"
)


def guarded(kind: type[Problem]) -> type[Problem]:
    """A subclass that checks what each call leaves, and reports an exception as the user's."""
    name = kind.__name__

    class Guarded(kind):  # type: ignore[valid-type,misc]
        def __init__(self, rng: np.random.Generator) -> None:
            users_call(f"{name}.__init__", super().__init__, rng)
            _check_members(self, name)

        def solve(self, field: Any, step: int) -> None:
            own = None if field is self.field else _bytes(self.field)
            users_call(f"{name}.solve at step {step}", super().solve, field, step)
            if own is not None and own != _bytes(self.field):
                raise BrokenContract(f"{name}.solve writes into self.field: {_USE_THE_ARGUMENT}")
            if field.Size() != field.FESpace().GetVSize():
                raise BrokenContract(f"{name}.solve resizes its argument: {_USE_THE_ARGUMENT}")
            if not np.isfinite(field.GetDataArray()).all():
                raise BrokenContract(
                    f"{name}.solve left NaN or Inf at step {step}, on {field.FESpace().GetNE()} "
                    "elements: set every value, and keep the solver stable on finer meshes"
                )

        def exact(self, x: np.ndarray, step: int) -> np.ndarray | None:
            values = users_call(f"{name}.exact at step {step}", super().exact, x, step)
            if values is None:
                return None
            parts = self.field.VectorDim()
            shapes = [(len(x), parts)] + [(len(x),)] * (parts == 1)
            if np.shape(values) not in shapes:
                raise BrokenContract(
                    f"{name}.exact returned the shape {np.shape(values)} for points {x.shape}: "
                    f"return {shapes[-1]}, a row for each point"
                )
            return np.asarray(values, float)

    Guarded.__name__ = name
    return Guarded


def rehearse(kind: type[Problem]) -> list[float]:
    """Solve one case on a finer mesh, as its own field and as a copy. Returns its size and norm."""
    name = kind.__name__
    first, second = (kind(np.random.default_rng(0)) for _ in range(2))
    try:
        RefinementController(first.field, **first.options)
    except (TypeError, ValueError) as error:
        raise BrokenContract(f"{name}.options do not suit the controller: {error}") from error
    own, copy = first.field, copy_of(second.field)
    for field in own, copy:
        np.nan_to_num(field.GetDataArray(), copy=False)  # a new GridFunction holds anything
        refine(field, np.arange(field.FESpace().GetNE()))
    before = _bytes(copy)
    for problem, field in (second, copy), (first, own):
        for step in 0, 1:
            problem.solve(field, step)
        if _bytes(copy) == before:
            raise BrokenContract(f"{name}.solve leaves its argument as it was: {_USE_THE_ARGUMENT}")
    first.exact(centres(own.FESpace().GetMesh()), 0)
    ours, theirs = own.GetDataArray(), copy.GetDataArray()
    if len(ours) != len(theirs) or np.abs(ours - theirs).max() > 1e-3 * np.abs(ours).max():
        raise BrokenContract(
            f"{name} gives two solutions for one case. Either __init__ draws from something "
            f"other than `rng`, or solve uses self's mesh or space: {_USE_THE_ARGUMENT}"
        )
    return [len(ours), float(np.linalg.norm(ours))]


def _check_members(problem: Problem, name: str) -> None:
    field = getattr(problem, "field", None)
    if not isinstance(field, mfem.GridFunction):
        raise BrokenContract(
            f"{name}.field is {type(field).__name__}: set it to a serial GridFunction in __init__"
        )
    if not isinstance(problem.steps, Integral) or problem.steps < 1:
        raise BrokenContract(f"{name}.steps is {problem.steps!r}: give a whole number, at least 1")
    if problem.velocity is not None and problem.horizon is None:
        raise BrokenContract(
            f"{name} has a velocity: also set `horizon`, the time that a step takes"
        )


def _bytes(field: Any) -> bytes:
    return field.GetDataArray().tobytes()
