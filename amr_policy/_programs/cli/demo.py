"""`amr-policy demo`: `fit` and `step` against the best classical scheme, at equal total cost."""

import json
from pathlib import Path

import click

from amr_policy._policy.network import load_policy
from amr_policy._programs.cli._output import check_picture_path
from amr_policy._programs.cli._progress import progress
from amr_policy._programs.tables import markdown

OURS, BASELINE, UNIFORM = "amr-policy", "Buffered indicator, tuned", "Uniform, finest cells"


@click.command("demo")
@click.option("--policy", default="default", show_default=True, help="A name or an .onnx file.")
@click.option(
    "--picture",
    type=click.Path(dir_okay=False, path_type=Path),
    default="demo.png",
    show_default=True,
    help="Where to draw the two meshes.",
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with two more rows for ZZ.")
def command(policy: str, picture: Path, as_json: bool) -> None:
    """Carry a thin ring across a square, on the policy's meshes and on a tuned indicator's."""
    try:
        check_picture_path(picture)
        can_draw = True
    except ModuleNotFoundError:
        can_draw = False
    load_policy(policy)  # so that a bad file is all that is reported

    with progress("Loading MFEM. The first run ever also compiles kernels: allow a minute.") as say:
        from amr_policy._programs.sim import showcase

        say(f"Solving with {OURS}: fit and step, given a budget only")
        runs = {OURS: showcase.stepped(policy)}
        if as_json:
            say("Solving with ZZ, alone and inside fit and step")
            runs |= {"ZZ": showcase.plain_zz(), "ZZ with our transport": showcase.stepped(None)}
        say("Solving on the uniform mesh of the finest cells")
        runs[UNIFORM] = showcase.uniform()
        say("Solving with a buffered jump indicator at its tuned interval and radius")
        runs[BASELINE] = showcase.buffered(runs[OURS].cost(showcase.REMESH_COST))
        if can_draw:
            say("Drawing")
            from amr_policy._programs.sim.picture import draw_meshes

            draw_meshes({name: runs[name] for name in (BASELINE, OURS)}, picture)

    rows = {
        name: {
            "Mesh": name,
            "Elements": run.elements[-1],
            "Unknowns": run.field.Size(),
            "Remeshes": len(run.remeshes),
            "Total cost": round(run.cost(showcase.REMESH_COST)),
            "L2 error": run.error,
        }
        for name, run in runs.items()
    }
    if as_json:
        click.echo(json.dumps(list(rows.values()), indent=2))
    else:
        click.echo(f"\nA ring crosses the periodic square: DG order 2, {showcase.STEPS} steps.")
        click.echo(
            f"Total cost: elements per step, with {showcase.REMESH_COST} steps per remesh.\n"
        )
        click.echo(markdown([rows[name] for name in (OURS, BASELINE, UNIFORM)]) + "\n")
    if can_draw:
        click.echo(f"Both meshes are drawn in {picture}.", err=as_json)
    else:
        click.echo("For a picture of the meshes: pip install matplotlib", err=as_json)
