"""How far a file's numbers are from the solver's, judged by the digits that they have."""

from dataclasses import dataclass

import numpy as np

_DEFAULT_DIGITS = 6  # of a C++ stream, and so of a data collection
_SAMPLE = 2000


@dataclass(frozen=True)
class Rounding:
    digits: int  # significant ones
    least: float = 0.0  # the step of a file with a fixed number of decimals

    def step(self, magnitude: np.ndarray) -> np.ndarray:
        """Between the neighbouring numbers that the file can hold, at this magnitude."""
        decade = np.floor(np.log10(np.maximum(magnitude, 1e-250)))
        return np.maximum(10 ** (decade + 1 - self.digits), self.least)


EXACT = Rounding(17)


def rounding_of(values: np.ndarray, least_digits: int = 4) -> Rounding:
    """Zeros at the end are not printed, so short numbers such as 0.5 and 1 may well be exact."""
    distinct = np.unique(np.abs(values[values != 0]))
    sample = distinct[:: -(len(distinct) // _SAMPLE + 1)].tolist()  # from the largest down
    mantissas = [f"{value:.14e}".partition("e")[0].replace(".", "").rstrip("0") for value in sample]
    digits = max(map(len, mantissas), default=0)
    halved = all(word.endswith("5") for word in mantissas if len(word) == digits)
    scant = digits < _DEFAULT_DIGITS and len(sample) < 30
    if digits < least_digits or digits > 12 or halved or scant:
        return EXACT
    coarsest = float(Rounding(digits).step(np.array(sample[0])))
    steps = np.array(sample) / coarsest
    fixed = np.abs(steps - steps.round()).max() < 1e-3
    return Rounding(digits, coarsest if fixed else 0.0)


def rounding_of_coordinates(values: np.ndarray) -> Rounding:
    """Those of a regular grid are short because they are exact."""
    return rounding_of(values, _DEFAULT_DIGITS)
