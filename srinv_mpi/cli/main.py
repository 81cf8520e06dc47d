"""The entry point: it runs one command, and turns any failure into one message and a status."""

import importlib
import json
import sys
import time
import traceback
from collections.abc import Sequence
from typing import NoReturn

import click

from srinv_mpi.base.errors import InputError, SrinvError
from srinv_mpi.base.version import VERSION
from srinv_mpi.files.checkpoint import listen_for_stop
from srinv_mpi.parallel import launch
from srinv_mpi.parallel.failure import end_all

COMMANDS = (
    *("demo", "factor", "solve", "logdet", "loglik", "invert", "sample", "spectrum"),
    *("fit", "predict", "mcmc", "plan", "scale", "doctor"),
)
INTERNAL_ERROR, INTERRUPTED = 1, 130


def load_command(name: str) -> click.Command:
    command: click.Command = importlib.import_module(f"srinv_mpi.cli.commands.{name}").command
    return command


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return load_command(cmd_name) if cmd_name in COMMANDS else None


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(VERSION, message="srinv %(version)s")
def srinv() -> None:
    """Solves, log-determinants and Gaussian processes for huge covariance matrices.

    The same line runs alone, under mpiexec -n P and under srun.
    """


def _explain(error: BaseException) -> tuple[int, str]:
    if isinstance(error, SrinvError):
        return error.status, str(error)
    if isinstance(error, click.ClickException):
        return InputError.status, error.format_message()
    if isinstance(error, MemoryError):
        return InputError.status, f"out of memory ({error}): lower the rank, or use more nodes"
    if isinstance(error, KeyboardInterrupt | click.Abort):
        return INTERRUPTED, "interrupted"
    return INTERNAL_ERROR, f"internal error: {type(error).__name__}: {error}"


def _fail(error: BaseException, wants_json: bool) -> NoReturn:
    status, message = _explain(error)

    def report() -> None:
        mpi = launch.running_mpi()
        if (
            (mpi is None or mpi.COMM_WORLD.size == 1)
            and launch.is_launched()
            and launch.launched_index()
        ):
            time.sleep(1)  # tasks that MPI has not joined all fail alike; the first speaks
            return
        if status == INTERNAL_ERROR:
            traceback.print_exception(error)
        print(f"srinv: {message}", file=sys.stderr, flush=True)
        if wants_json:
            print(
                json.dumps({"status": status, "message": message, "version": VERSION}), flush=True
            )

    end_all(report, status)
    raise SystemExit(status)


def main(arguments: Sequence[str] | None = None) -> None:
    words = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if any(word.partition("=")[0] == "--checkpoint" for word in words):
        listen_for_stop()
    if (
        {"-h", "--help", "--version"} & set(words)
        and launch.is_launched()
        and launch.launched_index()
    ):
        return
    try:
        srinv.main(words, prog_name="srinv", standalone_mode=False)
    except (Exception, KeyboardInterrupt) as error:
        _fail(error, "--json" in words)
