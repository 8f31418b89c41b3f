"""The Python side of amr_policy.hpp, which is in include/. It never imports mfem."""
