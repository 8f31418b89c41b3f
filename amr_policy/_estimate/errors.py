"""Predicted errors: what each element has, and would have one level finer or coarser."""

from dataclasses import dataclass

import numpy as np

from amr_policy._estimate.features.observation import observe
from amr_policy._mesh.snapshot import Snapshot
from amr_policy._policy.network import Policy
from amr_policy._support.clock import Clock
from amr_policy._support.kernels import in_chunks

_BATCH = 1024  # elements per inference call: the network's activations stay in cache
_DECAY = 2.0**-14, 0.9  # the share of the error that one refinement leaves lies between these
_GROWTH = 1.1, 2.0**14  # and the factor by which one coarsening raises it between these


@dataclass(frozen=True)
class ErrorModel:
    """Squared errors per element, in multiples of `unit`.

    Beyond one level the error is taken to go on changing by the same factor per level.
    """

    error: np.ndarray
    gain: np.ndarray  # removed by refining the element
    loss: np.ndarray  # added on the element if it is merged with its siblings
    unit: float = 1.0

    @classmethod
    def from_indicator(cls, squared_error: np.ndarray, rate: float) -> "ErrorModel":
        """For an estimator whose squared error falls by 2^rate with each refinement."""
        error = np.asarray(squared_error, np.float64)
        return cls(error, error * (1 - 2.0**-rate), error * (2.0**rate - 1))

    @property
    def decay(self) -> np.ndarray:
        return np.clip(1 - self.gain / (self.error + 1e-300), *_DECAY)

    @property
    def growth(self) -> np.ndarray:
        return np.clip(1 + self.loss / (self.error + 1e-300), *_GROWTH)

    def columns(self) -> list[np.ndarray]:
        return [self.error, self.gain, self.loss]

    def resize(self, ratio: np.ndarray, dim: int) -> "ErrorModel":
        """In place, for elements `ratio` times as large as those that these values came from."""
        error, gain, loss = self.columns()
        at = np.flatnonzero(ratio < 0.999)
        old = ErrorModel(error[at], gain[at], loss[at])
        decay = old.decay
        error[at] *= ratio[at] * decay ** (-np.log2(ratio[at]) / dim)
        gain[at], loss[at] = error[at] * (1 - decay), error[at] * (1 / decay - 1)
        at = np.flatnonzero(ratio > 1.001)
        old = ErrorModel(error[at], gain[at], loss[at])
        error[at], gain[at] = ratio[at] * (old.error + old.loss), ratio[at] * old.loss
        loss[at] = error[at] * (old.growth - 1)
        return self


def rounded(values: np.ndarray) -> np.ndarray:
    """To 16 significant bits, so that scores which differ by rounding noise alone tie exactly."""
    bits = values.view(np.int64) + (1 << 35)
    bits &= -1 << 36
    return bits.view(np.float64)


def predict(
    policy: Policy, snapshot: Snapshot, order: int, norm: str, threads: int, clock: Clock
) -> ErrorModel:
    """Run a `features` policy. On several threads the clock books assembling as inference."""
    with clock.stage("observation"):
        observation = observe(snapshot, order, threads)
        scale, unit = observation.scale(norm)
    first = 3 * (norm == "h1")
    result = np.zeros((3, snapshot.mesh.count))

    def work(start: int, stop: int) -> None:
        with (clock if threads == 1 else Clock()).stage("observation"):
            features = observation.features(start, stop)
        rough = np.flatnonzero(scale[start:stop] > 0)  # the rest have no error, whatever the output
        if len(rough):
            outputs = policy.run(features if len(rough) == len(features) else features[rough])
            logarithms = np.clip(outputs.T[first : first + 3], -60, 60, order="C")
            at = start + rough if len(rough) < len(features) else slice(start, stop)
            result[:, at] = rounded(np.exp(logarithms) * scale[at])

    with clock.stage("inference"), snapshot.mesh.halo.team.together():
        in_chunks(work, snapshot.mesh.count, _BATCH, threads)
        if not np.isfinite(result.sum()):
            raise ValueError(
                f"policy {policy.name} gave NaN for a finite field: export it again, or use another"
            )
    return ErrorModel(result[0], result[1], result[2], unit)
