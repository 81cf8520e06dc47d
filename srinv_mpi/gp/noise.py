"""What a new observation has of its own: its noise, its trials or its exposure."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.base.conversion import convert, noise_factor
from srinv_mpi.base.quantities import column_units, stated_unit
from srinv_mpi.families.contract import EXPOSURE, NOISE, TRIALS
from srinv_mpi.families.predictive import Predictive, predictive
from srinv_mpi.gp.model import Model
from srinv_mpi.gp.posterior import Mixture
from srinv_mpi.kernels.features import on_sphere
from srinv_mpi.kernels.tables import CodedTable
from srinv_mpi.parallel import own_rows

VARIANCE, SD, WEIGHT = "variance", "sd", "weight"
NO_KNOWN_NOISE = "a known error of y is not one of log y: give a column of logarithms as y instead"
ARGUMENTS = {VARIANCE: "known_noise", WEIGHT: "sample_weight", TRIALS: TRIALS, EXPOSURE: EXPOSURE}


def noise_unit(noise: Any) -> str | None:
    """The unit that a noise states: one variance, or one for each point."""
    rows = own_rows(noise)
    return next(iter(column_units(rows)), None) or stated_unit(rows)


def as_variances(values: Array, unit: str | None, y_unit: str | None, name: str) -> Array:
    """Variances in a stated unit, in the square of that of y."""
    return values * noise_factor(unit, y_unit, True, name)


class ObservationNoise:
    """The model's noise over a row's weight, plus the row's own. Nothing here is collective.

    A row's own noise comes in the roles `VARIANCE` and `SD`, and its weight in `WEIGHT`. A family
    with a link has no noise, and takes `TRIALS` or `EXPOSURE` instead. Those are 1 by default.

    names: of the columns that a prediction gives.
    latent_scale: the link or the transform, if the function is not on the scale of y.
    """

    def __init__(self, model: Model | Mixture, noise: float) -> None:
        inputs, shares = model.inputs, getattr(model, "noise_shares", None)
        self._model = model if isinstance(model, Model) else None
        self.family = family = self._model.family if self._model else None
        self.has_link = bool(family and family.size_name != NOISE)
        self.transform = self._model.transform if self._model else None
        self.latent_scale = family.link if family and self.has_link else self.transform
        is_plain = not (family or self.transform or (self._model and self._model.noise_function))
        own = [*["median"] * bool(self.transform), *["mean_latent"] * (not is_plain)]
        self.names = ("mean", "sd", *own, "sd_latent")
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

    def assumed_size(self, roles: Collection[str]) -> str | None:
        """The trials or the exposure, if the fit had them and they are not among these roles."""
        has_sizes = self._model is not None and self._model.sizes is not None
        name = self.family.size_name if self.family and has_sizes else None
        return None if name in roles else name

    def predictive(self, means: Array, variances: Any, sizes: Array) -> Predictive:
        """From the latent function's moments."""
        return predictive(self.family, means, variances, sizes, self.transform)

    def _amounts(self, count: int, column: CodedTable | None) -> Array:
        assert self.family is not None
        if column is None:
            return np.ones(count)
        values, role = np.ravel(column.values), str(self.family.size_name)
        if (unit := column.unit(0)) and (wanted := self.column_units.get(role)):
            if (converted := convert(values, unit, wanted, are_differences=True)) is None:
                raise InputError(f"the {role} is in {unit}, but that of the fit was in {wanted}")
            values = converted
        if (values < 0).any() or (role == TRIALS and (values % 1 > 0).any()):
            raise InputError(f"{column.name(0)!r} has a value that no row's {role} can be")
        return np.array(values)

    def _factors(self, inputs: Array) -> Array:
        if not (model := self._model) or model.noise_function is None:
            return np.ones(len(inputs))
        is_complete, factors = ~np.isnan(inputs).any(axis=1), np.full(len(inputs), np.nan)
        x, covariates = np.hsplit(inputs[is_complete], [model.inputs.dim])
        points = on_sphere(x) if model.inputs.lonlat else x
        factors[is_complete] = model.noise_factors(points, model.inputs.design.at(covariates))
        return factors

    def sizes(self, inputs: Array, given: Mapping[str, CodedTable]) -> Array:
        """For rows with these coordinates and covariates, from one column for each role: the noise,
        the trials or the exposure. It is NaN where it is not known."""
        count, family = len(inputs), self.family
        taken = [family.size_name] if family and self.has_link else [VARIANCE, SD, WEIGHT]
        for role in (role for role in given if role not in taken):
            name = family.name if family else "gaussian"
            raise InputError(f"a model of the {name} family takes no {role} for its rows")
        if self.transform and {VARIANCE, SD} & {*given}:
            raise InputError(NO_KNOWN_NOISE)
        if self.has_link:
            return self._amounts(count, next(iter(given.values()), None))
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
        return np.asarray(total + self._noise * self._factors(inputs) / weights)
