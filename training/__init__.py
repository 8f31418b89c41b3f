"""Training and evaluation. Needs the extra `[train]`."""

from amr_policy.training.problem import Problem

__all__ = ["Problem"]
