"""Choosing k splits so that the signed parts of an output's error cancel afterwards.

With the parts sᵢ eᵢ, where |sᵢ| ≤ 1, the error that is left by splitting a set of elements is

    E = Σ sᵢ eᵢ - Σ over the set of sᵢ gainᵢ.

The k largest gains do most for the bound Σ eᵢ. Ranking by gainᵢ (1 + λ·sᵢ) instead, with λ as the
Lagrange multiplier of E = 0, gives up a little of that. λ is limited, so every element's gain keeps
some weight, and little is lost if the signs are wrong.
"""

import numpy as np

from amr_policy._estimate.errors import rounded
from amr_policy._plan.marking import top_k
from amr_policy._support.team import Team
from amr_policy._tuning import CANCELLED, LEANING, LEANING_ROUNDS


def favour(error: np.ndarray, gain: np.ndarray, sign: np.ndarray, k: int, team: Team) -> np.ndarray:
    """A factor of at most 1 on each gain. λ is found by bisection, also if complex. Collective."""

    def total(values: np.ndarray) -> complex:
        own = values.sum()
        return complex(*team.sum(np.array([own.real, own.imag])))

    def leaning(values: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(values):
            return (values * multiplier.conjugate()).real
        return values * multiplier.real

    now, enough = total(sign * error), CANCELLED * total(error).real
    multiplier, step = 0j, LEANING / 2
    signed = sign * gain
    for _ in range(LEANING_ROUNDS):
        left = now - total(signed[top_k(gain + leaning(signed), k, team)])
        if abs(left) <= enough:
            break
        multiplier, step = multiplier + step * left / abs(left), step / 2
    return rounded((1 + leaning(sign)) / (1 + abs(multiplier)))
