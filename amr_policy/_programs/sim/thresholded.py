"""MFEM's ThresholdRefiner with its ThresholdDerefiner, as a scheme for a time loop."""

import sys

import mfem.ser as mfem
import numpy as np

from amr_policy._programs.sim.fields import follow_mesh, new_field
from amr_policy._programs.sim.jumps import Squared, squared_jumps
from amr_policy._programs.sim.scheme import FixedInterval


class Thresholded(FixedInterval):
    """Merge siblings with Σ η < hysteresis · threshold, then refine where η > threshold.

    η is by default the jump indicator: unlike MFEM's ZZ and Kelly estimators, it takes a DG system.
    The operators get it as the L1 norm of a piecewise constant field. The refiner has no depth
    limit and may overshoot a budget, so η is hidden from it where a split would break either.

    Each operator is applied up to `max_depth` times or, if `exhaustive`, until the mesh stays.
    """

    def __init__(
        self,
        field: mfem.GridFunction,
        *,
        max_depth: int,
        interval: float,
        threshold: float,
        max_elements: int = sys.maxsize,
        hysteresis: float = 0.25,
        indicator: Squared = squared_jumps,
        exhaustive: bool = False,
    ) -> None:
        super().__init__(field, max_elements, max_depth, interval)
        self._squared, self._passes = indicator, sys.maxsize if exhaustive else max_depth
        self._density, self._zero = new_field(self.mesh, 0), mfem.ConstantCoefficient(0.0)
        self._estimator = mfem.LpErrorEstimator(1, self._zero, self._density)
        self._refiner = mfem.ThresholdRefiner(self._estimator)
        self._refiner.SetTotalErrorFraction(0.0)
        self._refiner.SetLocalErrorGoal(threshold)
        self._derefiner = mfem.ThresholdDerefiner(self._estimator)
        self._derefiner.SetThreshold(hysteresis * threshold)

    def remesh(self) -> None:
        self._estimate()
        for operator in (self._derefiner, self._refiner):
            for _ in range(self._passes):
                if not self._apply(operator):
                    break

    def _estimate(self) -> None:
        self._leaves = self.tree.read(self.mesh)
        self._indicator = np.sqrt(self._squared(self.field, self.tree, self._leaves))

    def _apply(self, operator: mfem.MeshOperator) -> bool:
        indicator = self._indicator.copy()
        if operator is self._refiner:
            indicator[self._leaves.depth >= self.tree.max_depth] = 0.0
            affordable = (self.max_elements - len(indicator)) // (2**self.tree.dim - 1)
            indicator[np.argsort(-indicator)[max(affordable, 0) :]] = 0.0
        self._density.GetDataArray()[:] = indicator / self.tree.volume[self._leaves.node]
        self._estimator.Reset()
        before = self.mesh.GetSequence()
        operator.Apply(self.mesh)
        if self.mesh.GetSequence() == before:
            return False
        follow_mesh(self.field)
        self._density.FESpace().Update(False)
        self._density.Update()
        self._estimate()
        return True
