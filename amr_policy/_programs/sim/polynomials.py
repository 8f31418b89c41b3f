"""A nodal H1 or L2 field as one polynomial per element, to evaluate at many points at once."""

import itertools

import mfem.ser as mfem
import numpy as np

from amr_policy._programs.sim.tree import Leaves, Tree, element_dofs, rule_points


class Polynomials:
    """u = Σ_m c_m ξ^m in each element's reference coordinates ξ."""

    def __init__(
        self, field: mfem.GridFunction, tree: Tree, leaves: Leaves, components: slice = slice(None)
    ) -> None:
        space = field.FESpace()
        self.order = space.GetMaxElementOrder()
        nodes = rule_points(space.GetFE(0).GetNodes(), tree.dim)
        powers = list(itertools.product(range(self.order + 1), repeat=tree.dim))
        if len(nodes) < len(powers):  # a simplex
            powers = [power for power in powers if sum(power) <= self.order]
        self._powers = powers
        by_nodes = space.GetOrdering() == mfem.Ordering.byNODES
        values = field.GetDataArray().reshape(space.GetVDim(), -1, order="C" if by_nodes else "F")
        nodal = values[components][:, element_dofs(space).T]  # (component, node, element)
        self._coefficients = np.linalg.inv(self._monomials(nodes.T).T) @ nodal
        self._origin = tree.origin[leaves.node].T.copy()
        self._inverse = tree.inverse[leaves.node].transpose(1, 2, 0).copy()
        self._periodic = tree.periodic

    def at(self, elements: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The polynomial of elements[n] at points[:, q, n], also outside it: (component, q, n)."""
        offset = points - self._origin.take(elements, axis=1)[:, None]
        if self._periodic:
            offset -= np.rint(offset)
        reference = np.einsum("ijn,jqn->iqn", self._inverse.take(elements, axis=2), offset)
        coefficients = self._coefficients.take(elements, axis=2)
        return np.einsum("cmn,mqn->cqn", coefficients, self._monomials(reference))

    def _monomials(self, reference: np.ndarray) -> np.ndarray:
        """Each is an earlier one times a coordinate."""
        result = np.empty((len(self._powers), *reference.shape[1:]))
        result[0] = 1.0
        for index, power in enumerate(self._powers[1:], 1):
            axis = next(axis for axis, exponent in enumerate(power) if exponent)
            lower = (*power[:axis], power[axis] - 1, *power[axis + 1 :])
            np.multiply(result[self._powers.index(lower)], reference[axis], out=result[index])
        return result
