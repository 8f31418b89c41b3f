"""The user's velocity, in any of its four forms, as an array."""

import numbers
from typing import Any

import numpy as np

from amr_policy import _bindings as bind
from amr_policy import _checks


def read_displacement(velocity: Any, horizon: Any, mesh: Any) -> np.ndarray | None:
    """velocity * horizon as (sdim,), or (elements, sdim) at the centres; None without either."""
    if velocity is None and horizon is None:
        return None
    if velocity is None or horizon is None:
        raise ValueError(
            "velocity and horizon go together: give both (horizon is the simulated time until "
            "the next adapt) or neither"
        )
    if isinstance(horizon, bool) or not isinstance(horizon, numbers.Real):
        raise TypeError(f"horizon must be a number, the time until the next adapt, not {horizon!r}")
    if not 0 <= float(horizon) < np.inf:
        raise ValueError(f"horizon must be finite and not negative, but is {horizon}")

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
    if float(np.abs(values).max(initial=0)) * float(horizon) > 1e100:
        raise ValueError("velocity times horizon is over 1e100, or Inf: check both")
    return values * float(horizon)


def _as_array(velocity: Any, mesh: Any) -> np.ndarray:
    mfem = bind.library(mesh)
    if bind.is_a(velocity, "GridFunction"):
        _checks.check_space(velocity.FESpace(), mesh)
        _checks.check_current(velocity, "the velocity")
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
