"""The `amr-policy` command. Each subcommand is the `command` of the module named after it."""

import importlib
import sys

import click

from amr_policy._version import __version__

COMMANDS = (
    "demo",
    "mark",
    "plot",
    "info",
    "config",
    "compile",
    "bench",
    "train",
    "export",
    "evaluate",
    "reproduce",
)
EXTRAS = {
    "matplotlib": "plot",
    "mpi4py": "mpi",
    **dict.fromkeys(("torch", "onnx", "onnxscript", "gymnasium", "tqdm"), "train"),
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        return importlib.import_module(f"{__name__}.{cmd_name}").command


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="amr-policy")
def cli() -> None:
    """Learned adaptive mesh refinement for MFEM."""


def main(arguments: list[str] | None = None) -> int:
    """Run the command line; a user's mistake becomes one line on stderr and a nonzero status."""
    arguments = sys.argv[1:] if arguments is None else arguments
    try:
        return cli.main(arguments or ["--help"], "amr-policy", standalone_mode=False) or 0
    except click.ClickException as error:
        message, status = error.format_message(), error.exit_code
    except click.Abort:
        message, status = "interrupted", 130
    except ModuleNotFoundError as error:
        extra = EXTRAS.get((error.name or "").partition(".")[0])
        if extra is None:
            raise
        message = f"this command needs {error.name}: install amr-policy with the extra [{extra}]"
        status = 1
    except (ValueError, OSError) as error:
        message, status = str(error), 1
    click.echo("amr-policy: " + " ".join(message.split()), err=True)
    return status
