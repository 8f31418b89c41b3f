"""The baselines' best settings by (problem, remesh_cost). tune.py writes this file."""

from amr_policy.training.studies.loops.baselines import Buffer, Threshold

SETTINGS: dict[tuple[str, float], tuple[Buffer, Threshold]] = {
    ("3d", 40): (Buffer(interval=4, radius=2), Threshold(interval=4, threshold=0.000517)),
    ("burgers", 40): (Buffer(interval=8, radius=2), Threshold(interval=8, threshold=0.0027)),
    ("flame", 40): (Buffer(interval=8, radius=6), Threshold(interval=32, threshold=2.21e-06)),
    ("heat", 40): (Buffer(interval=16, radius=24), Threshold(interval=4, threshold=0.000347)),
    ("riemann", 40): (Buffer(interval=8, radius=6), Threshold(interval=4, threshold=0.00135)),
    ("shock-tube", 40): (Buffer(interval=32, radius=32), Threshold(interval=4, threshold=0.000274)),
    ("sound", 40): (Buffer(interval=8, radius=8), Threshold(interval=2, threshold=7.81e-05)),
    ("stream", 40): (Buffer(interval=8, radius=6), Threshold(interval=4, threshold=0.000381)),
    ("swirl", 40): (Buffer(interval=8, radius=6), Threshold(interval=4, threshold=0.000249)),
    ("triangles", 40): (Buffer(interval=8, radius=4), Threshold(interval=4, threshold=0.000368)),
}
