"""The host for MFEM. It speaks MFEM's method names, to PyMFEM or to the C++ header's bindings."""
