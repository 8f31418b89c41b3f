"""The baselines' best settings by (problem, remesh_cost). tune.py writes this file."""

from amr_policy.training.studies.loops.baselines import Buffer, Threshold

SETTINGS: dict[tuple[str, float], tuple[Buffer, Threshold]] = {
    ("3d", 40): (Buffer(interval=4, radius=2), Threshold(interval=4, threshold=0.000517)),
    ("burgers", 5): (Buffer(interval=4, radius=1), Threshold(interval=2, threshold=0.00155)),
    ("burgers", 40): (Buffer(interval=8, radius=2), Threshold(interval=8, threshold=0.0027)),
    ("burgers", 200): (Buffer(interval=32, radius=12), Threshold(interval=16, threshold=0.00504)),
    ("flame", 40): (Buffer(interval=8, radius=6), Threshold(interval=32, threshold=2.21e-06)),
    ("heat", 40): (Buffer(interval=16, radius=24), Threshold(interval=4, threshold=0.000347)),
    ("phase-field", 40): (
        Buffer(interval=32, radius=16),
        Threshold(interval=32, threshold=2.25e-11),
    ),
    ("riemann", 40): (Buffer(interval=8, radius=6), Threshold(interval=4, threshold=0.00135)),
    ("shock-tube", 5): (Buffer(interval=4, radius=1), Threshold(interval=2, threshold=9.58e-05)),
    ("shock-tube", 40): (Buffer(interval=32, radius=32), Threshold(interval=4, threshold=0.000274)),
    ("shock-tube", 200): (
        Buffer(interval=32, radius=32),
        Threshold(interval=8, threshold=0.000652),
    ),
    ("sound", 5): (Buffer(interval=2, radius=3), Threshold(interval=2, threshold=7.76e-06)),
    ("sound", 40): (Buffer(interval=8, radius=8), Threshold(interval=2, threshold=7.81e-05)),
    ("sound", 200): (Buffer(interval=32, radius=32), Threshold(interval=8, threshold=0.000227)),
    ("stream", 5): (Buffer(interval=4, radius=2), Threshold(interval=4, threshold=9.4e-06)),
    ("stream", 40): (Buffer(interval=8, radius=6), Threshold(interval=4, threshold=0.000381)),
    ("stream", 200): (Buffer(interval=16, radius=16), Threshold(interval=16, threshold=0.000732)),
    ("swirl", 5): (Buffer(interval=4, radius=2), Threshold(interval=4, threshold=4.81e-05)),
    ("swirl", 40): (Buffer(interval=8, radius=6), Threshold(interval=4, threshold=0.000249)),
    ("swirl", 200): (Buffer(interval=16, radius=12), Threshold(interval=16, threshold=0.000485)),
    ("triangles", 40): (Buffer(interval=8, radius=4), Threshold(interval=4, threshold=0.000368)),
}
