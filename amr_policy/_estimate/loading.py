"""The estimator for the controller's `policy` argument."""

from functools import partial
from typing import Any

from amr_policy._estimate.features.estimator import FeatureEstimator
from amr_policy._estimate.protocol import Estimator
from amr_policy._estimate.window.estimator import WindowEstimator
from amr_policy._policy.network import load_policy


def load_estimator(policy: Any, threads: int) -> tuple[Estimator, str]:
    """And what identifies it among ranks. Baselines and training give an estimator itself."""
    if isinstance(policy, Estimator):
        return policy, policy.name
    loaded = load_policy(policy, threads)
    identity = f"a file with checksum {loaded.digest:08x}"
    if loaded.kind != "features":
        return WindowEstimator(loaded), identity
    names = "axis_outputs", "corrections", "order_outputs"
    heads = [partial(loaded.run_head, name) for name in names if name in loaded.row_shapes]
    (outputs,) = loaded.row_shapes["outputs"]
    return FeatureEstimator(loaded.for_kind, loaded.name, outputs, *heads), identity
