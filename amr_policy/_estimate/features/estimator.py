"""Predicted errors from a network on the `features` observation."""

from collections.abc import Callable

import numpy as np

from amr_policy._estimate.errors import ErrorModel, rounded
from amr_policy._estimate.features.observation import observe
from amr_policy._estimate.protocol import Request
from amr_policy._mesh.snapshot import Snapshot
from amr_policy._support.clock import Clock
from amr_policy._support.kernels import in_chunks

_BATCH = 1024  # elements per inference call: the network's activations stay in cache


class FeatureEstimator:
    """An `Estimator`. `network` maps float32 (elements, COUNT) to (elements, OUTPUTS)."""

    ranks_only = False

    def __init__(self, network: Callable[[np.ndarray], np.ndarray], name: str) -> None:
        self._network, self.name = network, name

    def estimate(self, snapshot: Snapshot, request: Request) -> ErrorModel:
        """On several threads the clock books assembling the features as inference."""
        mesh, threads, clock = snapshot.mesh, request.threads, request.clock
        with clock.stage("observation"):
            observation = observe(mesh, snapshot.field, threads, request.noise)
            scale, unit = observation.scale(request.norm)
        first = 3 * (request.norm == "h1")
        result = np.zeros((3, mesh.count))

        def work(start: int, stop: int) -> None:
            with (clock if threads == 1 else Clock()).stage("observation"):
                features = observation.features(start, stop)
            rough = np.flatnonzero(scale[start:stop] > 0)  # the rest have no error at all
            if len(rough):
                every = len(rough) == len(features)
                outputs = self._network(features if every else features[rough])
                logarithms = np.clip(outputs.T[first : first + 3], -60, 60, order="C")
                at = slice(start, stop) if every else start + rough
                result[:, at] = rounded(np.exp(logarithms) * scale[at])

        with clock.stage("inference"), mesh.halo.team.together():
            in_chunks(work, mesh.count, _BATCH, threads)
            if not np.isfinite(result.sum()):
                raise ValueError(
                    f"policy {self.name} gave NaN for a finite field: export it again, or use "
                    "another"
                )
        return ErrorModel(result[0], result[1], result[2], unit)
