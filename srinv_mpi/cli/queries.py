"""The table of points to predict at, streamed by the root, and what it keeps of the results."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from srinv_mpi.base.arrays import Array, spans
from srinv_mpi.base.errors import InputError
from srinv_mpi.cli.columns import announce, missing_rule, resolved
from srinv_mpi.cli.options import Options
from srinv_mpi.files.tables import open_table
from srinv_mpi.gp.model import Inputs

RESULT_NAMES = ["mean", "sd", "sd_latent"]
_BLOCK_ROWS, _SAMPLE_ROWS = 32_768, 50_000


@dataclass
class Block:
    """Consecutive rows. `given` holds the coordinates and covariates of the `usable` ones."""

    usable: Array
    given: Array
    noise: Array
    observed: Array  # NaN where there is none
    text: dict[str, list[str]]


class Queries:
    def __init__(self, options: Options, inputs: Inputs) -> None:
        self._options, self._table = options, open_table(options.input_path)
        table = self._table
        self.copied = list(
            dict.fromkeys(
                resolved(table, options.ids, "--id") + resolved(table, options.keep, "--keep")
            )
        )
        if clash := [name for name in self.copied if name in RESULT_NAMES]:
            raise InputError(
                f"the column {clash[0]} cannot be kept: the output has one of that name"
            )
        self._y = resolved(table, options.y, "--y")
        self._noise = [
            resolved(table, name, "noise")
            for name in (options.noise_column, options.noise_sd_column)
        ]
        covariates = resolved(table, options.covariates or inputs.covariate_names, "--covariates")
        taken = [*self.copied, *self._y, *covariates, *self._noise[0], *self._noise[1]]
        wanted = options.x or inputs.x_names
        if wanted is None and table.named:
            raise InputError("the model has no column names: choose the coordinates with --x")
        if wanted is None or (wanted == ["rest"] and "rest" not in table.names):
            wanted = [name for name in table.numeric_names() if name not in taken]
        self.x_names = resolved(table, wanted, "--x")
        if (len(self.x_names), len(covariates)) != (inputs.dim, inputs.covariates):
            raise InputError(
                f"the model takes {inputs.dim} coordinate(s) and {inputs.covariates} covariate(s), "
                f"not {len(self.x_names)} and {len(covariates)}"
            )
        self._given = self.x_names + covariates

    def blocks(self) -> Iterator[Block]:
        options, (variances, sds) = self._options, self._noise
        numeric = list(dict.fromkeys(self._given + self._y + variances + sds))
        rows = options.rows or slice(None)
        for chunk in self._table.chunks(
            numeric, self.copied, rows=rows, missing=missing_rule(options)
        ):
            announce(chunk.warnings)
            for some in spans(0, len(chunk.values), _BLOCK_ROWS):
                given, y, variance, sd = (
                    chunk.values[some, [numeric.index(name) for name in names]]
                    for names in (self._given, self._y, variances, sds)
                )
                if (variance < 0).any() or (sd < 0).any():
                    raise InputError(f"the noise column of {self._table.path} has a negative value")
                noise = variance.sum(axis=1) + (sd**2).sum(axis=1)
                usable = ~np.isnan(given).any(axis=1) & ~np.isnan(noise)
                observed = y[usable, 0] if self._y else np.full(usable.sum(), np.nan)
                text = {name: cells[some] for name, cells in chunk.text.items()}
                yield Block(usable, given[usable], noise[usable], observed, text)

    def count(self) -> int:
        """Reads the whole table, so that a bad row is refused before the work and not after."""
        return sum(len(block.given) for block in self.blocks())


class Sample:
    """Evenly spaced rows, for the plot and for the check of the variances."""

    def __init__(self, total: int) -> None:
        self._step, self._seen = max(1, -(-total // _SAMPLE_ROWS)), 0
        self._parts: list[Array] = []

    def add(self, rows: Array) -> None:
        self._parts.append(rows[-self._seen % self._step :: self._step].copy())
        self._seen += len(rows)

    @property
    def rows(self) -> Array:
        return np.vstack(self._parts)
