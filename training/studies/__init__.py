"""Measurements of a `features` policy against the baselines."""
