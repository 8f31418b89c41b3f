"""`amr-policy demo`: one adaptive advection run each for ZZ and for a policy."""

import json
from pathlib import Path

import click

from amr_policy._cli._output import check_picture_path, status
from amr_policy._support.tables import markdown

BUDGET, MAX_DEPTH, CELLS = 800, 2, 16


@click.command("demo")
@click.option("--policy", default="default", show_default=True, help="A name or an .onnx file.")
@click.option(
    "--picture",
    type=click.Path(dir_okay=False, path_type=Path),
    default="demo.png",
    show_default=True,
    help="Where to draw the two meshes.",
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead of a table.")
def command(policy: str, picture: Path, as_json: bool) -> None:
    """Carry a thin ring across a periodic square, and compare the policy's mesh with ZZ's."""
    import numpy as np

    from amr_policy._sim.adaptive import carry, uniform
    from amr_policy._sim.controlled import controlled
    from amr_policy._sim.pulses import Pulse

    try:
        check_picture_path(picture)
        can_draw = True
    except ModuleNotFoundError:
        can_draw = False

    ring = Pulse(np.array([[0.8, 0.98]]), radius=0.1, width=0.027, velocity=np.array([0.8, 0.6]))
    limits = {"max_elements": BUDGET, "max_depth": MAX_DEPTH}
    methods = {
        "amr-policy": (controlled(policy, anticipate=True, **limits), CELLS),
        "ZZ": (controlled(None, anticipate=False, **limits), CELLS),
        "ZZ with our transport": (controlled(None, anticipate=True, **limits), CELLS),
        "Uniform, finest cells": (uniform, CELLS << MAX_DEPTH),
    }
    runs = {}
    for name, (method, cells) in methods.items():
        with status(f"Solving with {name} (the first run ever also compiles kernels)"):
            runs[name] = carry(ring, method, cells=cells)
    rows = [
        {
            "Mesh": name,
            "Elements": run.elements[-1],
            "Unknowns": run.field.Size(),
            "L2 error": run.error(),
        }
        for name, run in runs.items()
    ]
    if as_json:
        click.echo(json.dumps(rows, indent=2))
    else:
        click.echo("A ring crosses the periodic square: DG order 2, remeshed 4 times.\n")
        click.echo(markdown(rows) + "\n")
    if can_draw:
        from amr_policy._sim.picture import draw_meshes

        draw_meshes({name: runs[name] for name in ("ZZ", "amr-policy")}, ring, picture)
        click.echo(f"Both meshes are drawn in {picture}.", err=as_json)
    else:
        click.echo("For a picture of the meshes: pip install matplotlib", err=as_json)
