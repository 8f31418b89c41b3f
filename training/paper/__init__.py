"""The problems, networks, algorithms and experiments of Yang et al. (2023)."""
