"""The points to predict at, streamed through the root to the processes and back."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError, randomness
from srinv_mpi.base.table import Table
from srinv_mpi.data.prediction_output import PredictionOutput, average_names
from srinv_mpi.data.query_reader import QueryBlock, QueryReader
from srinv_mpi.data.selection import Selection
from srinv_mpi.families.predictive import Predictive
from srinv_mpi.gp.columns import COVARIATES, X
from srinv_mpi.parallel import (
    Layout,
    ProcessGroup,
    RowBlocks,
    gather_to_root,
    overlap,
    part_to_root,
    scatter_from_root,
)

_SAMPLED_ROWS = 512
_BLOCKS_IN_MEMORY = 48  # a prediction makes several copies of one, beside the model and libraries


class Queries:
    """Collective, as are its methods. `model` is a fitted estimator. Only the root has `reader`.

    Making it reads a whole table, so that a bad row is refused before the work and not after."""

    def __init__(
        self, group: ProcessGroup, selection: Selection, model: Any, draws: int = 0
    ) -> None:
        responses, noises = [*map(model._columns, range(len(model._models)))], model._noises()
        if responses[1:] and not model._is_joint:
            raise InputError("the file has a model for each of several y: use it from Python")
        columns, self._count, draws = responses[0], len(responses), draws * len(responses)
        self._group, self._columns, self._dim = group, columns, len(columns.names[X])
        self._is_bent = bool(noises[0].latent_scale)
        row_bytes = 8 * (self._dim + columns.regressors + 4) * len(responses)
        self._rows = int(group.memory / _BLOCKS_IN_MEMORY / (row_bytes + 8 * draws))
        with group.costs.phase("read"):
            self.reader: Any = group.on_root(lambda: QueryReader(selection, responses, noises))
        cells = group.decide(lambda: self.reader.grid and self.reader.grid.n)
        self.n: int = cells or self._survey[0]
        self.dropped = 0 if cells else self._survey[1]
        if not self.n:
            raise InputError("every row has a missing value")
        if draws or selection.average_by:  # these hold all the points, and each draw has a name
            needed = self.n * (2 * row_bytes + 16 * draws / group.size) + 200 * draws
            what = f"taking {draws:,} draw(s) at" if draws else "averaging"
            group.require_memory(needed, f"{what} {self.n:,} points", "take fewer", bool(draws))

    @cached_property
    def _survey(self) -> tuple[int, int, Array]:
        """The usable rows, the others, and the coordinates of a random sample."""

        def survey() -> tuple[int, int, Array]:
            usable, total, keys, sample = 0, 0, np.empty(0), np.empty((0, self._dim))
            for block in self._blocks():
                rows = np.arange(usable, usable := usable + len(block.given))
                keys = np.append(keys, randomness.uniforms(0, "queries", rows))
                kept = np.argsort(keys)[:_SAMPLED_ROWS]
                keys, sample = keys[kept], np.vstack([sample, block.given[:, : self._dim]])[kept]
                total += len(block.usable)
            return usable, total - usable, sample

        with self._group.costs.phase("read"):
            return self._group.decide(survey)

    def sample(self) -> Table:
        """Some of the points, at random."""
        return self._columns.table(X, self._survey[2])

    def _blocks(self) -> Iterator[QueryBlock]:
        return self.reader.blocks(self._rows) if self.reader else iter(())

    def _arguments(self, given: Array | None) -> tuple[dict[str, Any], Layout]:
        group, table = self._group, self._columns.table
        with group.costs.phase("read"):
            layout = Layout.even(group.broadcast(0 if given is None else len(given)), group)
            x, extra = np.hsplit(scatter_from_root(group, given, layout), [self._dim])
        covariates = RowBlocks(table(COVARIATES, extra)) if extra.shape[1] else None
        return {"X": RowBlocks(table(X, x)), "covariates": covariates}, layout

    def first_rows(self, count: int) -> dict[str, Any]:
        """As the arguments of `predict_columns`."""
        blocks = self._blocks()
        given = self._group.on_root(lambda: next(b.given[:count] for b in blocks if len(b.given)))
        return self._arguments(given)[0]

    def _all(self, part: str) -> Any:
        """Of every block, on the root."""
        with self._group.costs.phase("read"):
            return self._group.on_root(
                lambda: np.vstack([getattr(block, part) for block in self._blocks()])
            )

    def observations(self) -> tuple[dict[str, Any], RowBlocks, int]:
        """Of the rows that have the one y that was asked for: their points and that y, as
        arguments, and their number."""
        given, y = self._all("given"), self._all("observed")
        if self.reader:
            y = y[:, next(iter(self.reader.scored))]
            given, y = given[~np.isnan(y)], y[~np.isnan(y)]
        arguments, layout = self._arguments(given)
        return arguments, RowBlocks(scatter_from_root(self._group, y, layout)), layout.n

    def drawn(self, draw: Callable[..., Array]) -> Array:
        """Our rows of joint draws, which need all the points at once."""
        found = draw(**self._arguments(self._all("given"))[0])
        return found.reshape(len(found), self._count, found.shape[-1])

    def answer(
        self,
        predict: Callable[..., dict[str, Array]],
        record: Callable[[list[Predictive], Array, Array], None],
        output: PredictionOutput | None,
        draws: Array | None,
        terms: Callable[..., dict[str, Array]] | None = None,
    ) -> None:
        """The root writes the results, and passes each response's distribution to `record`, with
        their points and any y."""
        group, done, blocks = self._group, 0, self._blocks()
        everyone = Layout.even(self.n, group)
        opener: Any = output.open if output else nullcontext
        with group.open_on_root(opener) as writer, group.progress("predict") as progress:
            while True:
                with group.costs.phase("read"):
                    block: Any = group.on_root(lambda: next(blocks, None))
                if group.broadcast(block is None):
                    break
                arguments, layout = self._arguments(block.given if block else None)
                columns, span = predict(**arguments), slice(done, done := done + layout.n)
                ours = [columns.get("mean_latent", columns["mean"]), columns["sd_latent"] ** 2]
                ours += terms(**arguments).values() if terms else ()
                with group.costs.phase("write"):
                    stacked = np.stack(ours, axis=-1).reshape(layout.count, self._count, len(ours))
                    found = gather_to_root(group, stacked, layout)
                    if draws is not None:
                        part = draws[overlap(everyone.mine, span)]
                        found = np.dstack([found, part_to_root(group, part, everyone, span)])
                    with group.together():
                        if block:
                            predicted = [
                                noise.predictive(*found[:, at, :2].T, block.sizes[:, at])
                                for at, noise in enumerate(self.reader.noises)
                            ]
                            record(predicted, block.given, block.observed)
                        if writer and output:
                            writer.write(output.rows(block, predicted, found[..., 2:]), block.text)
                progress.update(done / self.n)

    def averaged(self, average: Callable[..., Any]) -> tuple[dict[float, str], dict[str, Array]]:
        """The labels in order under their codes, and their averages, with a column for each y."""
        group, both = self._group, self._all("groups")

        def labels_in_use() -> dict[float, str]:
            used, labels = np.unique(both[:, 0]).tolist(), self.reader.groups
            codes = sorted(used, key=lambda code: (min(code, 1e18), labels[code]))
            both[:, 0] = np.argsort(codes)[np.searchsorted(used, both[:, 0])]
            return {code: labels[code] for code in codes}

        labels = group.decide(labels_in_use)
        arguments, layout = self._arguments(self._all("given"))
        places, weights = map(RowBlocks, scatter_from_root(group, both, layout).T)
        arguments |= {"groups": places, "weights": weights}
        found = [
            *average(**arguments),
            *(average(**arguments, latent=True) if self._is_bent else ()),
        ]
        found = [each.reshape(len(labels), self._count) for each in found]
        return labels, dict(zip(average_names(self._is_bent), found, strict=True))


def variogram_arguments(
    group: ProcessGroup, selection: Selection, model: Any
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Collective: those for a model's columns of a table, and the report's keys on them. Where
    --x names some of the model's own coordinates, the distances are in those."""
    columns, described = model._columns(), model.describe()
    y = selection.y or [each.inputs.y_name for each in model._models]
    if len(y) != 1 or not y[0]:
        raise InputError("a variogram takes one y: name it with --y")
    own = {name.casefold(): name for name in columns.stated[X] or ()}
    on = [own[name.casefold()] for name in selection.x or () if name.casefold() in own]
    on = on if len(on) == len(selection.x or ()) else []
    queries = Queries(group, replace(selection, x=None if on else selection.x, y=y), model)
    arguments, values, n = queries.observations()
    response = group.decide(lambda: next(iter(queries.reader.scored)))
    x = on or columns.angles or [name for name in columns.used if name not in columns.labels]
    shown = {"x": x, "y": y[0], "lonlat": bool({*x} & {*columns.angles}) or None}
    counts = {"n": n, "dropped": queries.dropped + queries.n - n}
    arguments |= {"y": values, "model": model, "on": on or None, "response": response}
    return arguments, counts | {"model": shown | {"transform": described.get("transform")}}
