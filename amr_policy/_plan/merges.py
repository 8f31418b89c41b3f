"""Rows of the table for merges, over several levels."""

import numpy as np

from amr_policy._estimate.errors import ErrorModel
from amr_policy._plan.moves import LATER, MERGE, Moves
from amr_policy._tuning import LEVELS


def merges(first: np.ndarray, size: np.ndarray, model: ErrorModel, levels: np.ndarray) -> Moves:
    """For families: the `first` element, `size`, summed errors and spare `levels` of each.

    Beyond the first level a family counts as its share of a merge that its cousins may refuse. That
    errs towards merging too little, which the next pass corrects and which loses nothing.
    """
    rows = np.clip(levels, 1, LEVELS).astype(np.int64)
    family = np.repeat(np.arange(len(rows)), rows)
    level = np.arange(len(family)) - (np.cumsum(rows) - rows)[family]
    growth = model.growth
    rise = growth * (model.later_growth - 1) / (growth - 1)  # of the loss, with each level
    gain = -model.loss[family] * rise[family] ** level
    cost = (1.0 - size[family]) / size[family].astype(float) ** level
    kind = np.where(level == 0, MERGE, LATER).astype(np.int8)
    return Moves(first[family], kind, level == 0, gain, cost, gain / cost)
