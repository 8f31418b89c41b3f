"""What MFEM can do with the fields of a collection, found by trying it on a reference element."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from amr_policy._hosts.common import bindings as bind
from amr_policy._hosts.common.local_dofs import transforms_dofs
from amr_policy._hosts.common.split_element import (
    ALL_AXES,
    local_matrix,
    mergeable_splits,
    one_element,
    point_at,
    split_element,
)
from amr_policy._hosts.common.tree import shapes_of, splits_without_hanging_nodes
from amr_policy._mesh.reference import SHAPES, Shape

_VERDICTS: dict[tuple[Any, ...], bool] = {}
_EXACT = 1e-7  # rounding in the worst-conditioned bases; a wrong transfer is off by 1e-3 or more


def survives_splits(collection: Any, mesh: Any) -> bool:
    """Whether a field is the same function after a refinement. It is alike on all ranks."""
    hangs = not splits_without_hanging_nodes(mesh)
    return _verdict(_interpolates, collection, mesh) and (
        not hangs or _verdict(_has_traces, collection, mesh)
    )


def survives_constraints(collection: Any, mesh: Any) -> bool:
    """Whether a field that `survives_splits` is also the same when set from its true dofs."""
    return splits_without_hanging_nodes(mesh) or _verdict(_constrains, collection, mesh)


def survives_merges(collection: Any, mesh: Any) -> bool:
    """Whether MFEM's restriction undoes its interpolation. It is alike on all ranks."""
    return _verdict(_restricts, collection, mesh) and survives_constraints(collection, mesh)


def _verdict(trial: Callable[[Any, Any, Shape], bool], collection: Any, mesh: Any) -> bool:
    key = trial, collection.Name(), mesh.Dimension(), mesh.MeshGenerator()
    if key not in _VERDICTS:
        try:
            elements = {s: collection.FiniteElementForGeometry(s.code) for s in shapes_of(mesh)}
            # A trace space has no element inside.
            with _quietly(bind.library(mesh)):
                _VERDICTS[key] = all(e and trial(collection, e, s) for s, e in elements.items())
        except RuntimeError:  # PyMFEM's way to say that the element lacks a method
            _VERDICTS[key] = False
    return _VERDICTS[key]


@contextmanager
def _quietly(mfem: Any) -> Iterator[None]:
    """PyMFEM prints "MFEM abort" before it raises."""
    silenced = hasattr(mfem, "err") and mfem.err.IsEnabled()
    if silenced:
        mfem.err.Disable()
    try:
        yield
    finally:
        if silenced:
            mfem.err.Enable()


def _has(element: Any, ability: str) -> bool:
    """In C++ a missing method ends the program, so the bindings can tell beforehand."""
    return getattr(element, ability, lambda: True)()


def _interpolates(collection: Any, element: Any, shape: Shape) -> bool:
    broken = collection.GetContType() == collection.DISCONTINUOUS
    if broken and collection.DofForGeometry(shape.code) != element.GetDof():
        return False  # neighbours share dofs without agreeing on their face, as Crouzeix-Raviart's
    if shape.dim == 1 < element.GetRangeDim() or not _has(element, "interpolates"):
        return False  # for three components on a segment, MFEM writes past the end of a matrix
    mfem = bind.library(collection)
    parent = one_element(mfem, shape, shape.corners)
    # Simplices are also bisected, and boxes split along one axis.
    half = one_element(mfem, shape, shape.corners * [0.5, 1, 1][: shape.dim])
    points = np.random.default_rng(0).dirichlet(np.ones(len(shape.corners)), 4) @ shape.corners
    for mesh in split_element(mfem, shape, ALL_AXES), half:
        for child in range(mesh.GetNE()):
            down = local_matrix(element.GetLocalInterpolation, element, mesh, child)
            for point in points:
                found, x = _shape_functions(element, mesh, child, point)
                wanted = _shape_functions(element, parent, 0, x)[0]
                if not np.abs(down.T @ found - wanted).max() <= _EXACT * np.abs(wanted).max():
                    return False
    return True


def _shape_functions(element: Any, mesh: Any, number: int, at: Any) -> tuple[np.ndarray, Any]:
    """Their values in space at a reference point, under any map type; and where that point is."""
    mfem, mapping = bind.library(mesh), mesh.GetElementTransformation(number)
    mapping.SetIntPoint(point := point_at(mfem, at))
    if width := element.GetRangeDim():
        element.CalcPhysVShape(mapping, out := mfem.DenseMatrix(element.GetDof(), width))
    else:
        element.CalcPhysShape(mapping, out := mfem.Vector(element.GetDof()))
    return out.GetDataArray().copy(), mapping.Transform(point)


def _has_traces(collection: Any, element: Any, shape: Shape) -> bool:
    """Whether it has the elements on edges and faces that MFEM needs to count the true dofs."""
    lower = [s for s in SHAPES.values() if s.dim < shape.dim and collection.DofForGeometry(s.code)]
    return all(collection.FiniteElementForDim(each.dim) for each in lower)


def _constrains(collection: Any, element: Any, shape: Shape) -> bool:
    if collection.GetContType() == collection.DISCONTINUOUS or shape.dim == 1:
        return True
    mfem = bind.library(collection)
    field = bind.new_field(mesh := split_element(mfem, shape, ALL_AXES), collection, 1)
    bind.real_view(field, write=True)[:] = np.random.default_rng(0).random(field.Size())
    mesh.GeneralRefinement(bind.int_array(mfem, np.zeros(1)), -1, 0)
    field.space.Update()
    field.Update()
    before, true = bind.real_view(field).copy(), mfem.Vector(field.space.GetTrueVSize())
    field.space.GetRestrictionMatrix().Mult(field, true)
    field.SetFromTrueDofs(true)
    return bool(np.abs(bind.real_view(field) - before).max() <= _EXACT)


def _restricts(collection: Any, element: Any, shape: Shape) -> bool:
    if transforms_dofs(collection, shape.code):  # MFEM's coarsening leaves that out
        return False
    if element.GetRangeDim() > shape.dim or not _has(element, "restricts"):
        return False  # for three components in a plane, the method is there but only aborts
    identity = np.eye(element.GetDof())
    for axes in mergeable_splits(shape):
        mesh, round_trips = split_element(bind.library(collection), shape, axes), []
        for child in range(mesh.GetNE()):
            up = local_matrix(element.GetLocalRestriction, element, mesh, child)
            up[~np.isfinite(up[:, 0])] = np.nan  # the rows of dofs outside this child
            down = local_matrix(element.GetLocalInterpolation, element, mesh, child)
            round_trips.append(up @ down)
        trips = np.array(round_trips)
        if collection.GetContType() == collection.DISCONTINUOUS:  # MFEM adds the children's parts
            missed = np.nansum(trips, axis=0) - identity
        else:  # it takes each dof from any one child that has it
            missed = np.fmax.reduce(np.abs(trips - identity), axis=0)
        if not np.abs(missed).max() <= _EXACT:
            return False
    return True
