"""Checkpoint to one verified ONNX file."""

from amr_policy.export._export import export_policy

__all__ = ["export_policy"]
