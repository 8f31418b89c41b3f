"""The threshold baseline of the studies of `adapt`, swept to given element counts."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from amr_policy._programs.sim.stepping import Journey
from amr_policy._programs.sim.thresholded import Thresholded
from amr_policy._programs.sim.zz import squared_zz_h

HYSTERESES = (0.1, 0.5)


def threshold_errors(
    elements: Sequence[float], solve: Callable[..., Journey], first: float, **settings: float
) -> np.ndarray:
    """With thresholds on ZZ·h. `solve` runs a scheme, and `settings` are those of `Thresholded`."""

    def run(threshold: float) -> tuple[float, float]:
        scheme = partial(Thresholded, indicator=squared_zz_h, exhaustive=True, threshold=threshold)
        journey = solve(partial(scheme, **settings))
        return float(np.mean(journey.elements)), journey.error

    return errors_at(elements, run, first)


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
