"""Mass and bounds of L2 fields through a merge.

MFEM restricts by an L2 projection in reference coordinates, which conserves mass only where the
Jacobian is constant, and on wedges by interpolation, which never does. So each merged element gets
its children's mean. If the user has moved the children, the merge also changes volumes a little;
the mass that this gains or loses is spread evenly over the elements concerned.

A projection also overshoots. In the positive basis the dofs c bound the field, so a parent's are
drawn towards its mean m, c -> m + θ (c - m), until they lie within the range of its children's.
"""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from amr_policy._hosts.common import bindings as bind
from amr_policy._hosts.common import reading
from amr_policy._mesh.families import Merge
from amr_policy._mesh.frames import AFFINE, Frames, element_frames
from amr_policy._mesh.function import CHUNK, Block, Function, mean_of
from amr_policy._mesh.point_data import headroom
from amr_policy._mesh.reference import PRISM
from amr_policy._support.team import Team

_ROUNDING = 1e-13  # relative


class Ledger:
    """Made before a merge. It keeps copies, since most merges turn out to need no correction."""

    def __init__(self, mesh: Any, fields: list[Any], team: Team) -> None:
        nodes = mesh.GetNodes() is not None and bind.address(mesh.GetNodes())
        fields = [f for f in fields if re.match("L2(?!Int)", f.FESpace().FEColl().Name())]
        self._live = [field for field in fields if bind.address(field) != nodes]
        self._mesh, self._team = mesh, team
        self._fields = [_copy(field) for field in self._densities(write=False)]
        if self._fields:
            self._coordinates = _copy(reading.read_coordinates(mesh))
            self._frames = element_frames(self._coordinates, mesh.Dimension(), mesh.GetNE(), 1)

    def _densities(self, write: bool) -> list[Function]:
        return [reading.read_field(field, write) for field in self._live]

    def restore(self, merge: Merge) -> None:
        """Collective."""
        if not self._fields:
            return
        mesh, coordinates = self._mesh, reading.read_coordinates(self._mesh)
        frames = element_frames(coordinates, mesh.Dimension(), mesh.GetNE(), 1)
        share = merge.carry(self._frames.volume, np.maximum) * merge.children
        uneven = (np.abs(share - frames.volume) > 1e3 * _ROUNDING * share).any()
        bent = max(frames.bend.max(initial=0), self._frames.bend.max(initial=0)) > AFFINE
        wedges = any(block.basis.shape.code == PRISM for block in coordinates.blocks)
        count = len(self._frames.volume)
        bounds = [
            merge.carry(_extremes(field, count), np.maximum) if field.positive else None
            for field in self._fields
        ]
        if self._team.sum(float(uneven or bent or wedges)):
            before = _weigh(self._fields, self._coordinates, self._frames)
            after = _weigh(self._densities(write=False), coordinates, frames)
            _correct(self._densities(write=True), self._team, before, after, merge, bounds)
        elif any(field.positive for field in self._fields):
            for field, ends in zip(self._densities(write=True), bounds, strict=True):
                if ends is not None:
                    (integral,) = _weigh([field], coordinates, frames).integrals
                    _limit(field, merge.children > 1, integral / frames.volume[:, None], ends)


def _copy(function: Function) -> Function:
    blocks = tuple(replace(block, dofs=block.dofs.copy()) for block in function.blocks)
    return replace(function, values=function.values.copy(order="K"), blocks=blocks)


@dataclass(frozen=True)
class _Masses:
    volume: np.ndarray  # (n,)
    integrals: list[np.ndarray]  # (n, components) for each field


def _weigh(fields: list[Function], coordinates: Function, frames: Frames) -> _Masses:
    count = len(frames.volume)
    masses = _Masses(frames.volume.copy(), [np.empty((count, f.values.shape[1])) for f in fields])
    for number, geometry in enumerate(coordinates.blocks):
        elements, blocks = geometry.elements, [field.blocks[number] for field in fields]
        for field, block, integral in zip(fields, blocks, masses.integrals, strict=True):
            means = mean_of(block.basis) @ field.values.take(block.dofs, axis=0)
            integral[elements] = means * frames.volume[elements, None]
        bent = np.flatnonzero(frames.bend[elements] > AFFINE)
        for start in range(0, len(bent), CHUNK):
            rows = bent[start : start + CHUNK]
            z, weights = _rule(coordinates, geometry, rows, max(f.order for f in fields))
            masses.volume[elements[rows]] = weights.sum(axis=1)
            for field, block, integral in zip(fields, blocks, masses.integrals, strict=True):
                moments = weights @ block.basis(z)
                local = field.values[block.dofs[rows]]
                integral[elements[rows]] = np.einsum("ed,edc->ec", moments, local)
    return masses


