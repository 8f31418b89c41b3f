"""Random streams that depend on their purpose and position alone, so resuming needs no state."""

from enum import IntEnum

import numpy as np


class Purpose(IntEnum):
    TRAINING = 1
    VALIDATION = 2
    TEST = 3
    SEARCH = 4
    WEIGHTS = 5


def stream(purpose: Purpose, seed: int, index: int = 0) -> np.random.Generator:
    if seed < 0:
        raise ValueError(f"the seed must be zero or more, got {seed}")
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(purpose), index)))
