"""The host for PyMFEM objects."""
