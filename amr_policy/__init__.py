"""A learned adaptive mesh refinement controller for PyMFEM."""

import os

# onnxruntime reads this when it is first imported. Otherwise it writes a device identifier and
# starts an uploader.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

from amr_policy._controller import RefinementController  # noqa: E402
from amr_policy._core.result import AdaptResult  # noqa: E402
from amr_policy._version import __version__  # noqa: E402

__all__ = ["AdaptResult", "RefinementController", "__version__"]
