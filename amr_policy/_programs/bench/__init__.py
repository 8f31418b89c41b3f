"""Latency and memory of the controller, beside MFEM's own ZZ estimator."""
