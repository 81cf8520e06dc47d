"""The covariance that a command line describes."""

from typing import Any

import click

from srinv_mpi.base.arrays import Array, positive, real_array
from srinv_mpi.cli.inputs import Data, describe_kernel, kernel_of
from srinv_mpi.cli.options import Options
from srinv_mpi.cli.report import Report
from srinv_mpi.cli.run import Run
from srinv_mpi.inverse.covariance import DEFAULT_TOL
from srinv_mpi.inverse.engine import Engine
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.matrices.kernel_matrix import KernelMatrix
from srinv_mpi.matrices.opening import distribute
from srinv_mpi.parallel.layout import RowBlocks


def settings_of(options: Options, **defaults: Any) -> Settings:
    if options.rank_tol is None:
        options.refuse("without --rank-tol", "norm")
    if options.approx:
        options.refuse("with --approx, which does not iterate", "tol")
    given = options.picked(
        "sketch", "rank", "rank_tol", "norm", "tree", "approx", "neighbours", "seed"
    )
    if given.get("sketch") == "auto":
        del given["sketch"]
    return Settings(**defaults | given)


class Job:
    """Collective to make: it checks the options, then reads the input."""

    def __init__(self, run: Run, uses_seed: bool = True, **defaults: Any) -> None:
        self._run, options = run, run.options
        settings = settings_of(options if uses_seed else Options(options, seed=None), **defaults)
        self.tol = DEFAULT_TOL if options.tol is None else positive(options.tol, "--tol")
        if options.logdet_tol is not None:
            positive(options.logdet_tol, "--logdet-tol")
        if options.output is None:
            options.refuse("without -o", "verbatim")
        self.mean = float(real_array(options.mean or 0.0, "--mean"))
        noise = positive(options.noise or 0.0, "--noise", or_zero=True)
        variance = 1.0 if options.variance is None else positive(options.variance, "--variance")
        self.data = data = Data(run)
        self.model: Report = dict.fromkeys(("x", "kernel", "lengthscale", "nu"))
        if options.kernel:
            kernel = kernel_of(options, options.kernel)
            for name in ("lengthscale", "nu"):
                if getattr(kernel, name) is None:
                    raise click.UsageError(f"--kernel {options.kernel} needs --{name}")
            data.read_table()
            with run.group.costs.phase("read"):
                points = KernelMatrix(RowBlocks(data.rows.pop("x")), kernel, options.lonlat)
                matrix = distribute(run.group, points)
            self.model = {"x": data.names["x"], **describe_kernel(kernel)}
            self.model |= {"lonlat": True} if options.lonlat else {}
        else:
            matrix = data.read_matrix(variance)
        self.model |= {"variance": variance, "noise": noise, "trend": None, "mean": options.mean}
        self.model |= {"noise_per_point": True} if "noise" in data.rows else {}
        per_point = data.rows["noise"][:, 0] if "noise" in data.rows else 0.0
        problem = Problem(matrix, noise + per_point, run.checkpoint)
        self.engine = Engine(problem, settings, options.factor)

    def centred_targets(self) -> Array:
        return self.data.require_targets() - self.mean

    def begin(self, *call: Any, size: int = 0, stored: bool = False, **data: Array) -> None:
        """The last checks before the long work. `call` and `data` identify it in a checkpoint."""
        self._run.check_outputs(stored=stored, has_text=self.data.has_ids, size=size)
        self._run.checkpoint.claim(lambda: {"command": call, **self.engine.identity(**data)})

    def report(self, **own: Any) -> Report:
        return {**self.data.counts(), "model": self.model, **self.engine.describe(), **own}


def output_bytes(options: Options, entries: int) -> int:
    """About the size of -o. Text takes some 22 characters for each number, or half once gzipped."""
    path = (options.output or "").lower()
    is_text = path.removesuffix(".gz").endswith((".csv", ".tsv", ".txt"))
    return entries * (8 if not is_text else 10 if path.endswith(".gz") else 22)
