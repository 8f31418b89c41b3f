"""Whole time loops with nothing to tune, against tuned classical schemes at equal total cost."""

from amr_policy.training.studies.loops.case import Case
from amr_policy.training.studies.loops.comparison import EPISODES, compare, study
from amr_policy.training.studies.loops.equal_cost import scheme_at_cost
from amr_policy.training.studies.loops.problems import PROBLEMS
from amr_policy.training.studies.loops.rivals import best_classical, classical

__all__ = [
    "EPISODES",
    "PROBLEMS",
    "Case",
    "best_classical",
    "classical",
    "compare",
    "scheme_at_cost",
    "study",
]
