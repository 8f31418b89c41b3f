"""A learned adaptive mesh refinement controller for PyMFEM."""

from amr_policy._controller import AdaptResult, RefinementController
from amr_policy._version import __version__

__all__ = ["AdaptResult", "RefinementController", "__version__"]
