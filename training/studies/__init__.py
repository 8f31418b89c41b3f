"""Measurements of a `features` policy against the baselines.

Each study is a module with `EPISODES`, its default count, and
`study(policy, episodes, seed) -> Report`. Every method in a study sees the same episodes.
`policy` is a shipped name, a file or an `Estimator`.
"""
