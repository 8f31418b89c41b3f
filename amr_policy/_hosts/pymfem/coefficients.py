"""The user's velocity, in any of its four forms, as an array."""

import numbers
from typing import Any

import numpy as np

from amr_policy._anticipate.flow import Motion
from amr_policy._hosts.pymfem import bindings as bind
from amr_policy._hosts.pymfem import checks


def read_motion(velocity: Any, horizon: Any, wave_speed: Any, mesh: Any) -> Motion | None:
    wave_speed = _not_negative("wave_speed", wave_speed)
    if velocity is None and horizon is None and wave_speed == 0:
        return None
    if velocity is None or horizon is None:
        raise ValueError(
            "velocity and horizon go together, and wave_speed needs them: give both (horizon is "
            "the simulated time until the next adapt) or neither"
        )
    horizon = _not_negative("horizon", horizon)

    count, sdim = mesh.GetNE(), mesh.SpaceDimension()
    values = _as_array(velocity, mesh)
    if sdim == 1 and values.shape in ((), (count,)) and values.shape != (1,):
        values = values[..., None]
    if values.shape not in ((sdim,), (count, sdim)):
        raise ValueError(
            f"velocity has shape {values.shape}: give one vector ({sdim},) or one for each "
            f"element of the mesh as it is now ({count}, {sdim})"
        )
    finite = np.isfinite(values)
    if not finite.all():
        what = "NaN" if np.isnan(values).any() else "Inf"
        where = f" in element {int(np.argmin(finite.all(axis=1)))}" if values.ndim == 2 else ""
        raise ValueError(f"the velocity has {what}{where}: give a finite velocity")
    if float(np.abs(values).max(initial=wave_speed)) * horizon > 1e100:
        raise ValueError("velocity times horizon is over 1e100, or Inf: check both")
    return Motion(values * horizon, wave_speed * horizon)


def _not_negative(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be one number, not {value!r:.60}")
    if not 0 <= float(value) < np.inf:
        raise ValueError(f"{name} must be finite and not negative, but is {value}")
    return float(value)


def _as_array(velocity: Any, mesh: Any) -> np.ndarray:
    mfem = bind.library(mesh)
    if bind.is_a(velocity, "GridFunction"):
        checks.check_space(velocity.FESpace(), mesh)
        checks.check_current(velocity, "the velocity")
        return _at_centres(mfem.VectorGridFunctionCoefficient(velocity), mesh)
    if bind.is_a(velocity, "VectorCoefficient"):
        if bind.is_a(velocity, "VectorGridFunctionCoefficient"):
            return _as_array(velocity.GetGridFunction(), mesh)
        if bind.is_a(velocity, "VectorConstantCoefficient"):
            return bind.real_view(velocity.GetVec()).copy()
        return _at_centres(velocity, mesh)
    if bind.is_a(velocity, "Vector"):
        return bind.real_view(velocity).copy()
    values = np.array(None) if bind.mfem_of(velocity) else np.asarray(velocity)
    if values.dtype.kind not in "fiu":
        raise TypeError(
            f"velocity cannot be a {type(velocity).__name__} of this kind: give a real vector, an "
            "(elements, dim) array, a VectorCoefficient or a vector GridFunction"
        )
    return values.astype(np.float64)


def _at_centres(coefficient: Any, mesh: Any) -> np.ndarray:
    mfem, sdim = bind.library(mesh), mesh.SpaceDimension()
    if mesh.GetNE() == 0:
        return np.empty((0, sdim))
    if coefficient.GetVDim() != sdim:
        raise ValueError(
            f"the velocity has {coefficient.GetVDim()} components and the mesh lies in {sdim} "
            f"dimensions: give {sdim}"
        )
    collection = mfem.L2_FECollection(0, mesh.Dimension())
    space = mfem.FiniteElementSpace(mesh, collection, sdim, mfem.Ordering.byVDIM)
    values = mfem.GridFunction(space)
    values.ProjectCoefficient(coefficient)
    return bind.component_view(values).copy()
