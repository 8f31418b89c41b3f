"""`amr-policy export`."""

import json
from pathlib import Path

import click


@click.command("export")
@click.argument("checkpoint", type=click.Path(path_type=Path))
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    help="The file to write.  [default: policy.onnx beside the checkpoint]",
)
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
def command(checkpoint: Path, output: Path | None, as_json: bool) -> None:
    """Turn a checkpoint into one ONNX policy file.

    CHECKPOINT is a checkpoint.pt, or the training folder that holds it. The file is written only
    if onnxruntime and torch agree on it at several mesh sizes.
    """
    from amr_policy.export import export_policy

    if checkpoint.is_dir():
        checkpoint /= "checkpoint.pt"
    result = export_policy(checkpoint, output or checkpoint.parent / "policy.onnx")
    if as_json:
        click.echo(json.dumps(result))
    else:
        click.echo(
            f"Wrote {result['path']} ({result['bytes'] / 1000:,.0f} kB). It matches torch to "
            f"{result['difference']:.0e} at {', '.join(map(str, result['sizes']))} elements."
        )
