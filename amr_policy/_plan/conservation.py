"""Mass of L2 fields through a merge.

MFEM restricts by an L2 projection in reference coordinates, which conserves mass only where the
Jacobian is constant, and on wedges by interpolation, which never does. So each merged element gets
its children's mean. If the user has moved the children, the merge also changes volumes a little;
the mass that this gains or loses is spread evenly over the elements concerned.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from amr_policy._hosts.protocol import Host
from amr_policy._mesh.families import Merge
from amr_policy._mesh.frames import AFFINE, Frames, element_frames
from amr_policy._mesh.function import CHUNK, Block, Function
from amr_policy._mesh.reference import PRISM, Basis

_ROUNDING = 1e-13  # relative


class Ledger:
    """Made before a merge. It keeps copies, since most merges turn out to need no correction."""

    def __init__(self, host: Host) -> None:
        self._host, self._fields = host, [_copy(field) for field in host.densities(write=False)]
        if self._fields:
            self._coordinates = _copy(host.coordinates())
            self._frames = element_frames(self._coordinates, host.dim, host.count(), 1)

    def restore(self, merge: Merge) -> None:
        """Collective."""
        if not self._fields:
            return
        host, coordinates = self._host, self._host.coordinates()
        frames = element_frames(coordinates, host.dim, host.count(), 1)
        share = merge.carry(self._frames.volume, np.maximum) * merge.children
        uneven = (np.abs(share - frames.volume) > 1e3 * _ROUNDING * share).any()
        bent = max(frames.bend.max(initial=0), self._frames.bend.max(initial=0)) > AFFINE
        wedges = any(block.basis.shape.code == PRISM for block in coordinates.blocks)
        if _total(host, float(uneven or bent or wedges)):
            before = _weigh(self._fields, self._coordinates, self._frames)
            _correct(host, before, _weigh(host.densities(write=False), coordinates, frames), merge)


def _total(host: Host, values: Any) -> Any:
    return host.team.sum(values) if host.partitioned else values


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
            means = _mean(block.basis) @ field.values.take(block.dofs, axis=0)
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


@cache
def _mean(basis: Basis) -> np.ndarray:
    points, weights = basis.shape.quadrature(basis.order + 2)
    return weights / weights.sum() @ basis(basis.shape.local(points))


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


def _correct(host: Host, before: _Masses, after: _Masses, merge: Merge) -> None:
    volume = merge.carry(before.volume)
    reshaped = np.abs(after.volume - volume) > _ROUNDING * volume
    touched = reshaped | (merge.children > 1)
    room = _total(host, after.volume[reshaped].sum())
    fields = host.densities(write=True)
    for field, old, new in zip(fields, before.integrals, after.integrals, strict=True):
        wanted = merge.carry(old)
        mean = wanted / volume[:, None]
        if room:
            missing = (wanted - mean * after.volume[:, None])[reshaped].sum(axis=0)
            mean[reshaped] += _total(host, missing) / room
        shift = mean - new / after.volume[:, None]
        for block in field.blocks:
            rows = np.flatnonzero(touched[block.elements])
            correction = shift[block.elements[rows], None, :] * block.basis.unity[:, None]
            field.values[block.dofs[rows]] += correction
