"""The file of a prediction: its columns, with their meanings and units. This runs on the root."""

from contextlib import AbstractContextManager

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
    "mean_latent": "posterior mean of {}",
    "sd_latent": "posterior standard deviation of {}",
}
_ANGLES = ({"units": "degrees_east", "standard_name": "longitude"},
           {"units": "degrees_north", "standard_name": "latitude"})  # fmt: skip


def average_names(has_link: bool) -> list[str]:
    return ["mean", *["sd", "mean_latent"] * has_link, "sd_latent"]


class ColumnMetadata:
    """What is known of the columns, under the names of the queries' table.

    Results and pictures are in the model's `units`. Coordinates are copied in the table's, which
    their `attributes` give."""

    def __init__(self, reader: QueryReader) -> None:
        model, (y,) = reader.model, reader.model.names[Y]
        self.y = y or distinct(reader.names[Y] or ["y"], [*reader.in_model])[0]
        self.classes = model.classes
        self.x, own = reader.names[X], {**reader.in_model, self.y: y}
        self.angles = [name for angle in model.angles for name in own if own[name] == angle]
        stated = reader.units | {self.y: reader.units.get((reader.names[Y] or [y])[0], "")}
        self.units = stated | {k: model.units[v] for k, v in own.items() if v in model.units}
        copied = self.units | stated | {self.y: self.units[self.y]}
        self.attributes = {name: cf_attributes(unit) for name, unit in copied.items() if unit}
        for name, standard in zip(self.angles, _ANGLES, strict=False):
            self.units[name] = standard["units"]
            if is_in_degrees(copied.get(name)):
                self.attributes[name] = standard


class PredictionOutput:
    """Making one checks that `rows` results can be written."""

    def __init__(
        self,
        path: str,
        reader: QueryReader,
        rows: int,
        draws: int,
        verbatim: bool,
        quantiles: list[float] | None,
        exceed: float | None,
    ) -> None:
        self._path, self._reader, self._verbatim, noise = path, reader, verbatim, reader.noise
        self._columns = noise.names, *checked_levels(quantiles or (), exceed)
        self._results = [*noise.predictive(*np.empty((3, 0))).columns(*self._columns)]
        self._results += [f"draw{number + 1}" for number in range(draws)]
        self._text = reader.copied
        self._echoed = reader.echoed if reader.grid or is_netcdf(path) else []
        if by := reader.averaged_by:
            self._echoed = [name for name in by if reader.grid and name in reader.echoed]
            self._results, rows = average_names(noise.has_link), 0
            self._text = [] if self._echoed else by
        if clash := [name for name in self._text + self._echoed if name in self._results]:
            raise InputError(f"the output has a column {clash[0]}, so another cannot be kept")
        check_format(path, has_text=bool(self._text), allows_netcdf=True)
        check_output(path, size=output_bytes(path, rows * len(self._echoed + self._results)))

    def open(self, axes: dict[str, Array] | None = None) -> AbstractContextManager[Writer]:
        """`axes` are those of a netCDF file; by default the grid's."""
        metadata, grid = ColumnMetadata(self._reader), self._reader.grid
        if axes is None:
            axes = dict(grid.axes) if grid else {}
            dated = {name for name in self._text if self._reader.units.get(name) == DATES} & {*axes}
            axes |= {name: np.array([*map(parse_date, axes[name])]) for name in dated}
        # Text has no units, even where it was copied from a column that has.
        numeric = [*self._echoed, *(name for name in axes if axes[name].dtype.kind == "f")]
        attributes = {name: metadata.attributes.get(name, {}) for name in numeric}
        units = {k: v for k, v in metadata.attributes.get(metadata.y, {}).items() if k == "units"}
        attributes |= {name: self._meaning(name, metadata.y, units) for name in self._results}
        return open_output(
            self._path,
            self._echoed + self._results,
            text_names=self._text,
            verbatim=self._verbatim,
            coordinates=self._echoed,
            axes=axes or None,
            attributes=attributes,
        )

    def _meaning(self, name: str, y: str, units: dict[str, str]) -> dict[str, str]:
        family, is_drawn = self._reader.noise.family, name.startswith("draw")
        if name == EXCEED:
            return {"units": "1", "long_name": f"probability that {y} exceeds {self._columns[2]:g}"}
        if family and self._reader.noise.has_link and (is_drawn or name.endswith("latent")):
            y, units = f"{y} on the {family.link} scale", {}
        other = "posterior draw of {}" if is_drawn else f"{name[1:]} quantile of a new {{}}"
        key = "sd_latent" if name == "sd" and self._reader.averaged_by else name
        return units | {"long_name": _MEANINGS.get(key, other).format(y)}

    def write_averages(self, labels: dict[float, str], averages: dict[str, Array]) -> None:
        """Labels that are numbers or dates make an axis."""
        (name,), codes = self._reader.averaged_by, np.array([*labels])
        with self.open({} if is_text_code(codes).any() else {name: codes}) as writer:
            columns = [codes] * len(self._echoed) + [*averages.values()]
            writer.write(np.column_stack(columns), {name: [*labels.values()]})

    def rows(self, block: QueryBlock, predicted: Predictive, draws: Array | None) -> Array:
        """Rows that could not be used stay, with no results."""
        rows = np.full((len(block.usable), len(self._results)), np.nan)
        columns = [*predicted.columns(*self._columns).values(), *([] if draws is None else [draws])]
        rows[block.usable] = np.column_stack(columns)
        return np.hstack([block.coordinates, rows]) if self._echoed else rows
