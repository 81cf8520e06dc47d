"""What a user passes to `fit`, as checked rows of numbers and the `Inputs` that describe them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.base.arrays import with_gaps
from srinv_mpi.base.choices import BERNOULLI
from srinv_mpi.base.quantities import column_units
from srinv_mpi.base.table import Table
from srinv_mpi.families.classes import as_two_classes
from srinv_mpi.families.contract import Family
from srinv_mpi.gp import covariates as regressors
from srinv_mpi.gp.design import Design
from srinv_mpi.gp.formulas import Term, is_derived, parse_terms, with_columns
from srinv_mpi.gp.model import Inputs, point_names
from srinv_mpi.gp.noise import as_variances, noise_unit
from srinv_mpi.gp.training import Observations
from srinv_mpi.inverse.arguments import per_point
from srinv_mpi.kernels.columns import (
    bound,
    coded_points,
    has_labels,
    label_places,
    named_columns,
    with_degrees,
)
from srinv_mpi.kernels.levels import Spellings
from srinv_mpi.kernels.tables import CodedTable, as_cells, column_names, columns_at
from srinv_mpi.parallel import GivenRows, Layout, ProcessGroup, RowBlocks, in_form_of, own_rows
from srinv_mpi.parallel.backend import backend_name


def validated(estimator: Any, X: Any, points: CodedTable, is_fit: bool) -> CodedTable:
    """The coded points of X, after scikit-learn's checks of all but their names."""
    from sklearn.utils.validation import check_array, validate_data  # `reml` starts without it

    if np.ma.is_masked(rows := own_rows(X)):
        raise InputError("X has masked values: fill them or leave those rows out")
    if isinstance(rows, Table) or (points.names and points.values is not rows):
        return points
    checks = {"dtype": np.float64, "ensure_min_samples": int(rows is X)}
    if points.names and (is_fit or hasattr(estimator, "feature_names_in_")):
        values = check_array(points.values, input_name="X", estimator=estimator, **checks)
    else:
        values = validate_data(estimator, points.values, reset=is_fit, **checks)
    return replace(points, values=values)


class ChosenCovariates(NamedTuple):
    """What the option `covariates` makes of the arguments of a fit."""

    X: Any
    covariates: Any
    kernel: Any
    terms: list[Term] | None = None  # which count among the columns of `covariates`
    in_both_roles: list[int] | None = None  # the places of those that stayed in X


def choose_covariates(
    group: ProcessGroup, X: Any, covariates: Any, chosen: Any, kernel: Any
) -> ChosenCovariates:
    """Collective. Plain covariates leave X, but for those that the kernel names, which its terms
    with no `on` then do not take. A column that only derived ones use stays as it is.

    If the `covariates` came apart, `chosen` has formulas of their columns."""
    if chosen is None:
        return ChosenCovariates(X, covariates, kernel)
    with group.together():
        if covariates is not None:
            rows = own_rows(covariates)
            if not any(map(is_derived, parse_terms(chosen, column_names(rows) or ()))):
                raise InputError("give the covariates once: as columns of X, or as an argument")
            places, terms = regressors.chosen_terms(columns_at(rows, _every_place(rows)), chosen)
            if len(places) < len(_every_place(rows)):
                raise InputError("the argument covariates has a column that no formula uses")
            terms = with_columns(terms, places.__getitem__)
            return ChosenCovariates(X, covariates, kernel, terms)
        places, terms = regressors.chosen_terms(rows := own_rows(X), chosen)
        plain = [places[term[0].column] for term in terms if not is_derived(term)]
        named = regressors.kept_places(rows, plain, named_columns(kernel))
        kept = [at for at in places if at in named or at not in plain]
        rest, covariates = regressors.split_off(rows, places, kept)
        spared = [at - sum(other < at for other in {*places} - {*kept}) for at in named]
        kernel = bound(kernel, column_names(rest), rest.shape[1], spared)
    tables = in_form_of(X, rest), in_form_of(X, covariates)
    return ChosenCovariates(*tables, kernel, terms, kept or None)


