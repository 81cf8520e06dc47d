"""A parsed line, with the run that carries it out."""

import functools
from collections.abc import Callable
from typing import Any

from srinv_mpi.cli.options import Options
from srinv_mpi.data import outputs
from srinv_mpi.reporting.plots import check_plot
from srinv_mpi.reporting.report import Report, print_report
from srinv_mpi.reporting.run import Run

_INPUT_OPTIONS = ("input_path", "model_path", "rhs", "noise_file", "factor", "variants")


def _inputs(line: Options) -> list[str]:
    listed = (path for name in ("further", "covar", "qcovar") for path in line.get(name, ()))
    return [*line.picked(*_INPUT_OPTIONS).values(), *line.added_files, *listed]


def check_outputs(run: Run, line: Options, kind: str = outputs.TABLE, size: int = 0) -> None:
    """Collective, before the work. `kind` is that of -o, and `size` that of -o and of --chain."""
    kinds = {"output": kind, "projection": kind, "chain": outputs.TABLE, "plot": outputs.OTHER}
    listed = [
        (path, kinds[name], size if name in ("output", "chain") else 0)
        for name, path in line.picked(*kinds).items()
    ]

    def check() -> None:
        outputs.check_outputs(listed, _inputs(line), line.checkpoint, bool(line.overwrite))
        if line.plot:
            check_plot(line.plot)

    run.group.on_root(check)


def reported(work: Callable[[Run, Options], Report]) -> Callable[..., None]:
    """Makes a command of a function that gives its own keys of the report."""

    @functools.wraps(work)
    def command(**parsed: Any) -> None:
        line = Options(parsed)
        run = Run(line.threads, line.memory, not line.quiet, line.checkpoint, line.checkpoint_every)
        report = run.report_of(lambda: work(run, line), _inputs(line))
        if run.group.is_root:
            print_report(report, line.as_json)

    return command
