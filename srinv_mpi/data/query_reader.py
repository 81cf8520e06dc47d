"""Reading the points to predict at, from a table or a grid. All of this runs on the root."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from srinv_mpi.base import Array, InputError, spans
from srinv_mpi.base.conversion import DATES
from srinv_mpi.data.columns import resolved, resolved_covariates, rest_of
from srinv_mpi.data.grid import Grid, GridSource
from srinv_mpi.data.labels import coded_labels
from srinv_mpi.data.selection import Selection
from srinv_mpi.files.names import find_name, fold
from srinv_mpi.files.tables import Missing, TableFile
from srinv_mpi.gp.columns import COVARIATES, ModelColumns, X, Y
from srinv_mpi.gp.noise import SD, VARIANCE, WEIGHT, ObservationNoise
from srinv_mpi.kernels.tables import CodedTable

_BLOCK_ROWS = 2**17


@dataclass
class QueryBlock:
    """Consecutive rows. The arrays after `coordinates` are of the `usable` ones."""

    usable: Array
    coordinates: Array  # the columns of `QueryReader.echoed`
    given: Array  # the coordinates and the covariates, as the model takes them
    observed: Array  # with a column for each response; NaN where there is none
    sizes: Array  # likewise, the noise, trials or exposure of a new observation
    groups: Array  # the code of the label to average by, and the weight in that average
    text: dict[str, list[str]]

    @classmethod
    def joined(cls, parts: list["QueryBlock"]) -> "QueryBlock":
        *arrays, texts = zip(*(vars(part).values() for part in parts), strict=True)
        text = {name: [cell for each in texts for cell in each[name]] for name in texts[0]}
        return cls(*map(np.concatenate, arrays), text)  # type: ignore[call-arg, arg-type]


class QueryReader:
    """Finds a model's columns in a table, and reads them in blocks.

    names: the table's columns for each of the model's roles, in the model's order.
    scored: the table's column for each response that has one, by its number.
    echoed: the numeric columns that place each row, which an output may repeat.
    groups: the label of each code to average by, once the blocks have been read.
    """

    def __init__(
        self, selection: Selection, responses: list[ModelColumns], noises: list[ObservationNoise]
    ) -> None:
        self.responses, self.noises, model, noise = responses, noises, responses[0], noises[0]
        self._selection, self._missing, self.model = selection, selection.missing_rule, model
        self.grid = Grid.parse(selection.grid) if selection.grid is not None else None
        if self.grid:
            self._missing = Missing((), True, False)  # -9999 is a coordinate like any other
            table = TableFile("--grid", GridSource(self.grid))
        else:
            wanted = [*(selection.x or model.stated[X] or ()), *(model.stated[COVARIATES] or ())]
            table = selection.open(selection.input_path, selection.named_columns + wanted)
        copied = resolved(table, selection.id_names, "--id")
        copied += resolved(table, selection.keep, "--keep")
        self._table, self.copied = table, list(dict.fromkeys(copied))
        self.averaged_by = resolved(table, selection.average_by, "--average-by")
        asked = {VARIANCE: selection.noise_column, SD: selection.noise_sd_column}
        asked |= {WEIGHT: selection.weight, **selection.sizes}
        own = {role: table.resolve(name) for role, name in asked.items() if name}
        if not self.averaged_by:
            if selection.weight and not noise.is_weighted:
                raise InputError("--weight does not apply without --average-by, or a weighted fit")
            own |= noise.columns_among(table.names if table.named else (), own)
        self.noise, self._of_noise, self.lacks_sd = noise, own, noise.lacking(own)
        self.names, self.assumed_size = self._names_by_role(), noise.assumed_size(own)
        self.scored = self._responses_of(self.names[Y])
        if responses[1:]:
            self._missing = replace(self._missing, optional=(*self.names[Y],))
        if self.assumed_size and self.names[Y]:
            raise InputError(
                f"a score needs each row's own {self.assumed_size}: give --{self.assumed_size}"
            )
        given = self.names[X] + self.names[COVARIATES]
        self.in_model = dict(zip(given, model.names[X] + model.names[COVARIATES], strict=True))
        self._labels = [name for name, own in self.in_model.items() if own in model.labels]
        self._labels += self.names[Y] * bool(model.classes)
        as_in_fit = {own[role]: unit for role, unit in noise.column_units.items() if role in own}
        self.units = as_in_fit | self._stated_units() | table.units
        placing = self.grid.numeric_axes if self.grid else dict.fromkeys(self.names[X])
        self.echoed = [name for name in placing if name not in self._labels]
        if self.grid:
            if idle := {*table.names} - {*given, *self._of_noise.values()}:
                raise InputError(f"--grid has {min(idle)!r}, which is no column of the model")
            self.copied = [name for name in table.names if name not in self.echoed]
        self.groups: dict[float, str] = {}

    def _names_by_role(self) -> dict[str, list[str]]:
        table, asked, model = self._table, self._selection, self.model
        y = resolved(table, asked.y, "--y")
        covariates = resolved(table, None if asked.covariates else model.stated[COVARIATES], "")
        covariates += resolved_covariates(table, asked.covariates)["covariates"]
        x = asked.x or model.stated[X]
        if x is None and table.named and not self.grid:
            raise InputError("the model has no column names: choose the coordinates with --x")
        if x is None and self.grid:
            x = [name for name in table.names if name not in covariates]
        elif x is None or (x == ["rest"] and "rest" not in table.names):
            taken = [*self.copied, *y, *covariates, *self._of_noise.values(), *self.averaged_by]
            has_all = table.named and model.stated[X] and {*model.names[X]} <= {*table.names}
            x = model.names[X] if has_all else rest_of(table, taken)
        names = {X: resolved(table, x, "--x"), COVARIATES: covariates}
        return model.in_order(names, table.named) | {Y: y}

    def _responses_of(self, y: list[str]) -> dict[int, str]:
        own = [each.names[Y][0] or str(at) for at, each in enumerate(self.responses)]
        if own[1:] and {*map(fold, y)} <= {*map(fold, own)}:
            return {find_name(name, own, "the model"): name for name in y}
        if y and (
            len(y) != len(own)
            or (
                own[1:]
                and any(fold(a) != fold(b) and a in own for a, b in zip(y, own, strict=True))
            )
        ):
            listed = f"some of {', '.join(own)}, or other names for all in that order"
            raise InputError(f"--y takes {listed if own[1:] else 'one column'}")
        return dict(enumerate(y))

    def _stated_units(self) -> dict[str, str]:
        """Those of --units, which may also name the model's y where the table has none."""
        own = {
            y: self.scored.get(at, y)
            for at, each in enumerate(self.responses)
            for y in each.names[Y]
        }
        stated = (self._selection.units or {}).items()
        return {own.get(k) or self._table.resolve(k): v for k, v in stated if v != "none"}

    def blocks(self, rows: int) -> Iterator[QueryBlock]:
        """Of at most these `rows`. Each takes a product with K, so short ones are joined."""
        held: list[QueryBlock] = []
        rows = min(max(rows, 1), _BLOCK_ROWS)
        for piece in self._pieces(rows):
            if sum(len(each.usable) for each in (*held, piece)) > rows:
                yield QueryBlock.joined(held)
                held = []
            held.append(piece)
        yield QueryBlock.joined(held)

    def _pieces(self, most: int) -> Iterator[QueryBlock]:
        dated = [name for name in self.averaged_by if self._table.units.get(name) == DATES]
        numeric = [name for name in [*self.in_model, *self.names[Y]] if name not in self._labels]
        numeric = list(dict.fromkeys([*numeric, *self._of_noise.values(), *self.echoed, *dated]))
        text = list(dict.fromkeys(self.copied + self._labels + self.averaged_by))
        rows = self._selection.rows or slice(None)
        for chunk in self._table.chunks(numeric, text, rows=rows, missing=self._missing):
            for some in spans(0, len(chunk.values), most):
                cells = {name: each[some] for name, each in chunk.text.items()}
                yield self._block(numeric, chunk.values[some], cells)

    def _block(self, numeric: list[str], rows: Array, text: dict[str, list[str]]) -> QueryBlock:
        path, count, numbers = self._table.path, len(rows), dict(zip(numeric, rows.T, strict=True))
        labels = self._labels + self.averaged_by
        coded = {name: coded_labels(text[name], name, path, self._missing) for name in labels}

        def table_of(names: list[str], labels: list[str]) -> CodedTable:
            pairs = [coded[name] if name in labels else (numbers[name], None) for name in names]
            values = np.reshape([column for column, _ in pairs], (len(names), count)).T
            units = [None if name in labels else self.units.get(name) for name in names]
            return CodedTable(values, names, [levels for _, levels in pairs], units)

        x, covariates = (
            self.model.conform(role, table_of(self.names[role], self._labels))
            for role in (X, COVARIATES)
        )
        given, groups, own = np.hstack([x, covariates]), np.ones((count, 2)), dict(self._of_noise)
        for name in self.averaged_by:
            if self._table.units.get(name) == DATES:
                groups[:, 0] = numbers[name]
                self.groups |= dict(zip(numbers[name].tolist(), text[name], strict=True))
            else:
                groups[:, 0], found = self.model.grouped(
                    self.in_model.get(name, name), *coded[name]
                )
                self.groups |= found
            groups[:, 1] = numbers[own.pop(WEIGHT)] if own else 1
        by_role = {role: table_of([name], []) for role, name in own.items()}
        sizes = np.column_stack([noise.sizes(given, by_role) for noise in self.noises])
        usable = ~np.isnan(given).any(axis=1) & ~np.isnan(groups).any(axis=1)
        observed = np.full(sizes.shape, np.nan)
        for at, name in self.scored.items():
            observed[:, [at]] = self.responses[at].conform(Y, table_of([name], self._labels))
        if self.noise.family:
            self.noise.family.require_possible(observed.ravel(), sizes.ravel())
        parts = (each[usable] for each in (given, observed, sizes, groups))
        copied = {name: text[name] for name in self.copied}
        return QueryBlock(usable, table_of(self.echoed, []).values, *parts, copied)  # type: ignore[call-arg]