def _every_place(table: Any) -> list[int]:
    return [*range(as_cells(table).shape[1])]


def _agreed_units(
    group: ProcessGroup, units: Sequence[str | None], rows: Any
) -> Sequence[str | None]:
    """Collective: the unit of each column, or none at all. A process without rows has no say."""
    offers = group.allgather(list(units) if units and own_rows(rows).shape[0] else None)
    stated: list[list[str | None]] = [each if any(each) else [] for each in offers if each]
    if any(each != stated[0] for each in stated):
        raise InputError("the columns must have the same units on every process")
    return stated[0] if stated else []


def _points(group: ProcessGroup, estimator: Any, X: Any, kernel: Any) -> tuple[GivenRows, Inputs]:
    """Collective: our rows of the coordinates, and what is known of their columns."""
    with group.together():
        kernel, points = coded_points(kernel, own_rows(X))
        points = validated(estimator, X, points, is_fit=True)
    if has_labels(kernel):
        points = points.with_all_levels(group)
    stated = _agreed_units(group, points.units, points.values)
    with group.together():
        spellings = Spellings(vars(estimator).get("similar_labels"))
        points = replace(points, units=stated).respelt(spellings)
        points = with_degrees(kernel, points, bool(estimator.lonlat))
    given = GivenRows(group, in_form_of(X, points.values), "X")
    names = point_names(points.names, dim := given.rows.shape[1])
    units = list(zip(names, points.units, stated, strict=False))
    labels = sorted(label_places(kernel, dim)) if points.levels else ()
    return given, Inputs(
        dim=dim,
        lonlat=bool(estimator.lonlat),
        x_names=points.names,
        units={name: unit for name, unit, _ in reversed(units) if unit},
        in_degrees=[name for name, unit, before in units if unit != before] or None,
        groups={names[at]: levels for at in labels if (levels := points.levels[at])},
    )


def _weights(group: ProcessGroup, layout: Layout, given: Any) -> Array:
    weights = per_point(group, layout, given, "sample_weight")
    with group.together():
        if weights.shape[1] != 1 or (weights < 0).any():
            raise InputError("sample_weight must be one number for each row, and not negative")
    return weights[:, 0]


def _sizes(group: ProcessGroup, family: Family, y: GivenRows, given: Any) -> Array | None:
    """Our rows of the trials or the exposure, if any, once y has proved possible with them."""
    sizes = per_point(group, y.layout, 1.0 if given is None else given, family.size_name or "")
    with group.together():
        if sizes.shape[1] != 1:
            raise InputError(f"{family.size_name} must be one number for each row")
        for column in y.rows.T:
            family.require_possible(column, sizes[:, 0], y.layout.mine.start)
    return None if given is None else sizes[:, 0].copy()


def _known_noise(group: ProcessGroup, layout: Layout, given: Any, outputs: int) -> Array:
    noise = per_point(group, layout, given, "the known noise")
    with group.together():
        if noise.shape[1] not in (1, outputs):
            raise InputError(f"the known noise has {noise.shape[1]} columns, but y has {outputs}")
        if (noise < 0).any():
            raise InputError("the known noise holds variances, which cannot be negative")
    return noise


def _covariates(
    group: ProcessGroup, coded: CodedTable, rows: Array, terms: list[Term] | None, inputs: Inputs
) -> Inputs:
    """Collective: the inputs with these covariates, of which `rows` are ours that are used."""
    design = Design.of(group, coded, rows, terms)
    names, levels = design.names, design.levels
    if twice := {*names} & {*(inputs.in_degrees or ())}:
        raise InputError(f"the angle {min(twice)!r} is a covariate too: convert it to degrees")
    units = zip(names, _agreed_units(group, coded.units, coded.values), strict=False)
    return replace(
        inputs,
        terms=design.terms,
        covariates=rows.shape[1],
        covariate_names=coded.names,
        levels=levels if any(levels) else None,
        units={name: unit for name, unit in units if unit} | (inputs.units or {}),
    )


