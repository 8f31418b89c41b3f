"""Mass of L2 fields through a coarsening.

MFEM restricts by an L2 projection in reference coordinates, which conserves mass only where the
Jacobian is constant, and on wedges by interpolation, which never does. There the mean of each
merged element is put right afterwards.
"""

from typing import Any

import numpy as np

from amr_policy._hosts.pymfem import bindings as bind
from amr_policy._mesh.frames import AFFINE
from amr_policy._mesh.reference import PRISM
from amr_policy._mesh.snapshot import MeshSnapshot


def loses_mass(mesh: MeshSnapshot) -> bool:
    return bool((mesh.frames.bend[: mesh.count] > AFFINE).any() or (mesh.codes == PRISM).any())


def has_mass(field: Any) -> bool:
    name = field.FESpace().FEColl().Name()
    return name.startswith("L2") and not name.startswith("L2Int")


def integrals(field: Any) -> list[np.ndarray]:
    """Per element: its volume, then the integral of each component."""
    space, mfem = field.FESpace(), bind.library(field)
    mesh = space.GetMesh()
    if mesh.GetNE() == 0:
        return [np.empty(0)] * (1 + space.GetVDim())
    nodes = mesh.GetNodes()
    jacobian_order = mesh.Dimension() * (
        1 if nodes is None else nodes.FESpace().GetMaxElementOrder()
    )
    scalar = mfem.FiniteElementSpace(mesh, space.FEColl())
    one = mfem.ConstantCoefficient(1.0)
    weights = mfem.LinearForm(scalar)
    weights.AddDomainIntegrator(mfem.DomainLFIntegrator(one, 1, jacobian_order + 1))
    weights.Assemble()
    unit = mfem.GridFunction(scalar)
    unit.ProjectCoefficient(one)
    starts = bind.table_view(scalar.GetElementToDofTable())[0][:-1]
    columns = [bind.real_view(unit), *bind.component_view(field).T]
    return [np.add.reduceat(column * bind.real_view(weights), starts) for column in columns]


def restore_means(
    field: Any, before: list[np.ndarray], merged: np.ndarray, mesh: MeshSnapshot
) -> None:
    """`before` is the `integrals` of the finer mesh, averaged over each element's children."""
    after = integrals(field)
    deficit = np.stack(before[1:], axis=1) / before[0][:, None]
    deficit -= np.stack(after[1:], axis=1) / after[0][:, None]
    function = mesh.read(field)
    for block in function.blocks:
        chosen = merged[block.elements]
        correction = deficit[block.elements[chosen], None, :] * block.basis.unity[:, None]
        function.values[block.dofs[chosen]] += correction
