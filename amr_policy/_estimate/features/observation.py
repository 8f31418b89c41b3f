"""The `features` observation: COUNT dimensionless numbers per element, on any mesh and space.

Each element has a local scale s^2, its mean squared mismatch with its neighbours (`jumps`).
Each feature is log(x + 1e-7) / 4 of a square of the field over s^2, a ratio of sizes, or a number
that describes the space. A policy returns OUTPUTS logarithms, which predict the squared errors

    L2:  s^2 * volume * exp(output)        H1:  s^2 * volume * stiffness * exp(output)

for the error itself, the gain from refining once and the loss from coarsening once, in that order
and L2 first. So predictions carry the user's units, and the network never sees them.

A policy of format 2 is told the `kind` of element and space, for which it may have weights of its
own. It gives shares as log-odds, log(x / (1 - x)): in place of each gain its share of the error,
and then LATER more for L2, the share that a second refinement removes and the share that a second
coarsening adds to its result.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from amr_policy._estimate.features import jumps
from amr_policy._estimate.features.taylor import taylor_expansion
from amr_policy._mesh.adjacency import Adjacency
from amr_policy._mesh.function import CHUNK, Function
from amr_policy._mesh.reference import ABOVE, MIXED, SHAPES, SHELLS, TOP
from amr_policy._mesh.snapshot import MeshSnapshot
from amr_policy._support.kernels import in_chunks, kernel

VERSION = 1
OUTPUTS, LATER = 6, 2
HIGHEST_ORDER = 6  # that training has seen

# The features, in order. All before LARGEST_NEIGHBOUR are squares of the field over s^2.
JUMPS = 0  # the columns of `jumps` before COVERAGE
ENERGIES = JUMPS + jumps.COVERAGE  # the element's own, in each of the SHELLS
AROUND = ENERGIES + SHELLS  # of each column of the summary, the neighbours' largest, mean and least
SUMMARY = 3
SCALE, TOP_ENERGY, VARIANCE = range(SUMMARY)
(
    LARGEST_NEIGHBOUR,
    SMALLEST_NEIGHBOUR,
    COVERAGE,
    INTERIOR,  # the share of its faces that have a neighbour
    BEND,
    ORDER,
    FACES_PER_AXIS,  # tells the shape
    DIMENSION,
    CONTINUITY,
    SIDED,
) = range(AROUND + 3 * SUMMARY, AROUND + 3 * SUMMARY + 10)
COUNT = SIDED + 1

_FACES = np.array([len(SHAPES[code].faces) if code in SHAPES else 1 for code in range(8)], float)
CAP = 1e8  # on a ratio to s^2


def kind(code: Any, field: Function) -> tuple[Any, int, int]:
    """MFEM's number of the shape; the order; and 0 for L2, 1 for H1, 2 for ND and RT."""
    return code, min(field.order, HIGHEST_ORDER), 2 if field.reduced else int(field.continuous)


@dataclass(frozen=True)
class Units:
    field: float  # its range
    length: float  # the largest element's size
    floor: float  # a squared mismatch below this, in those units, is rounding noise

    def scale(
        self, mesh: MeshSnapshot, mismatch: np.ndarray, stiffness: np.ndarray, norm: str
    ) -> tuple[np.ndarray, float]:
        measure = self.length**mesh.dim
        scale = mesh.volume / measure * mismatch
        if norm == "h1":
            return scale * stiffness, self.field**2 * measure / self.length**2
        return scale, self.field**2 * measure


def units_of(
    mesh: MeshSnapshot, taylor: np.ndarray, energy: np.ndarray, order: int, noise: float
) -> Units:
    """Centre values and variances depend neither on the basis nor on who owns a dof. Collective."""
    extremes = np.full(2 * taylor.shape[1] + 2, -np.inf)
    _extremes(taylor, energy, mesh.volume, extremes)
    extremes = mesh.halo.team.max(extremes)
    high, low = extremes[2::2], -extremes[3::2]
    spread = max(float(np.linalg.norm(high - low)), float(np.sqrt(extremes[0])))
    unit = spread if spread > 1e-140 else 1.0
    noise = max(np.finfo(float).eps * 4 ** (order + 1), noise * (order + 1))
    floor = max(noise * np.abs(extremes[2:]).max() / unit, 1e-10) ** 2
    return Units(unit, float(extremes[1]) ** (1 / mesh.dim), floor)


