"""`amr-policy info`."""

import json

import click


@click.command("info")
@click.argument("policy", default="default")
@click.option("--json", "as_json", is_flag=True, help="Print the description as JSON.")
def command(policy: str, as_json: bool) -> None:
    """Check a policy and say what it is.

    POLICY is a shipped name or the path of an .onnx file; without it, `default`.
    """
    from amr_policy._policy.file import read_policy_file
    from amr_policy._policy.network import Policy

    file = read_policy_file(policy)
    Policy(file)  # onnxruntime must accept it too
    if as_json:
        click.echo(json.dumps({**file.metadata, "file": file.name, "bytes": file.size}, indent=2))
        return
    metadata, provenance = file.metadata, file.metadata["provenance"]
    rows = {
        "file": f"{file.name} ({file.size / 1000:,.0f} kB, format {metadata['format']})",
        "network": _settings(metadata.get("network", "not recorded"), "arch"),
        "observation": _settings(metadata["observation"], "kind"),
        "output": metadata["output"],
        "meshes": metadata["meshes"],
        "trained by": provenance["command"],
        **{key: value for key, value in provenance.items() if key != "command"},
    }
    for label, text in rows.items():
        click.echo("".join(c if c.isprintable() else " " for c in f"{label:<12} {text}"))


def _settings(section: object, title: str) -> str:
    if not isinstance(section, dict):
        return str(section)
    rest = ", ".join(f"{key} {value}" for key, value in section.items() if key != title)
    return f"{section.get(title)} ({rest})"
