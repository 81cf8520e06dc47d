"""The entry point: it runs one command, and turns any failure into one message and a status."""

import gc
import importlib
import sys
from collections.abc import Sequence

import click

import srinv_mpi as sr
from srinv_mpi.reporting.process import fail, is_speaker, listen_for_stop
from srinv_mpi.reporting.report import output_failure

COMMANDS = (
    "demo",
    "example",
    *sr.CHOICES["task"],
    "validate",
    "variogram",
    "reml",
    "plan",
    "scale",
    "doctor",
)


def load_command(name: str) -> click.Command:
    command: click.Command = importlib.import_module(f"srinv_mpi.cli.commands.{name}").command
    return command


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return load_command(cmd_name) if cmd_name in COMMANDS else None


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(sr.__version__, message="srinv %(version)s")
def srinv() -> None:
    """Solves, log-determinants and Gaussian processes for huge covariance matrices.

    The same line runs alone, under mpiexec -n P and under srun.
    """


def main(arguments: Sequence[str] | None = None) -> None:
    words = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if arguments is None:
        gc.freeze()  # what was imported lives as long as the process, so no search need walk it
    if arguments is None and any(word.partition("=")[0] == "--checkpoint" for word in words):
        listen_for_stop()  # for the life of the process, which the signal would otherwise end
    only_prints = bool({"-h", "--help", "--version"} & set(words))
    if only_prints and not is_speaker():
        return
    try:
        srinv.main(words, prog_name="srinv", standalone_mode=False)
    except click.ClickException as error:
        fail(sr.InputError(error.format_message()), "--json" in words)
    except click.Abort:
        fail(KeyboardInterrupt(), "--json" in words)
    except (Exception, KeyboardInterrupt) as error:
        cause = output_failure(error) if only_prints and isinstance(error, OSError) else error
        fail(cause, "--json" in words)
    if arguments is None:
        gc.freeze()  # the process ends here, and a last search for cycles would only delay that