@dataclass(frozen=True)
class Observation:
    """What `features` are made from, in single precision."""

    mesh: MeshSnapshot
    field: Function
    links: Adjacency
    units: Units
    jumps: np.ndarray  # (n, jumps.COLUMNS)
    energy: np.ndarray  # (n, SHELLS)
    summary: np.ndarray  # (rows, SUMMARY) what neighbours see of an element
    stiffness: np.ndarray  # (n,)

    def features(self, start: int, stop: int) -> np.ndarray:
        """(stop - start, COUNT) float32, all finite."""
        mesh = self.mesh
        out = np.empty((stop - start, COUNT), np.float32)
        links = self.links.starts, self.links.neighbours
        space = self.field.order, mesh.dim, self.field.continuous
        own = self.jumps, self.energy, self.summary, mesh.frames.bend, mesh.codes, _FACES
        _assemble(start, *links, *own, *space, out)
        take_logarithms(out.reshape(-1))
        return out

    def scale(self, norm: str) -> tuple[np.ndarray, float]:
        """What multiplies exp(output): a part per element that has no units, and the units."""
        mismatch = self.summary[: self.mesh.count, SCALE]
        return self.units.scale(self.mesh, mismatch, self.stiffness, norm)


def observe(
    mesh: MeshSnapshot, field: Function, threads: int = 1, noise: float = 0.0
) -> Observation:
    """`noise` is that of a `Request`. Collective over the mesh's team."""
    order = field.order
    taylor, energy = taylor_expansion(mesh, field, threads)
    mesh.halo.fill(taylor)
    units = units_of(mesh, taylor, energy, order, noise)
    unit, length, floor = units.field, units.length, units.floor

    shells = np.empty((mesh.count, SHELLS), np.float32)
    np.multiply(energy[: mesh.count], 1 / unit / unit, out=shells, casting="same_kind")
    del energy

    links = mesh.adjacency.within(mesh.attributes)  # a kink between two materials is no error
    mismatch = np.empty((mesh.count, jumps.COLUMNS), np.float32)
    summary = np.empty((mesh.halo.rows, SUMMARY), np.float32)
    stiffness = np.empty(mesh.count, np.float32)
    polynomials = jumps.Polynomials(mesh.frames.centre, mesh.frames.inverse, taylor, unit, length)

    def work(start: int, stop: int) -> None:
        jumps.measure_jumps(start, stop, links, polynomials, order, mismatch)
        inputs = mismatch, shells, mesh.frames.inverse, length, floor
        _summarise(start, stop, *inputs, summary, stiffness)

    in_chunks(work, mesh.count, CHUNK, threads)
    mesh.halo.fill(summary)
    return Observation(mesh, field, links, units, mismatch, shells, summary, stiffness)


@kernel
def _extremes(taylor: np.ndarray, energy: np.ndarray, volume: np.ndarray, out: np.ndarray) -> None:
    """The largest variance, volume, and centre value and its negative for each component."""
    variance = size = 0.0
    for e in range(len(volume)):
        total = 0.0
        for shell in range(SHELLS):
            total += energy[e, shell]
        variance, size = max(variance, total), max(size, volume[e])
    out[0], out[1] = variance, size
    for c in range(taylor.shape[1]):
        high, low = -np.inf, np.inf
        for e in range(len(volume)):
            high, low = max(high, taylor[e, c, 0]), min(low, taylor[e, c, 0])
        out[2 + 2 * c], out[3 + 2 * c] = high, -low


