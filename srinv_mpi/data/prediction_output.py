"""The file of a prediction: its columns, with their meanings and units. This runs on the root."""

from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.base.conversion import DATES, cf_attributes
from srinv_mpi.base.labels import is_text_code
from srinv_mpi.data.outputs import output_bytes
from srinv_mpi.data.query_reader import QueryBlock, QueryReader
from srinv_mpi.families.predictive import EXCEED, Predictive, checked_levels
from srinv_mpi.files.atomic import check_output
from srinv_mpi.files.outputs import Writer, check_format, is_netcdf, open_output
from srinv_mpi.files.text.dates import parse_date
from srinv_mpi.files.writers.form import distinct
from srinv_mpi.gp.columns import X, Y
from srinv_mpi.kernels.angles import is_in_degrees

_MEANINGS = {
    "mean": "posterior mean of {}",
    "sd": "standard deviation of a new observation of {}",
    "median": "median of a new observation of {}",
    "trend": "trend of {}",
    "mean_latent": "posterior mean of {}",
    "sd_latent": "posterior standard deviation of {}",
}
_ANGLES = ({"units": "degrees_east", "standard_name": "longitude"},
           {"units": "degrees_north", "standard_name": "latitude"})  # fmt: skip


def average_names(is_bent: bool) -> list[str]:
    return ["mean", *["sd", "mean_latent"] * is_bent, "sd_latent"]


def further_names(model: Any, has_terms: bool, draws: int) -> list[str]:
    """Of a fitted estimator's columns after those of its distribution."""
    return (model._models[0].term_names if has_terms else []) + [
        f"draw{at + 1}" for at in range(draws)
    ]


class ColumnMetadata:
    """What is known of the columns, under the names of the queries' table.

    Results and pictures are in the model's `units`. Coordinates are copied in the table's, which
    their `attributes` give."""

    def __init__(self, reader: QueryReader, response: int = 0) -> None:
        model, column = reader.responses[response], reader.scored.get(response)
        (y,), unnamed = model.names[Y], str(response) if reader.responses[1:] else "y"
        self.y = y or distinct([column or unnamed], [*reader.in_model])[0]
        self.prefix, self.latent_scale = (
            f"{self.y}_" * bool(reader.responses[1:]),
            reader.noise.latent_scale,
        )
        self.classes = model.classes
        self.x, own = reader.names[X], {**reader.in_model, self.y: y}
        self.angles = [name for angle in model.angles for name in own if own[name] == angle]
        stated = reader.units | {self.y: reader.units.get(column or y, "")}
        self.units = stated | {k: model.units[v] for k, v in own.items() if v in model.units}
        copied = self.units | stated | {self.y: self.units[self.y]}
        self.attributes = {name: cf_attributes(unit) for name, unit in copied.items() if unit}
        for name, standard in zip(self.angles, _ANGLES, strict=False):
            self.units[name] = standard["units"]
            if is_in_degrees(copied.get(name)):
                self.attributes[name] = standard


class PredictionOutput:
    """Making one checks that `rows` results can be written. `further` are the names of each
    response's columns after those of its distribution."""

    def __init__(
        self,
        path: str,
        reader: QueryReader,
        rows: int,
        further: list[str],
        verbatim: bool,
        quantiles: list[float] | None,
        exceed: float | None,
    ) -> None:
        self._path, self._reader, self._verbatim, noise = path, reader, verbatim, reader.noise
        self._columns = noise.names, *checked_levels(quantiles or (), exceed)
        self._own = [*noise.predictive(*np.empty((3, 0))).columns(*self._columns), *further]
        self._text = reader.copied
        self._echoed = reader.echoed if reader.grid or is_netcdf(path) else []
        if by := reader.averaged_by:
            self._echoed = [name for name in by if reader.grid and name in reader.echoed]
            self._own, rows = average_names(bool(noise.latent_scale)), 0
            self._text = [] if self._echoed else by
        self._metadata = [ColumnMetadata(reader, at) for at in range(len(reader.responses))]
        self._results = [each.prefix + name for each in self._metadata for name in self._own]
        if len({*self._results}) < len(self._results):
            raise InputError("the responses' names would give two columns one name: rename one")
        if clash := [name for name in self._text + self._echoed if name in self._results]:
            raise InputError(f"the output has a column {clash[0]}, so another cannot be kept")
        check_format(path, has_text=bool(self._text), allows_netcdf=True)
        check_output(path, size=output_bytes(path, rows * len(self._echoed + self._results)))

    def open(self, axes: dict[str, Array] | None = None) -> AbstractContextManager[Writer]:
        """`axes` are those of a netCDF file; by default the grid's."""
        metadata, grid = self._metadata[0], self._reader.grid
        if axes is None:
            axes = dict(grid.axes) if grid else {}
            dated = {name for name in self._text if self._reader.units.get(name) == DATES} & {*axes}
            axes |= {name: np.array([*map(parse_date, axes[name])]) for name in dated}
        # Text has no units, even where it was copied from a column that has.
        numeric = [*self._echoed, *(name for name in axes if axes[name].dtype.kind == "f")]
        attributes = {name: metadata.attributes.get(name, {}) for name in numeric}
        for each in self._metadata:
            attributes |= {each.prefix + name: self._meaning(name, each) for name in self._own}
        return open_output(
            self._path,
            self._echoed + self._results,
            text_names=self._text,
            verbatim=self._verbatim,
            coordinates=self._echoed,
            axes=axes or None,
            attributes=attributes,
        )

    def _meaning(self, name: str, metadata: ColumnMetadata) -> dict[str, str]:
        y, kind = metadata.y, name.rstrip("0123456789")
        units = {k: v for k, v in metadata.attributes.get(y, {}).items() if k == "units"}
        if name == EXCEED:
            return {"units": "1", "long_name": f"probability that {y} exceeds {self._columns[2]:g}"}
        if metadata.latent_scale and kind.endswith(("latent", "draw", "term", "trend")):
            y, units = f"{y} on the {metadata.latent_scale} scale", {}
        others = {"draw": "posterior draw of {}", "term": f"posterior mean of {name} of {{}}"}
        other = others.get(kind, f"{name[1:]} quantile of a new {{}}")
        key = "sd_latent" if name == "sd" and self._reader.averaged_by else name
        return units | {"long_name": _MEANINGS.get(key, other).format(y)}

    def write_averages(self, labels: dict[float, str], averages: dict[str, Array]) -> None:
        """Labels that are numbers or dates make an axis."""
        (name,), codes = self._reader.averaged_by, np.array([*labels])
        with self.open({} if is_text_code(codes).any() else {name: codes}) as writer:
            columns = [codes] * len(self._echoed) + [
                np.dstack([*averages.values()]).reshape(len(codes), -1)
            ]
            writer.write(np.column_stack(columns), {name: [*labels.values()]})

    def rows(self, block: QueryBlock, predicted: list[Predictive], further: Array) -> Array:
        """Rows that could not be used stay, with no results. `further` is rows x responses x
        names."""
        rows, columns = np.full((len(block.usable), len(self._results)), np.nan), list[Array]()
        for at, each in enumerate(predicted):
            columns += [*each.columns(*self._columns).values(), further[:, at]]
        rows[block.usable] = np.column_stack(columns)
        return np.hstack([block.coordinates, rows]) if self._echoed else rows
