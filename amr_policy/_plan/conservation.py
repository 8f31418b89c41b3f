"""Mass of L2 fields through a merge.

MFEM restricts by an L2 projection in reference coordinates, which conserves mass only where the
Jacobian is constant, and on wedges by interpolation, which never does. So each merged element gets
its children's mean. If the user has moved the children, the merge also changes volumes a little;
the mass that this gains or loses is spread evenly over the elements concerned.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from amr_policy._hosts.protocol import Host
from amr_policy._mesh.families import Merge
from amr_policy._mesh.frames import AFFINE, element_frames
from amr_policy._mesh.function import CHUNK, Block, Function
from amr_policy._mesh.reference import Basis

_ROUNDING = 1e-13  # relative


@dataclass(frozen=True)
class Masses:
    volume: np.ndarray  # (n,)
    integrals: list[np.ndarray]  # (n, components) for each field


def weigh(host: Host) -> Masses | None:
    fields = host.densities(write=False)
    if not fields:
        return None
    coordinates, count = host.coordinates(), host.count()
    frames = element_frames(coordinates, host.dim, count, 1)
    masses = Masses(frames.volume, [np.empty((count, f.values.shape[1])) for f in fields])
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


def restore(host: Host, before: Masses, merge: Merge) -> None:
    """Collective."""
    after = weigh(host)
    assert after is not None
    volume = merge.carry(before.volume)
    reshaped = np.abs(after.volume - volume) > _ROUNDING * volume
    touched = reshaped | (merge.children > 1)
    total = host.team.sum if host.partitioned else lambda own: own
    room = total(after.volume[reshaped].sum())
    fields = host.densities(write=True)
    for field, old, new in zip(fields, before.integrals, after.integrals, strict=True):
        wanted = merge.carry(old)
        mean = wanted / volume[:, None]
        if room:
            missing = (wanted - mean * after.volume[:, None])[reshaped].sum(axis=0)
            mean[reshaped] += total(missing) / room
        shift = mean - new / after.volume[:, None]
        for block in field.blocks:
            rows = np.flatnonzero(touched[block.elements])
            correction = shift[block.elements[rows], None, :] * block.basis.unity[:, None]
            field.values[block.dofs[rows]] += correction