@kernel
def _summarise(
    start: int,
    stop: int,
    mismatch: np.ndarray,
    shells: np.ndarray,
    inverse: np.ndarray,
    length: float,
    floor: float,
    summary: np.ndarray,
    stiffness: np.ndarray,
) -> None:
    for e in range(start, stop):
        variance = 0.0
        for shell in range(SHELLS):
            variance += shells[e, shell]
        scale, steep = np.float64(mismatch[e, jumps.MEAN]), np.float64(mismatch[e, jumps.STIFFNESS])
        if mismatch[e, jumps.COVERAGE] < 1e-3:
            # No neighbour tells of some direction: fall back on the element's own top degree.
            blind = 0.01 * (shells[e, TOP] + shells[e, MIXED] + shells[e, ABOVE])
            metric = 0.0
            for axis in range(inverse.shape[1]):
                for s in range(inverse.shape[2]):
                    metric += (inverse[e, axis, s] * length) ** 2 / inverse.shape[1]
            if blind > 0:
                steep = (steep * scale + metric * blind) / (scale + blind)
                scale += blind
        summary[e, SCALE] = scale if scale > floor else 0.0
        summary[e, TOP_ENERGY], summary[e, VARIANCE], stiffness[e] = shells[e, TOP], variance, steep


@kernel
def _assemble(
    start: int,
    starts: np.ndarray,
    neighbours: np.ndarray,
    mismatch: np.ndarray,
    shells: np.ndarray,
    summary: np.ndarray,
    bend: np.ndarray,
    codes: np.ndarray,
    faces: np.ndarray,
    order: int,
    dim: int,
    continuous: bool,
    out: np.ndarray,
) -> None:
    zero, cap = np.float32(0), np.float32(CAP)
    for row in range(len(out)):
        e = np.uint64(start + row)
        per_scale = np.float32(1) / summary[e, SCALE] if summary[e, SCALE] > 0 else zero
        for k in range(jumps.COVERAGE):
            out[row, JUMPS + k] = min(mismatch[e, k] * per_scale, cap)
        for k in range(SHELLS):
            out[row, ENERGIES + k] = min(shells[e, k] * per_scale, cap)
        first, last = starts[e], starts[start + row + 1]
        share = np.float32(1 / max(last - first, 1))
        for k in range(SUMMARY):
            high, total, low = zero, zero, np.float32(np.inf) if last > first else zero
            for entry in range(first, last):
                seen = summary[np.uint64(neighbours[np.uint64(entry)]), k]
                high, total, low = max(high, seen), total + seen, min(low, seen)
            for statistic, value in enumerate((high, total * share, low)):
                out[row, AROUND + 3 * k + statistic] = min(value * per_scale, cap)
        out[row, LARGEST_NEIGHBOUR] = mismatch[e, jumps.LARGEST_NEIGHBOUR]
        out[row, SMALLEST_NEIGHBOUR] = mismatch[e, jumps.SMALLEST_NEIGHBOUR]
        out[row, COVERAGE] = 0.1 + mismatch[e, jumps.COVERAGE]
        out[row, INTERIOR] = 0.1 + mismatch[e, jumps.FACES] / faces[codes[e]]
        out[row, BEND] = min(bend[e], 1.0)
        out[row, ORDER] = min(order, HIGHEST_ORDER) + 1
        out[row, FACES_PER_AXIS] = faces[codes[e]] / dim
        out[row, DIMENSION] = dim
        out[row, CONTINUITY] = 1 + continuous
        out[row, SIDED] = 0.01 + mismatch[e, jumps.SIDED]


@kernel
def take_logarithms(values: np.ndarray) -> None:
    """In place, and in a form that vectorises, as neither libm's nor onnxruntime's log does well.

    With x = m 2^e and m within a factor sqrt(2) of one, log x = e log 2 + 2 artanh((m-1) / (m+1)).
    """
    f = np.float32
    for k in range(len(values)):
        bits = f(values[k] + f(1e-7)).view(np.int32)
        e = np.int32(bits - 0x3F3504F3) >> 23  # the bits of sqrt(1/2)
        m = np.int32(bits - (e << 23)).view(np.float32)
        t = (m - f(1)) / (m + f(1))
        series = f(1) + t * t * (f(1 / 3) + t * t * (f(1 / 5) + t * t * f(1 / 7)))
        values[k] = f(np.int32(e)) * f(0.25 * np.log(2)) + f(0.5) * t * series
