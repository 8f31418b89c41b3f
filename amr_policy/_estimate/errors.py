"""Predicted errors: what each element has, and would have one level finer or coarser."""

from dataclasses import dataclass

import numpy as np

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

    def taken(self, elements: np.ndarray) -> "ErrorModel":
        return ErrorModel(self.error[elements], self.gain[elements], self.loss[elements], self.unit)

    def resize(self, ratio: np.ndarray, dim: int) -> "ErrorModel":
        """In place, for elements `ratio` times as large as those that these values came from."""
        error, gain, loss = self.columns()
        at = np.flatnonzero(ratio < 0.999)
        old = self.taken(at)
        decay = old.decay
        error[at] *= ratio[at] * decay ** (-np.log2(ratio[at]) / dim)
        gain[at], loss[at] = error[at] * (1 - decay), error[at] * (1 / decay - 1)
        at = np.flatnonzero(ratio > 1.001)
        old = self.taken(at)
        error[at], gain[at] = ratio[at] * (old.error + old.loss), ratio[at] * old.loss
        loss[at] = error[at] * (old.growth - 1)
        return self


def rounded(values: np.ndarray) -> np.ndarray:
    """To 16 significant bits, so that scores which differ by rounding noise alone tie exactly."""
    bits = values.view(np.int64) + (1 << 35)
    bits &= -1 << 36
    return bits.view(np.float64)
