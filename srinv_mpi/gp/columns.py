"""The columns that a fitted model takes, and the conforming of a new table to them."""

from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.base.conversion import DATES, convert, has_epoch
from srinv_mpi.base.labels import is_text_code, label_code, label_codes
from srinv_mpi.base.quantities import has_times
from srinv_mpi.base.table import Table
from srinv_mpi.gp.covariates import coded_rows, covariate_names
from srinv_mpi.gp.model import Model, point_names
from srinv_mpi.gp.posterior import Mixture
from srinv_mpi.kernels import angles
from srinv_mpi.kernels.columns import angle_places, coded_points, label_places, used_places
from srinv_mpi.kernels.levels import Spellings, likely_spellings
from srinv_mpi.kernels.tables import CodedTable, column_names, columns_at, match_columns

X, COVARIATES, Y = "coordinates", "covariates", "y"
_STEPS = {"Y": "years", "M": "months", "W": "weeks", "D": "days", "h": "hours", "m": "minutes"}


class ModelColumns:
    """What a model takes in each of the roles `X`, `COVARIATES` and `Y`. Nothing is collective.

    names: of each role's columns. Where the fit had none, they are made up.
    stated: the names that the fit had, or None.
    units: of the columns that have one.
    angles: the longitude and the latitude, if there are any.
    used: the coordinates that the kernel takes.
    labels: the columns that hold labels, and not numbers.
    classes: the labels of y that stand for 0 and 1, if it had any.
    regressors: how many the covariates give, at most.
    """

    def __init__(self, model: Model | Mixture, similar_labels: str | None = None) -> None:
        self._model, self._kernel, inputs = model, getattr(model, "kernel", None), model.inputs
        x = point_names(inputs.x_names, inputs.dim)
        covariates = covariate_names(inputs.covariate_names, inputs.covariates)
        self.names = {X: x, COVARIATES: covariates, Y: [inputs.y_name or ""]}
        self.stated = {X: inputs.x_names, COVARIATES: inputs.covariate_names}
        self.units = ({self.names[Y][0]: inputs.y_unit} if inputs.y_unit else {}) | (
            inputs.units or {}
        )
        pair = (0, 1) if inputs.lonlat else angle_places(self._kernel, inputs.dim)
        self.angles = [x[at] for at in pair]
        self.used = [x[at] for at in used_places(self._kernel, inputs.dim)]
        self._idle = {*x} - {*self.used}
        pairs = zip(covariates, inputs.levels or (), strict=False)
        self._levels = {name: levels for name, levels in pairs if levels}
        self._groups = {x[at]: at for at in sorted(label_places(self._kernel, inputs.dim))}
        groups = (name for name in self._groups if not has_epoch(self.units.get(name)))
        self.labels = [*(name for name in groups if name not in covariates), *self._levels]
        self.regressors = len(covariates) + len(inputs.design.labels)
        self.classes = inputs.classes
        self._spellings = Spellings(similar_labels)
        for name, levels in [*(inputs.groups or {}).items(), *self._levels.items()]:
            self._spellings.declare(name, levels)

    def require_count(self, role: str, count: int) -> None:
        if count != (wanted := len(self.names[role])):
            raise InputError(f"the model takes {wanted} {role[:-1]}(s), not {count}")

    def in_order(self, given: dict[str, list[str]], are_names: bool) -> dict[str, list[str]]:
        """The columns that a user chose for each role, in the model's order. The model's own names
        go by name, and others by position. Unless they `are_names`, they only number columns."""
        ordered = dict(given)
        for role, names in given.items():
            self.require_count(role, len(names))
            if are_names and self.stated[role]:
                places = match_columns(names, self.names[role], f"the model's {role}", True)
                ordered[role] = [names[at] for at in places]
        own = {name for role in given for name in self.stated[role] or ()} if are_names else ()
        for role, names in ordered.items():
            for name, wanted in zip(names, self.names[role], strict=True):
                if name != wanted and name in own:
                    raise InputError(
                        f"column {name!r} had another role in the fit, and cannot stand for the "
                        f"model's {wanted!r}: leave out --x and --covariates, or rename it"
                    )
        return ordered

    def coded(self, role: str, table: Any) -> CodedTable:
        """A role's columns of an array, a DataFrame or a `Table`, in the model's order."""
        if (names := column_names(table)) and self.stated[role] and [*names] != self.names[role]:
            table = columns_at(table, match_columns(names, self.names[role], f"the model's {role}"))
        if role == COVARIATES:
            labels = [at for at, name in enumerate(self.names[role]) if name in self._levels]
            found = coded_rows(table, labels)
            self.require_count(role, len(found.levels))
            return found
        return (
            self._as_counted_before(table) or coded_points(self._kernel, table, is_fitted=True)[1]
        )

    def _as_counted_before(self, table: Any) -> CodedTable | None:
        """Fits of formats 1 and 2 took an array of times as the whole numbers that it stores, and
        those of format 1 a DataFrame's too. None for any other table or model."""
        has_units = self._model.inputs.units is not None
        if isinstance(table, np.ndarray) and table.dtype.kind in "Mm":
            code, count = np.datetime_data(table.dtype)
            unit = f"{count} " * (count > 1) + _STEPS.get(code, code)
            unit += " since 1970-01-01" * (table.dtype.kind == "M")
            if not has_units or all(self.units.get(name) == unit for name in self.names[X]):
                counts = np.where(np.isnat(table), np.nan, table.astype(np.int64))
                return CodedTable(counts, None, [], [unit] * len(self.names[X]))
        elif not has_units and has_times(table):
            return CodedTable(table, list(column_names(table) or ()) or None, [])
        return None

    def conform(self, role: str, table: CodedTable) -> Array:
        """A role's columns as the model takes them: in its units, and with its codes for labels.

        `table` has them in the model's order, as a matrix, under any names."""
        values = np.array(table.values, float)
        for at, name in enumerate(self.names[role] if values.size else ()):
            own, labels = table.name(at), table.levels[at] if table.levels else None
            if role == X and name in self._idle:
                values[:, at] = 0
            elif role == Y and self.classes:
                values[:, at] = self._as_classes(values[:, at], own, labels or [])
            elif name in (self._groups if role == X else self._levels):
                column = self._converted(name, values[:, at], own, table.unit(at))
                values[:, at] = self._recoded(name, column, own, labels or [])
            elif labels and is_text_code(values[:, at]).any():
                raise InputError(f"column {own!r} holds text, where the fit had numbers")
            else:
                self._require_role(name, own, table.unit(at))
                values[:, at] = self._converted(name, values[:, at], own, table.unit(at))
        return values

    def grouped(self, name: str, codes: Array, labels: list[str]) -> tuple[Array, dict[float, str]]:
        """The codes of any column of labels, such as one to average by, and the level of each."""
        codes = self._spellings.recoded(name, codes, labels)
        levels = (self._spellings.level(name, label) for label in labels)
        return codes, {label_code(level): level for level in levels}

    def table(self, role: str, values: Array) -> Table:
        """Values that have been conformed, as a table that needs no further change."""
        return Table(values, self.names[role], units=self.units)

    def _as_classes(self, codes: Array, own: str, labels: list[str]) -> Array:
        known = label_codes(classes := self.classes or [])
        for label in (label for label in labels if label_code(label) not in known):
            raise InputError(
                f"column {own!r} has the class {label!r}, but the fit had {' and '.join(classes)}"
            )
        return np.where(np.isnan(codes), np.nan, codes == known[1])

    def _require_role(self, name: str, own: str, unit: str | None) -> None:
        """A latitude must not stand in for a longitude, or the other way round."""
        if not unit and (own == name or own.isdigit()):
            return
        wanted = angles.angle_role(name, self.units.get(name))
        if wanted is None and name in self.angles:
            wanted = (angles.LONGITUDE, angles.LATITUDE)[self.angles.index(name)]
        if wanted and (found := angles.angle_role(own, unit)) not in (None, wanted):
            raise InputError(
                f"column {own!r} is a {found}, but the model takes a {wanted} in its place: give "
                f"the columns in the order of the model's {', '.join(self.names[X])}"
            )

    def _converted(self, name: str, values: Array, own: str, unit: str | None) -> Array:
        inputs, wanted = self._model.inputs, self.units.get(name)
        if unit == wanted or (inputs.units is None and unit != DATES and name not in self.angles):
            return values
        if unit is None and has_epoch(wanted):
            # A spreadsheet's serial numbers, or years, would pass for days since 1970.
            example = "days since DATE" if wanted == DATES else wanted
            raise InputError(
                f"the model was fitted on dates, but column {own!r} has none: give dates, such as "
                f'2022-05-01, or state its unit: --units "{own}={example}", or a Table\'s units'
            )
        if unit is None and name in (inputs.in_degrees or ()):
            raise InputError(
                f"the fit converted {name!r} to degrees, and column {own!r} has no unit: state "
                f"it, as in --units {own}=degrees or a Table's units"
            )
        if name in self.angles and angles.is_in_degrees(wanted):
            return angles.in_degrees(values, own, unit)
        if wanted is None and has_epoch(unit):
            raise InputError(
                f"column {own!r} holds dates, in {unit}, but the model was fitted on plain numbers "
                f"there: fit on dates, or give such numbers, which may need --units {own}=none"
            )
        if unit is None or wanted is None:
            return values
        if (found := convert(values, unit, wanted)) is None:
            raise InputError(
                f"column {own!r} is in {unit}, which cannot be converted to the model's {wanted}: "
                "convert it, or, if the stated unit is wrong, give the right one with --units"
            )
        return found

    def _recoded(self, name: str, codes: Array, own: str, labels: list[str]) -> Array:
        if labels and name not in self._levels and self._model.inputs.groups is None:
            # Formats 1 and 2 hold only the codes of a kernel's labels, as those were typed.
            stored = set(self._model.points[:, self._groups[name]].tolist())
            for label in labels:
                typed = [label] if label_code(label) in stored else likely_spellings(label)
                self._spellings.declare(name, (t for t in typed if label_code(t) in stored))
        codes = self._spellings.recoded(name, codes, labels)
        if name in self._levels:
            is_new = ~np.isin(codes, label_codes(self._levels[name])) & ~np.isnan(codes)
            if is_new.any():
                code = codes[is_new][0]
                level = next((label for label in labels if label_code(label) == code), f"{code:g}")
                raise InputError(
                    f"column {own!r} has a level that the fit did not have, {level!r}: it had "
                    + ", ".join(self._levels[name][:20])
                )
        return codes
