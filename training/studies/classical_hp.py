"""Classical hp-refinement, as a rival that knows the equation.

It marks by the residual estimator of Melenk and Wohlmuth, with Dörfler's rule. A marked element
gets a higher order if its Legendre coefficients decay fast enough, and is split otherwise.
Neighbours' orders are kept within one of each other.
"""

from dataclasses import dataclass

import mfem.ser as mfem
import numpy as np

from amr_policy._workshop import (
    BOXES,
    MeshField,
    levelled,
    measure_jumps,
    set_orders,
    snapshot_by_order,
    spectral,
)
from amr_policy.training.orders.galerkin import moduli, points, tables
from amr_policy.training.orders.problems import Problem

_STEP = 1e-4  # of the central differences, in sizes of the element


@dataclass(frozen=True)
class Classical:
    start: int = 3  # the order of the first mesh
    bulk: float = 0.5  # the share of the squared estimate that is marked
    decay: float = 1.0  # coefficients of degree k must fall faster than exp(-decay k)
    shells: int = 8  # the decay is fitted to so many of the highest degrees
    # If given, an axis is left whole if its highest degree has less than this share of the energy
    # of the roughest axis.
    axis_share: float | None = None
    max_order: int = 8

    def refine(self, problem: Problem, u: mfem.GridFunction) -> None:
        """The values of `u` are lost."""
        snapshot, space = snapshot_by_order(u), u.FESpace()
        mesh, orders = space.GetMesh(), np.array(snapshot.field.orders)
        estimate = residuals(problem, snapshot)
        ranked = np.argsort(-estimate)
        marked = ranked[
            : np.searchsorted(np.cumsum(estimate[ranked]), self.bulk * estimate.sum()) + 1
        ]
        rates, axes = self._smoothness(snapshot)
        raised = (rates[marked] > self.decay) & (orders[marked] < self.max_order)
        orders[marked[raised]] += 1
        links = snapshot.mesh.adjacency
        owners = np.repeat(np.arange(len(orders)), np.diff(links.starts))
        set_orders(space, levelled(orders, np.array([owners, links.neighbours])))
        space.Update(False)
        splits = mfem.RefinementArray()
        for element in np.sort(marked[~raised]).tolist():
            splits.Append(mfem.Refinement(element, int(axes[element])))
        if splits.Size():
            mesh.GeneralRefinement(splits, 1, 0)
            space.Update(False)
        u.Update()
        u.Assign(0.0)

    def _smoothness(self, snapshot: MeshField) -> tuple[np.ndarray, np.ndarray]:
        """Each element's rate of decay, and the type of mfem::Refinement for it."""
        rates, axes = np.empty(snapshot.mesh.count), np.full(snapshot.mesh.count, 7)
        for block in snapshot.field.blocks:
            shape, order = block.basis.shape, block.basis.order
            energy = np.square(block.basis.modes @ snapshot.field.values[block.dofs]).sum(axis=2)
            powers, k = spectral.degrees(shape, order), np.arange(1, order + 1)[-self.shells :]
            sizes = np.log(energy @ (spectral.order_of(shape, powers)[:, None] == k) + 1e-300) / 2
            rates[block.elements] = -sizes @ (k - k.mean()) / np.square(k - k.mean()).sum()
            if self.axis_share is not None and shape.code in BOXES:
                highest = energy @ (powers == order)
                cut = highest >= self.axis_share * highest.max(axis=1, keepdims=True)
                axes[block.elements] = np.where(cut.all(axis=1), 7, cut @ 2 ** np.arange(shape.dim))
        return rates, axes


def residuals(problem: Problem, snapshot: MeshField) -> np.ndarray:
    """h²/p² ‖f + div σ(uₕ)‖² + h/2p ‖[∂uₕ/∂n]‖² of each element, with h its least thickness."""
    mesh, field, law = snapshot.mesh, snapshot.field, moduli(problem)
    jumps = measure_jumps(mesh, field, mesh.frames.inverse @ mesh.frames.inverse.swapaxes(1, 2))
    result = np.empty(mesh.count)
    for block in field.blocks:
        elements, shape, order = block.elements, block.basis.shape, block.basis.order
        (z, weights), inverse = spectral.rule(shape, order + 2), mesh.frames.inverse[elements]
        exact = [
            problem.solution(points(snapshot, elements, z + step))[1]
            - problem.solution(points(snapshot, elements, z - step))[1]
            for step in _STEP * np.eye(mesh.dim)
        ]
        second = np.reshape(exact, (mesh.dim, len(elements), len(z), -1, mesh.dim)) / (2 * _STEP)
        slopes = tables(block.basis, order + 2)[1]
        first = np.tensordot(field.values[block.dofs], slopes, (1, 2))
        coefficients = first @ spectral.analysis(shape, order, order + 2).T
        own = np.tensordot(coefficients @ block.basis.synthesis.T, slopes, (3, 2))  # type: ignore[attr-defined]
        second -= np.einsum("ejbaq,ebt->aeqjt", own, inverse)
        residual = np.einsum("aeqjt,eaijt->eqi", second, np.einsum("eas,isjt->eaijt", inverse, law))
        width = jumps.thickness[elements, : len(shape.faces)].min(axis=1)
        inside = (
            np.square(residual).sum(axis=2) @ weights * (width / order / np.abs(law).max()) ** 2
        )
        result[elements] = inside + jumps.slope[elements].sum(axis=1) / (2 * order)
    return result * mesh.volume
