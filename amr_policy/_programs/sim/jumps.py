"""The classical jump indicator of the L2 error, for H1 and DG fields with any components."""

from collections.abc import Callable

import mfem.ser as mfem
import numpy as np

from amr_policy._programs.sim.polynomials import Polynomials
from amr_policy._programs.sim.tree import Leaves, Tree

REACH = 0.15

# What a baseline steers by: each element's squared indicator, as `squared_jumps` gives it.
Squared = Callable[[mfem.GridFunction, Tree, Leaves], np.ndarray]


def squared_jumps(field: mfem.GridFunction, tree: Tree, leaves: Leaves) -> np.ndarray:
    """η_e² = h_e ∫_∂e s_e² (|[u]|² + |REACH · h [∂u/∂n]|²), h the smaller size at the face.

    The bracket is the mean squared difference of the two polynomials at REACH · h to either side
    of the face, taken once per finest cell along it. The coarser element is the likelier cause of
    a jump, so e's share of it is s_e = h_e^(p+1) / (h_e^(p+1) + h_neighbour^(p+1)).
    """
    owners = leaves.owner[tree.pairs]
    apart = np.flatnonzero(owners[0] != owners[1])
    owners, cells = owners.take(apart, axis=1), tree.pairs.take(apart, axis=1)
    start, end = (tree.centres.take(side, axis=0).T for side in cells)
    across = end - start
    across -= np.rint(across)  # through a periodic seam
    size = tree.size[leaves.node][owners]
    reach = across * (REACH * size.min(axis=0) / np.sqrt((across**2).sum(axis=0)))
    middle = start + across / 2
    points = np.stack([middle - reach, middle + reach], axis=1)
    polynomials = Polynomials(field, tree, leaves)
    difference = polynomials.at(owners[0], points) - polynomials.at(owners[1], points)
    area = tree.size[tree.finest[cells[0]]] ** (tree.dim - 1)
    integral = area * np.einsum("cqn,cqn->n", difference, difference) / 2
    share = size ** (polynomials.order + 1)
    share /= share.sum(axis=0)
    return np.bincount(owners.ravel(), (size * share**2 * integral).ravel(), len(leaves.depth))