def _with_gaps(group: ProcessGroup, y: Any, layout: Layout) -> tuple[GivenRows, Array]:
    """Collective: our rows of y with zeros in its gaps, and which cells are observed."""
    with group.together():
        cells = with_gaps(own_rows(y), "y")
    is_seen = GivenRows(group, in_form_of(y, 1.0 * ~np.isnan(cells)), "y", layout).rows > 0
    return GivenRows(group, in_form_of(y, np.nan_to_num(cells)), "y", layout), is_seen


def observations(
    group: ProcessGroup,
    estimator: Any,
    chosen: ChosenCovariates,
    y: Any,
    known_noise: Any = None,
    weights: Any = None,
    family: Family | None = None,
    sizes: Any = None,
) -> tuple[list[tuple[Observations, Inputs]], bool]:
    """Collective: the data of a fit for each column of y, and whether y is a vector. `sizes` are
    the trials or the exposure of a `family`. Only a joint model's y may have gaps."""
    X, covariates, kernel, terms, in_both_roles = chosen
    backend_name(group)
    group.require_same(bool(estimator.lonlat), "lonlat")
    points, inputs = _points(group, estimator, X, kernel)
    if not (layout := points.layout).n:
        raise InputError("X has no rows")
    with group.together():
        if y is None:
            raise InputError(
                f"{type(estimator).__name__} requires y to be passed, but the target y is None"
            )
    if family and family.name == BERNOULLI:
        y, classes = as_two_classes(group, y)
        inputs = replace(inputs, classes=classes)
    if vars(estimator).get("joint"):
        targets, is_seen = _with_gaps(group, y, layout)
    else:
        with group.together():
            if not isinstance(y, RowBlocks) and not np.ma.is_masked(y):
                from sklearn.utils.validation import check_array

                check_array(y, ensure_2d=False, input_name="y", estimator=estimator)
        targets = GivenRows(group, y, "y", layout)
        is_seen = np.ones(targets.rows.shape, bool)
    rows, noise, count = points.rows[:, :0], points.rows[:, :0], targets.rows.shape[1]
    weights = None if weights is None else _weights(group, layout, weights)
    if family:
        sizes = _sizes(group, family, targets, sizes)
    if (amounts := sizes if weights is None else weights) is not None:
        is_seen &= amounts[:, None] > 0
        if not group.tally(int(np.sum(amounts > 0))):
            what = "row's trials or exposure" if weights is None else "sample weight"
            raise InputError(f"every {what} is zero")
    if covariates is not None:
        coded = regressors.coded(group, covariates, vars(estimator).get("similar_labels"))
        rows = GivenRows(group, coded.values, "covariates", layout).rows
        inputs = _covariates(group, coded, rows[is_seen.any(axis=1)], terms, inputs)
    if known_noise is not None:
        noise = _known_noise(group, layout, known_noise, count)
    y_names = column_names(own_rows(y))
    y_units = _agreed_units(group, column_units(own_rows(y)), y)
    stated = {name: unit for name, unit in zip(y_names or (), y_units, strict=False) if unit}
    inputs = replace(inputs, units=stated | (inputs.units or {}), in_both_roles=in_both_roles)

    def of_column(at: int) -> tuple[Observations, Inputs]:
        y_unit = y_units[at] if y_units else None
        with group.together():
            own = noise[:, [at]] if noise.shape[1] > 1 else noise
            own = as_variances(own, noise_unit(known_noise), y_unit, "known_noise")
        y_name = y_names[at] if y_names else None
        given = Observations(layout, points.rows, targets.rows[:, [at]], rows, own, weights, sizes)
        if not (given := given.where(group, is_seen[:, at])).layout.n:
            raise InputError(f"column {y_name or at} of y is not observed in any row")
        with group.together():
            given = replace(
                given, covariates=inputs.design.at(given.covariates), coded=given.covariates
            )
        return given, replace(inputs, y_name=y_name, y_unit=y_unit)

    return [of_column(at) for at in range(count)], targets.is_vector
