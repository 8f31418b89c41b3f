"""The baselines at their best settings, at a problem's cost."""

from functools import cache

from amr_policy.training.studies.loops.baselines import Buffer, Threshold
from amr_policy.training.studies.loops.case import Case
from amr_policy.training.studies.loops.equal_cost import AtCost, at_cost
from amr_policy.training.studies.loops.search import search
from amr_policy.training.studies.loops.tuned import SETTINGS


@cache
def best_settings(name: str, remesh_cost: float) -> dict[str, Buffer | Threshold]:
    """By method. For a remesh cost that tuned.py lacks, they are searched for now."""
    buffer, threshold = SETTINGS.get((name, remesh_cost)) or search(name, remesh_cost)
    return {"Buffered": buffer, "Thresholds": threshold}


def classical(case: Case, remesh_cost: float) -> dict[str, AtCost]:
    return {
        method: at_cost(setting.dial(case, remesh_cost), case.problem.cost, remesh_cost)
        for method, setting in best_settings(case.name, remesh_cost).items()
    }


def best_classical(case: Case, remesh_cost: float) -> float:
    """The lower of the baselines' errors on this draw."""
    return min(result.error for result in classical(case, remesh_cost).values())
