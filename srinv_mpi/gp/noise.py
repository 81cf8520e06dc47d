"""The noise of a new observation, where the fit had a weight or an error for each row."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.base.conversion import noise_factor
from srinv_mpi.base.quantities import column_units, stated_unit
from srinv_mpi.gp.model import Model
from srinv_mpi.gp.posterior import Mixture
from srinv_mpi.kernels.tables import CodedTable
from srinv_mpi.parallel import RowBlocks

VARIANCE, SD, WEIGHT = "variance", "sd", "weight"


def noise_unit(noise: Any) -> str | None:
    """The unit that a noise states: one variance, or one for each point."""
    rows = noise.rows if isinstance(noise, RowBlocks) else noise
    return next(iter(column_units(rows)), None) or stated_unit(rows)


def as_variances(values: Array, unit: str | None, y_unit: str | None, name: str) -> Array:
    """Variances in a stated unit, in the square of that of y."""
    return values * noise_factor(unit, y_unit, True, name)


class ObservationNoise:
    """The model's noise over a row's weight, plus the row's own. Nothing here is collective.

    A row's own noise comes in the roles `VARIANCE` and `SD`, and its weight in `WEIGHT`."""

    def __init__(self, model: Model | Mixture, noise: float) -> None:
        inputs, shares = model.inputs, getattr(model, "noise_shares", None)
        self._noise, self._columns = noise, inputs.noise_columns or {}
        self._unit = inputs.y_unit or (inputs.units or {}).get(inputs.y_name or "")
        self.column_units = inputs.noise_units or {}  # in the training table, by role
        self.is_weighted = shares is not None
        self._needs_weight = bool(shares is not None and noise and (shares != 1).any())
        self._needs_errors = isinstance(model, Model) and bool(model.known_noise.any())

    def columns_among(self, names: Collection[str], named: Collection[str]) -> dict[str, str]:
        """By role, those of the fit's columns that a new table has. The roles that are `named`
        come from elsewhere."""
        folded = {name.casefold(): name for name in names}
        found = {
            role: name if name in names else folded[name.casefold()]
            for role, name in self._columns.items()
            if name.casefold() in folded and role not in named
        }
        # A part of a row's own noise would pass for all of it.
        if {VARIANCE, SD} & ({*named} | ({*self._columns} - {*found})):
            return {role: name for role, name in found.items() if role == WEIGHT}
        return found

    def lacking(self, roles: Collection[str]) -> str | None:
        """Why a new observation has no sd, if only these roles are given."""
        needs = []
        if self._needs_errors and not {VARIANCE, SD} & {*roles}:
            needs += [("an error", "--noise-column or --noise-sd-column", "known_noise=")]
        if self._needs_weight and WEIGHT not in roles:
            needs += [("a weight", "--weight", "sample_weight=")]
        if not needs:
            return None
        what, flags, arguments = (" and ".join(each) for each in zip(*needs, strict=True))
        return (
            f"the fit had {what} for each row, so the sd of a new observation needs its own: give "
            f"{flags} ({arguments} in Python)"
        )

    def variances(self, count: int, given: Mapping[str, CodedTable]) -> Array:
        """For `count` rows, from one column for each role. NaN where it is not known."""
        total = np.full(count, np.nan if self.lacking(given) else 0.0)
        weights = np.ones(count)
        for role, column in given.items():
            values, unit, name = np.ravel(column.values), column.unit(0), column.name(0)
            if (values < 0).any():
                raise InputError(
                    f"{name!r} has a negative value, but the {role} of a row cannot be negative"
                )
            if role == WEIGHT:
                weights = np.where(values > 0, values, np.nan)
            elif role == VARIANCE:
                total += as_variances(values, unit, self._unit, repr(name))
            else:
                total += (noise_factor(unit, self._unit, False, repr(name)) * values) ** 2
        return total + self._noise / weights
