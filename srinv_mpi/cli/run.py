"""What every command does around its own work: processes, warnings, output checks, the report."""

import functools
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

from srinv_mpi.base.costs import peak_memory_bytes
from srinv_mpi.base.errors import InputError
from srinv_mpi.base.units import format_bytes
from srinv_mpi.base.version import VERSION
from srinv_mpi.cli.options import Options
from srinv_mpi.cli.plots import check_plot
from srinv_mpi.cli.report import Report, print_report
from srinv_mpi.files.atomic import check_output
from srinv_mpi.files.checkpoint import Checkpoint
from srinv_mpi.files.outputs import check_format
from srinv_mpi.parallel.backend import backend_name
from srinv_mpi.parallel.group import Group

_INPUT_OPTIONS = ("input_path", "model_path", "rhs", "noise_file", "factor")
_OUTPUT_OPTIONS = ("output", "plot", "chain", "projection")


class Run:
    """Collective to make."""

    def __init__(self, options: Options, group: Group | None = None) -> None:
        self.options, self._start = options, time.perf_counter()
        self.group = group or Group(
            threads=options.threads, memory=options.memory, progress=not options.quiet
        )
        self.checkpoint = Checkpoint(self.group, options.checkpoint, options.checkpoint_every)
        self.warnings: list[str] = []

    def check_outputs(self, *, stored: bool = False, has_text: bool = False, size: int = 0) -> None:
        """Collective, before the work. With `stored`, -o is one of our own HDF5 files."""
        options = self.options
        inputs, outputs = options.picked(*_INPUT_OPTIONS), options.picked(*_OUTPUT_OPTIONS)

        def check() -> None:
            if len(set(outputs.values())) < len(outputs):
                raise InputError("two outputs have the same path")
            for name, path in outputs.items():
                check_output(path, list(inputs.values()), size if name == "output" else 0)
                if name == "plot":
                    check_plot(path)
                elif name == "chain" or not stored:
                    check_format(path, has_text=has_text and name == "output")
                elif not path.lower().endswith((".h5", ".hdf5")):
                    raise InputError(f"{path} will be an HDF5 file: name it .h5 or .hdf5")

        self.group.on_root(check)

    def show_warning(self, message: Warning | str, *_: Any, **__: Any) -> None:
        if self.group.is_root and str(message) not in self.warnings:
            self.warnings.append(str(message))
            print(f"srinv: warning: {message}", file=sys.stderr, flush=True)

    def costs(self, backend: str) -> Report:
        """Collective: each is the maximum over the processes."""
        group, costs = self.group, self.group.costs
        counts = [group.threads, costs.bytes_sent, costs.messages, costs.io_bytes_sent]
        threads, sent, messages, io_sent, peak = group.max([*counts, peak_memory_bytes()]).tolist()
        seconds = {**costs.seconds, "total": time.perf_counter() - self._start}
        if self.options.memory and peak > group.memory:
            group.warn(f"the run peaked at {format_bytes(peak)} for each process, above --memory")
        return {
            "passes": costs.passes,
            "processes": group.size,
            "nodes": group.nodes,
            "threads": threads,
            "backend": backend,
            "bytes_sent": sent,
            "messages": messages,
            "io_bytes_sent": io_sent,
            "peak_memory_bytes": peak,
            "seconds": dict(zip(seconds, group.max(list(seconds.values())).tolist(), strict=True)),
        }


def reported(work: Callable[[Run], Report]) -> Callable[..., None]:
    """Makes a command of a function from the run to its own keys of the report."""

    @functools.wraps(work)
    def command(**parsed: Any) -> None:
        run = Run(Options(parsed))
        with warnings.catch_warnings(), run.group.call():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = run.show_warning
            backend = backend_name(run.group)
            own = work(run)
            run.checkpoint.finish()
            report = {"status": 0, "version": VERSION, **own, "warnings": run.warnings}
            report = report | {
                key: value for key, value in run.costs(backend).items() if key not in own
            }
        if run.group.is_root:
            print_report(report, run.options.as_json)

    return command