def _rule(
    coordinates: Function, block: Block, rows: np.ndarray, order: int
) -> tuple[np.ndarray, np.ndarray]:
    """Points z, and weights (elements, points) that integrate a field of this order exactly."""
    shape = block.basis.shape
    points, weights = shape.quadrature((shape.dim * block.basis.order + order + 1) // 2 + 1)
    z = shape.local(points)
    nodes = coordinates.values[block.dofs[rows]]
    tangents = np.einsum("apd,eds->epas", block.basis.gradients(z), nodes, optimize=True)
    if tangents.shape[2] == tangents.shape[3]:
        jacobian = np.abs(np.linalg.det(tangents))
    else:
        jacobian = np.sqrt(np.linalg.det(tangents @ tangents.swapaxes(2, 3)))
    return z, jacobian * weights * (shape.volume / shape.reference_volume)


def _correct(
    fields: list[Function],
    team: Team,
    before: _Masses,
    after: _Masses,
    merge: Merge,
    bounds: list[np.ndarray | None],
) -> None:
    volume = merge.carry(before.volume)
    reshaped = np.abs(after.volume - volume) > _ROUNDING * volume
    touched = reshaped | (merge.children > 1)
    room = team.sum(after.volume[reshaped].sum())
    for field, old, new, ends in zip(
        fields, before.integrals, after.integrals, bounds, strict=True
    ):
        wanted = merge.carry(old)
        mean = wanted / volume[:, None]
        if room:
            missing = team.sum((wanted - mean * after.volume[:, None])[reshaped].sum(axis=0))
            if ends is not None:  # first to where the bounds leave space for it
                gap = np.where(missing > 0, ends[:, 0] - mean, -ends[:, 1] - mean)[reshaped]
                space = team.sum(after.volume[reshaped] @ gap)
                share = np.clip(missing / np.where(space == 0, np.inf, space), 0, 1)
                mean[reshaped] += share * gap
                missing = missing - share * space
            mean[reshaped] += missing / room
        shift = mean - new / after.volume[:, None]
        for block in field.blocks:
            rows = np.flatnonzero(touched[block.elements])
            correction = shift[block.elements[rows], None, :] * block.basis.unity[:, None]
            field.values[block.dofs[rows]] += correction
        if ends is not None:
            _limit(field, touched, mean, ends)


def _extremes(field: Function, count: int) -> np.ndarray:
    """(n, 2, components): each element's highest dof, and minus its lowest."""
    result = np.empty((count, 2, field.values.shape[1]))
    for block in field.blocks:
        local = field.values[block.dofs]
        result[block.elements] = np.stack([local.max(axis=1), -local.min(axis=1)], axis=1)
    return result


def _limit(field: Function, touched: np.ndarray, means: np.ndarray, ends: np.ndarray) -> None:
    """Mass comes first: a mean that lies beyond a bound, by more than rounding, moves it."""
    for block in field.blocks:
        rows = np.flatnonzero(touched[block.elements])
        elements, local = block.elements[rows], field.values[block.dofs[rows]]
        high, low = ends[elements, 0], -ends[elements, 1]
        mean = np.clip(means[elements], low, high)
        beyond = np.abs(mean - means[elements]) > _ROUNDING * np.maximum(high, -low)
        mean = np.where(beyond, means[elements], mean)
        high, low = np.maximum(high, mean), np.minimum(low, mean)
        columns = (a[..., None] for a in (local.max(axis=1), local.min(axis=1), mean, high, low))
        theta = headroom(*columns).swapaxes(1, 2)  # each component on its own
        limited = mean[:, None] + theta * (local - mean[:, None])
        field.values[block.dofs[rows]] = np.clip(limited, low[:, None], high[:, None])
