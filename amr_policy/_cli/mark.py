"""`amr-policy mark`."""

import importlib.util
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

_PATH = click.Path(path_type=Path)


def _list_of(kind: type) -> Callable[..., list[Any] | None]:
    def parse(context: click.Context, option: click.Parameter, text: str | None) -> Any:
        try:
            return text and [kind(word) for word in text.replace(",", " ").split()] or None
        except ValueError:
            raise click.BadParameter(f"{text!r} is not a list of numbers such as 1,0") from None

    return parse


@click.command("mark")
@click.argument("mesh", type=_PATH)
@click.argument("field", required=False)
@click.option("--policy", default="default", show_default=True, help="A shipped name or a file.")
@click.option("-k", "--k", type=click.IntRange(min=0), help="How many elements to mark.")
@click.option(
    "--fraction",
    type=click.FloatRange(0, 1, min_open=True),
    help="The share of elements to mark, rounded up.  [default: 0.1]",
)
@click.option("--max-depth", type=click.IntRange(min=0), help="Mark no element this deep.")
@click.option("--norm", type=click.Choice(["l2", "h1"]), default="l2", help="The error to reduce.")
@click.option("--components", callback=_list_of(int), help="Parts of a vector field, such as 0,2.")
@click.option("--velocity", callback=_list_of(float), help="A constant velocity, such as 1,0.5.")
@click.option("--horizon", type=float, help="How far ahead to look; goes with --velocity.")
@click.option("--domain", type=click.IntRange(min=0), help="One rank's part of a data collection.")
@click.option("--threads", type=click.IntRange(min=1), default=1, show_default=True)
@click.option("--json", "as_json", is_flag=True, help="Give the marks and all scores as JSON.")
@click.option("-o", "--output", type=_PATH, help="Write the marks here; as JSON if it is a .json.")
@click.option("--glvis", type=_PATH, help="Write the scores as a grid function.")
@click.option("--paraview", type=_PATH, help="Write field, scores and marks as one .vtu file.")
@click.option("--png", type=_PATH, help="Draw the field, scores and marks of a 2D mesh.")
def command(
    mesh: Path,
    field: str | None,
    k: int | None,
    fraction: float | None,
    velocity: list[float] | None,
    horizon: float | None,
    domain: int | None,
    as_json: bool,
    output: Path | None,
    glvis: Path | None,
    paraview: Path | None,
    png: Path | None,
    **controller: Any,
) -> None:
    """Score and mark the elements of a saved mesh and field.

    MESH and FIELD are files from Mesh::Print and GridFunction::Save, gzipped or not. Or MESH is the
    .mfem_root file of a VisIt data collection, and FIELD the name of one of its fields.

    Prints a line for each marked element, best first: its index, from 0, and its score.
    """
    from amr_policy._files.isolation import isolated
    from amr_policy._files.marking import Job
    from amr_policy._support.atomic import write_atomically

    if k is not None and fraction is not None:
        raise click.UsageError("give -k or --fraction, not both")
    if (velocity is None) != (horizon is None):
        raise click.UsageError("give --velocity and --horizon together")
    for path, suffix in (paraview, ".vtu"), (png, ".png"):
        if path and path.suffix.lower() != suffix:
            raise click.UsageError(f"{path} would hold a {suffix} file: give it that ending")
    if png and not importlib.util.find_spec("matplotlib"):
        raise ModuleNotFoundError(name="matplotlib")
    files = _inputs(mesh, field, domain)
    _check_distinct([mesh, *files, Path(controller["policy"])], [output, glvis, paraview, png])

    flow = {"velocity": velocity, "horizon": horizon}
    job = Job(*files, k, fraction or 0.1, controller, flow, glvis, paraview, png)
    (scores, marks), warnings = isolated(job.run, f"{files[0]} and {files[1]}")
    for warning in warnings:
        click.echo(f"amr-policy: warning: {warning}", err=True)

    def report(as_json: bool) -> str:
        if not as_json:
            return "".join(f"{element} {scores[element]:.6e}\n" for element in marks)
        result = {"policy": controller["policy"], "elements": len(scores), "marks": marks.tolist()}
        return json.dumps({**result, "scores": scores.tolist()}) + "\n"

    if output:
        write_atomically(output, report(as_json or output.suffix.lower() == ".json").encode())
    else:
        click.echo(report(as_json), nl=False)


def _inputs(mesh: Path, field: str | None, domain: int | None) -> tuple[Path, Path]:
    from amr_policy._files.collection import locate
    from amr_policy._files.text import check_is_file

    beside = mesh.parent / f"{mesh.name}.mfem_root"
    if mesh.is_dir() and beside.is_file():  # the folder of one cycle
        mesh = beside
    check_is_file(mesh, "mesh or .mfem_root")
    if ".mfem_root" in mesh.suffixes:
        files = locate(mesh, field, domain)
    elif field is None:
        raise click.UsageError("give the FIELD file after the mesh")
    elif domain is not None:
        raise click.UsageError("--domain goes with the .mfem_root file of a data collection")
    else:
        files = mesh, Path(field)
    for path, role in zip(files, ("mesh", "field"), strict=True):
        check_is_file(path, role)
    return files


def _check_distinct(inputs: list[Path], outputs: list[Path | None]) -> None:
    taken = {path.resolve() for path in inputs}
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise ValueError(f"writing {path} would replace an input or another output: rename it")
        taken.add(path.resolve())
