"""`amr-policy plot`."""

from pathlib import Path

import click

from amr_policy._programs.cli._output import check_picture_path


@click.command("plot")
@click.argument("log", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    help="The picture to write: .png, .svg or .pdf. By default LOG with the ending .png.",
)
def command(log: Path, output: Path | None) -> None:
    """Draw the elements and the error of a run over time, with its remeshes.

    LOG is the file that the controller's option `log` wrote, or a job's output if that was "-".
    """
    from amr_policy._programs.files.log import draw, read_log

    output = output or log.with_suffix(".png")
    check_picture_path(output)
    if output.exists() and output.samefile(log):
        raise ValueError(f"the picture would replace the log {log}: give another name with -o")
    run = read_log(log)
    draw(run, output)
    click.echo(
        f"{len(run.step)} remeshes, with {run.elements.min():,.0f} to {run.elements.max():,.0f} "
        f"elements. Wrote {output}"
    )
