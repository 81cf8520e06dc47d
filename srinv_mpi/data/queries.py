"""The table of points to predict at, streamed through the root to the processes and back."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError, spans
from srinv_mpi.base.labels import label_codes
from srinv_mpi.base.table import Table
from srinv_mpi.data.columns import announce, resolved
from srinv_mpi.data.labels import with_labels
from srinv_mpi.data.selection import Selection
from srinv_mpi.files.outputs import open_output
from srinv_mpi.files.tables import open_table
from srinv_mpi.parallel import Group, Layout, RowBlocks, gather_to_root, scatter_from_root

RESULT_NAMES = ["mean", "sd", "sd_latent"]
_BLOCK_ROWS = 32_768


@dataclass
class QueryBlock:
    """Consecutive rows. The arrays but the first are of the `usable` ones."""

    usable: Array
    given: Array  # the coordinates, the covariates, and last the known noise
    observed: Array  # NaN where there is none
    text: dict[str, list[str]]


class _QueryReader:
    """On the root."""

    def __init__(self, selection: Selection, model: Any) -> None:
        self._selection, self._table = selection, open_table(selection.input_path)
        table, described = self._table, model.describe()
        copied = resolved(table, selection.ids, "--id") + resolved(table, selection.keep, "--keep")
        self.copied = list(dict.fromkeys(copied))
        if clash := [name for name in self.copied if name in RESULT_NAMES]:
            raise InputError(
                f"the column {clash[0]} cannot be kept: the output has one of that name"
            )
        self._y = resolved(table, selection.y, "--y")
        self._variances = resolved(table, selection.noise_column, "--noise-column")
        self._sds = resolved(table, selection.noise_sd_column, "--noise-sd-column")
        covariates = selection.covariates or described.get("covariates")
        covariates = resolved(table, covariates, "--covariates")
        taken = [*self.copied, *self._y, *covariates, *self._variances, *self._sds]
        wanted = selection.x or described["x"]
        if wanted is None and table.named:
            raise InputError("the model has no column names: choose the coordinates with --x")
        if wanted is None or (wanted == ["rest"] and "rest" not in table.names):
            wanted = [name for name in table.numeric_names() if name not in taken]
        self.x_names = resolved(table, wanted, "--x")
        if (len(self.x_names), len(covariates)) != (model.n_features_in_, model.n_covariates_):
            raise InputError(
                f"the model takes {model.n_features_in_} coordinate(s) and {model.n_covariates_} "
                f"covariate(s), not {len(self.x_names)} and {len(covariates)}"
            )
        self._given = self.x_names + covariates
        in_model = (described["x"] or list(map(str, range(len(wanted))))) + (
            described.get("covariates") or list(map(str, range(len(covariates))))
        )
        is_label = [name in (described.get("labels") or ()) for name in in_model[: len(wanted)]]
        levels = [(described.get("levels") or {}).get(name) for name in in_model[len(wanted) :]]
        self._levels = {name: each for name, each in zip(covariates, levels, strict=True) if each}
        labels = (name for name in compress(self.x_names, is_label) if name not in covariates)
        self._labels = list(dict.fromkeys([*labels, *self._levels]))

    def blocks(self) -> Iterator[QueryBlock]:
        roles = self._given, self._y, self._variances, self._sds
        numeric = list(
            dict.fromkeys(name for names in roles for name in names if name not in self._labels)
        )
        rows, missing = self._selection.rows or slice(None), self._selection.missing_rule
        read = list(dict.fromkeys(self.copied + self._labels))
        chunks, numeric = (
            self._table.chunks(numeric, read, rows=rows, missing=missing),
            numeric + self._labels,
        )
        for chunk in chunks:
            announce(chunk.warnings)
            chunk, found = with_labels(chunk, self._table.path, self._labels, missing)
            for name, levels in self._levels.items():
                if new := [
                    *compress(found[name], ~np.isin(label_codes(found[name]), label_codes(levels)))
                ]:
                    raise InputError(
                        f"column {name!r} has the level {new[0]!r}, which the fit did not have"
                    )
            for some in spans(0, len(chunk.values), _BLOCK_ROWS):
                given, y, variance, sd = (
                    chunk.values[some, [numeric.index(name) for name in names]] for names in roles
                )
                if (variance < 0).any() or (sd < 0).any():
                    raise InputError(f"the noise column of {self._table.path} has a negative value")
                given = np.column_stack([given, variance.sum(axis=1) + (sd**2).sum(axis=1)])
                usable: Any = ~np.isnan(given).any(axis=1)
                observed = y[usable, 0] if self._y else np.full(usable.sum(), np.nan)
                text = {name: chunk.text[name][some] for name in self.copied}
                yield QueryBlock(usable, given[usable], observed, text)


class Queries:
    """Collective, as are its methods. `model` is a fitted estimator.

    Making it reads the whole table, so that a bad row is refused before the work and not after."""

    def __init__(self, group: Group, selection: Selection, model: Any) -> None:
        if isinstance(described := model.describe(), list):
            raise InputError("the file has a model for each of several y: use it from Python")
        self._group, self._dim = group, model.n_features_in_
        self._has_covariates = bool(model.n_covariates_)
        self._model_names = described["x"] or list(map(str, range(self._dim)))
        self._has_noise = bool(selection.noise_column or selection.noise_sd_column)

        def count() -> tuple[int, int, list[str]]:
            counts = [(len(each.given), len(each.usable)) for each in self._reader.blocks()]
            return sum(c[0] for c in counts), sum(c[1] - c[0] for c in counts), self._reader.x_names

        with group.costs.phase("read"):
            self._reader: Any = group.on_root(lambda: _QueryReader(selection, model))
            self.n, self.dropped, self.x_names = group.decide(count)
        if not self.n:
            raise InputError("every row has a missing value")

    def as_points(self, x: Array) -> Table:
        """Not collective: coordinates, under the model's names for them."""
        return Table(x, self._model_names)

    def _arguments(self, given: Array | None) -> tuple[dict[str, Any], Layout]:
        group = self._group
        with group.costs.phase("read"):
            layout = Layout.even(group.broadcast(0 if given is None else len(given)), group)
            ours = scatter_from_root(group, given, layout)
        return {
            "X": RowBlocks(self.as_points(ours[:, : self._dim])),
            "covariates": RowBlocks(ours[:, self._dim : -1]) if self._has_covariates else None,
            "known_noise": RowBlocks(ours[:, -1]) if self._has_noise else None,
        }, layout

    def first_rows(self, count: int) -> dict[str, Any]:
        """As the arguments of `predict_columns`."""
        blocks = self._reader.blocks() if self._reader else ()
        given = self._group.on_root(lambda: next(b.given[:count] for b in blocks if len(b.given)))
        return self._arguments(given)[0]

    def answer(
        self,
        predict: Callable[..., dict[str, Array]],
        record: Callable[[Array, Array, Array], None],
        path: str | None,
        verbatim: bool,
    ) -> None:
        """The root writes the results, and passes them to `record` with their points and any y."""
        group, done = self._group, 0
        blocks = self._reader.blocks() if group.is_root else iter(())

        def opener() -> Any:
            forms = {"text_names": self._reader.copied, "verbatim": verbatim}
            return open_output(path, RESULT_NAMES, **forms) if path else nullcontext()

        with group.open_on_root(opener) as writer, group.progress("predict") as progress:
            while True:
                with group.costs.phase("read"):
                    block: Any = group.on_root(lambda: next(blocks, None))
                if group.broadcast(block is None):
                    break
                arguments, layout = self._arguments(block.given if block else None)
                columns = predict(**arguments)
                with group.costs.phase("write"):
                    ours = np.column_stack([columns[name] for name in RESULT_NAMES])
                    results = gather_to_root(group, ours, layout)
                    with group.together():
                        if block:
                            record(results, block.given[:, : self._dim], block.observed)
                        if writer:
                            rows = np.full((len(block.usable), len(RESULT_NAMES)), np.nan)
                            rows[block.usable] = results
                            writer.write(rows, block.text)
                done += layout.n
                progress.update(done / self.n)
        if writer:
            announce(writer.warnings)
