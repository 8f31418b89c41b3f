"""The classical indicators for an output. Each takes a solved problem, and rates its elements."""

import mfem.ser as mfem
import numpy as np

from amr_policy._programs.sim.fields import new_field
from amr_policy._programs.sim.zz import zz
from amr_policy.training.studies.outputs.solving import Solution, parts


def zz_product(solution: Solution) -> np.ndarray:
    """MFEM's Zienkiewicz-Zhu indicator of the field, times that of the adjoint."""
    return _zz(solution, solution.u) * _zz(solution, solution.z)


def _zz(solution: Solution, field: mfem.GridFunction) -> np.ndarray:
    if solution.problem.lame is None:
        return np.linalg.norm([zz(part) for part in parts(field)], axis=0)
    stress = new_field(solution.mesh, solution.order, "H1", 3)
    integrator = mfem.ElasticityIntegrator(*map(mfem.ConstantCoefficient, solution.problem.lame))
    estimator = mfem.ZienkiewiczZhuEstimator(integrator, field, stress.FESpace())
    return estimator.GetLocalErrors().GetDataArray().copy()


def weighted_residuals(solution: Solution) -> np.ndarray:
    """Each element's signed part of the residual of uₕ, tested with z⁺ - Iₕz⁺. For scalar fields.

    z⁺ is the adjoint at the next order, and Iₕ interpolates it in the field's space. A node inside
    an element gives that element's residual, and one on a face the jump of the flux, which the
    neighbours share; on a hanging face the large element has it all. The parts add up to the change
    in the output from raising the order.
    """
    higher = Solution(solution.problem, solution.order + 1, solution.mesh)
    higher.solve()
    system, free, space = higher.system, higher.free, higher.space
    interpolant = [_in_space(part, solution.space) for part in parts(higher.z)]
    weights = _values(parts(higher.z)) - _values([_in_space(part, space) for part in interpolant])
    u = _values([_in_space(part, space) for part in parts(solution.u)])
    residual = free.T @ (system.load - system.matrix @ u)
    own_nodes = higher.free_nodes

    dofs = np.array([space.GetElementDofs(e) for e in range(solution.mesh.GetNE())])
    by_node = np.zeros_like(weights)
    by_node[own_nodes] = residual * weights[own_nodes]
    return (by_node[dofs] / np.bincount(dofs.ravel())[dofs]).sum(axis=1)


def _in_space(field: mfem.GridFunction, space: mfem.FiniteElementSpace) -> mfem.GridFunction:
    result = mfem.GridFunction(space)
    result.ProjectGridFunction(field)
    result.SetTrueVector()
    result.SetFromTrueVector()
    return result


def _values(fields: list[mfem.GridFunction]) -> np.ndarray:
    return np.array([1, 1j][: len(fields)]) @ np.array([field.GetDataArray() for field in fields])


def dual_weighted_residual(solution: Solution) -> np.ndarray:
    return np.abs(weighted_residuals(solution))
