"""From a command's options to its data, spread over the processes, and back to an output file."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import click
import numpy as np

from srinv_mpi.base.arrays import Array
from srinv_mpi.base.errors import InputError
from srinv_mpi.cli.columns import Columns, announce, read_beside_matrix, read_points, selected_rows
from srinv_mpi.cli.options import Options
from srinv_mpi.cli.run import Run
from srinv_mpi.files.outputs import open_output
from srinv_mpi.gp.model import Inputs
from srinv_mpi.gp.training import Observations
from srinv_mpi.matrices.contract import RowMatrix
from srinv_mpi.matrices.kernels import BuiltInKernel, Matern, SquaredExponential
from srinv_mpi.matrices.opening import from_file
from srinv_mpi.parallel.layout import Layout, scatter_from_root, stream_to_root


def kernel_of(options: Options, name: str) -> BuiltInKernel:
    scales = options.lengthscale
    lengthscale = None if scales is None else scales[0] if len(scales) == 1 else tuple(scales)
    if name != "matern":
        options.refuse(f"to the {name} kernel", "nu")
    if name == "se":
        return SquaredExponential(lengthscale, options.variance)
    return Matern(0.5 if name == "exponential" else options.nu, lengthscale, options.variance)


def describe_kernel(kernel: BuiltInKernel) -> dict[str, Any]:
    name = {math.inf: "se", 0.5: "exponential"}.get(kernel.nu or 0, "matern")
    nu = None if name == "se" else kernel.nu
    return {
        "kernel": name,
        "lengthscale": kernel.lengthscale,
        "nu": nu,
        "variance": kernel.variance,
    }


class Data:
    """The rows that take part. `rows[role]` are this process's; ids stay on the root.

    Every method is collective."""

    def __init__(self, run: Run) -> None:
        self._run, self._group = run, run.group
        self._text: dict[str, list[str]] = {}
        self._complete = np.empty(0, bool)
        self._waiting: Columns | None = None

    def _hold(self, columns: Columns) -> Array:
        self._waiting, self._text, self._complete = columns, columns.text, columns.complete
        if not self._complete.any():
            raise InputError("every row has a missing value")
        return self._complete

    def _spread(self) -> None:
        group, complete = self._group, self._complete
        held: Any = self._waiting
        facts = group.decide(
            lambda: (
                held.names,
                list(held.values),
                held.y_is_named,
                bool(held.text),
                int(complete.sum()),
                held.count,
            )
        )
        self.names, roles, self.y_is_named, self.has_ids, self.n, self.selected = facts
        self.layout, self.rows = Layout.even(self.n, group), {}
        for role in roles:
            whole = held.values.pop(role)[complete] if group.is_root else None
            self.rows[role] = scatter_from_root(group, whole, self.layout)
        self._waiting = None

    def read_table(self) -> None:
        with self._group.costs.phase("read"):
            self._group.on_root(lambda: self._hold(read_points(self._run.options)))
            self._spread()

    def read_matrix(self, variance: float) -> RowMatrix:
        options = self._run.options
        options.refuse(
            "without --kernel, where INPUT is K itself", "x", "lonlat", "lengthscale", "nu"
        )
        if not options.rhs:
            options.refuse(
                "to a stored matrix without --rhs", "y", "noise_column", "noise_sd_column"
            )
        if not options.rhs and not options.noise_file:
            options.refuse("to a stored matrix alone", "ids", "missing", "drop_missing")

        def choose(n: int, ids: list[str] | None) -> Array | None:
            columns = read_beside_matrix(options, n, ids)
            if not options.ids and str(options.output).lower().endswith(".npy"):
                columns.text = {}  # nobody asked for them, and the format has no room
            kept = selected_rows(options, n).start + np.flatnonzero(self._hold(columns))
            return None if len(kept) == n else kept

        with self._group.costs.phase("read"):
            matrix = from_file(
                self._group, options.input_path, variance, choose, not options.is_plan
            )
            self._spread()
        return matrix

    def require_targets(self) -> Array:
        if "y" not in self.rows:
            raise click.UsageError("give the right-hand side with --y or --rhs")
        return self.rows["y"]

    def for_regression(self) -> tuple[Observations, Inputs]:
        y, x = self.require_targets(), self.rows["x"]
        if y.shape[1] != 1:
            raise click.UsageError(f"a model has one y, not {y.shape[1]}: fit each on its own")
        (name,) = self.names["y"]
        if not self._run.options.rhs and name in self.names["x"] + self.names["covariates"]:
            raise click.UsageError(f"the column {name} is y, and cannot also predict it")
        covariates, noise = (self.rows.get(role, x[:, :0]) for role in ("covariates", "noise"))
        names = self.names["x"], self.names["covariates"] or None, self.names["y"][0]
        inputs = Inputs(x.shape[1], covariates.shape[1], self._run.options.lonlat, *names)
        return Observations(self.layout, x, y, covariates, noise), inputs

    def counts(self) -> dict[str, int]:
        return {"n": self.n, "dropped": self.selected - self.n}

    def write_rows(
        self, rows: Array, names: list[str], *, plain: bool = False, vector: bool = True
    ) -> None:
        """Write our rows to -o, if that was given. With `vector`, one column has one dimension."""
        self._write(stream_to_root(self._group, rows, self.layout), names, plain, vector)

    def write_matrix(self, blocks: Iterable[tuple[slice, Array]]) -> None:
        """Write blocks of rows that the root holds, and whose columns are our rows too."""

        def widened() -> Iterator[tuple[slice, Array]]:
            for rows, block in blocks:
                wide = np.full((len(block), len(self._complete)), np.nan)
                if self._group.is_root:
                    wide[:, self._complete] = block
                yield rows, wide

        labels = Columns(self.selected, text=self._text).ids or list(map(str, range(self.selected)))
        self._write(widened(), labels, plain=True, vector=False)

    def _write(
        self, blocks: Iterable[tuple[slice, Array]], names: list[str], plain: bool, vector: bool
    ) -> None:
        group, options, text = self._group, self._run.options, self._text
        if options.output is None:
            return
        # Rows that were left out go back in their places, empty.
        starts = np.append(np.flatnonzero(self._complete), len(self._complete))
        starts[0] = 0

        def opener() -> Any:
            forms = {"plain": plain, "vector": vector, "verbatim": bool(options.verbatim)}
            return open_output(options.output, names, text_names=list(text), **forms)

        with group.open_on_root(opener) as writer:
            for rows, block in blocks:
                with group.costs.phase("write"), group.together():
                    if group.is_root:
                        span = slice(starts[rows.start], starts[rows.stop])
                        padded = np.full((span.stop - span.start, len(names)), np.nan)
                        padded[self._complete[span]] = block
                        writer.write(padded, {name: cells[span] for name, cells in text.items()})
        if group.is_root:
            announce(writer.warnings)
