"""MFEM's ThresholdRefiner with its ThresholdDerefiner, and a sweep over their threshold."""

from collections.abc import Callable, Sequence

import mfem.ser as mfem
import numpy as np

from amr_policy._programs.sim.adaptive import Adapt, Method
from amr_policy._programs.sim.fields import follow_mesh
from amr_policy._programs.sim.meshes import depths, sizes
from amr_policy._programs.sim.zz import ZZ

HYSTERESES = (0.1, 0.5)


def thresholds(
    threshold: float,
    hysteresis: float,
    max_depth: int,
    update: Callable[[mfem.GridFunction], None] = follow_mesh,
) -> Method:
    """Refine where ZZ·h > threshold; merge siblings whose sum is under hysteresis · threshold.

    The refiner has no depth limit and no weight h, so both are applied to the estimator's vector.
    `update` carries the field, and whatever belongs with it, over to the changed mesh.
    """

    def method(field: mfem.GridFunction) -> Adapt:
        zz = ZZ(field)
        refiner = mfem.ThresholdRefiner(zz.estimator)
        refiner.SetTotalErrorFraction(0.0)
        refiner.SetLocalErrorGoal(threshold)
        derefiner = mfem.ThresholdDerefiner(zz.estimator)
        derefiner.SetThreshold(hysteresis * threshold)

        def apply(operator: mfem.MeshOperator) -> bool:
            before = zz.mesh.GetSequence()
            indicator = zz.estimate()
            indicator *= sizes(zz.mesh)
            if operator is refiner:
                indicator[depths(zz.mesh) >= max_depth] = 0.0
            operator.Apply(zz.mesh)
            if zz.mesh.GetSequence() == before:
                return False
            update(field)
            return True

        def adapt(velocity: np.ndarray, horizon: float) -> bool:
            before = zz.mesh.GetSequence()
            for operator in (derefiner, refiner):
                while apply(operator):
                    pass
            return zz.mesh.GetSequence() != before

        return adapt

    return method


def errors_at(
    elements: Sequence[float], run: Callable[[float], tuple[float, float]], first: float
) -> np.ndarray:
    """The error at each element count, interpolated in log-log between runs that enclose it.

    `run(threshold)` gives (mean elements, error). Thresholds step from `first` by factors of 3.
    """
    points = [run(first)]
    for factor, enclosed in (
        (3.0, lambda: min(points)[0] <= min(elements)),
        (1 / 3, lambda: max(points)[0] >= max(elements)),
    ):
        threshold = first
        while not enclosed():
            threshold *= factor
            if not 1e-12 < threshold / first < 1e12:
                raise ValueError(f"no thresholds give {list(elements)} elements on this mesh")
            points.append(run(threshold))
    counts, errors = np.log(sorted(points)).T
    return np.exp(np.interp(np.log(elements), counts, errors))
