"""From a maximum to the attributes of a fitted `VarianceComponents`. All is collective."""

from typing import Any

import numpy as np

from srinv_mpi.base import Array, combine
from srinv_mpi.base.progress import show_stage
from srinv_mpi.gp.fit.summary import aic
from srinv_mpi.gp.reml import held_out, summary
from srinv_mpi.gp.reml.data import TraitData
from srinv_mpi.gp.reml.predictions import Effect, Predictions
from srinv_mpi.gp.reml.search import Maximum, SearchOptions, find_maximum
from srinv_mpi.gp.reml.table import TraitTable
from srinv_mpi.matrices.contract import RowMatrix
from srinv_mpi.matrices.labels import LabelRows
from srinv_mpi.parallel import gather_everywhere

Attributes = dict[str, Any]


def estimates(
    data: TraitData, table: TraitTable, found: Maximum, options: SearchOptions
) -> Attributes:
    group, solved = data.training.group, found.solved
    tables = group.decide(lambda: summary.estimate_tables(data, found, table))
    if at_bound := tables.pop("at_bound"):
        group.warn(
            f"the estimate of {', '.join(at_bound)} is at its bound, "
            + (
                "with a variance of 0 or a correlation of ±1"
                if data.stacked
                else "so it has no standard error"
            )
        )
    loglik = combine(-data.log_unit(), (1.0, found.loglik))
    restricted = combine(solved.restriction + data.log_unit(True), (1.0, loglik))
    count = (
        sum(not each["held"] for each in tables["parameters"].values()) + data.training.regressors
    )
    is_lost = ~np.isnan(table.y).all(axis=1) & table.lacks_covariate
    return {
        "info_": solved.system.describe()
        | {"blur": tables.pop("blur")}
        | ({"reason": found.reason} if found.reason else {}),
        "coefficient_table_": tables.pop("coefficients"),
        **{f"{key}_": value for key, value in tables.items()},
        "loglik_": loglik,
        "restricted_loglik_": restricted if options.is_restricted else None,
        "aic_": aic(loglik.value, count),
        "gain_left_": found.optimum.gain_left,
        "converged_": found.converged,
        "n_samples_fit_": len(table.observed),
        "n_missing_covariate_": int(is_lost.sum()),
        "classes_": table.classes,
    }


def tests(data: TraitData, found: Maximum, options: SearchOptions, count: int) -> Attributes:
    """Each of the `count` components is left out in turn, and the others are estimated anew."""
    ratios = {}
    for term, key in enumerate(summary.component_keys(count)):
        with options.checkpoint.scope(f"without{term}"):
            rival = find_maximum(data, options, without=term).objective(options.is_restricted)
        ratios[key] = summary.likelihood_ratio(
            found.objective(options.is_restricted), rival, data.cells.count
        )
    return {"tests_": ratios}


def _by_record(data: TraitData, ours: Array) -> Array:
    """Whole and in the user's units, from our cells: a row for each observed record."""
    cells = data.cells
    whole = np.full((cells.site_layout.n, cells.count), np.nan)
    whole[*cells.whole] = gather_everywhere(cells.group, ours, cells.layout)
    return np.asarray(whole * data.scales)


def _as_y(table: TraitTable, by_trait: Array) -> Array:
    return by_trait if table.names[1:] else by_trait[..., 0]


def left_out(data: TraitData, table: TraitTable, found: Maximum) -> Attributes:
    """With a row for each record."""
    show_stage("leaving rows out")
    blups = held_out.left_out_blups(found.solved, data.training.values)
    whole = np.full((2, *table.y.shape), np.nan)
    whole[:, table.observed] = [
        _by_record(data, each) for each in (blups, found.solved.residuals[:, 0])
    ]
    return dict(zip(("loo_blup_", "adjusted_y_"), _as_y(table, whole), strict=True))


def accuracy(data: TraitData, table: TraitTable, found: Maximum, folds: Array) -> Attributes:
    """`folds` has that of each observed record."""
    ours = folds[data.cells.whole[0, data.cells.layout.mine]]
    both = held_out.held_out_blups(found.solved, data.training.values, ours)
    blups, adjusted = (_by_record(data, each).T for each in both)
    counts = [len({*table.owners[table.observed][~np.isnan(each)]}) for each in adjusted]
    each = dict(zip(table.names, map(held_out.accuracy, blups, adjusted, counts), strict=True))
    return {"accuracy_": each if table.names[1:] else each[table.names[0]]}


def predictions(
    data: TraitData, table: TraitTable, found: Maximum, matrices: list[RowMatrix], with_se: bool
) -> tuple[Attributes, float | None]:
    """For each row of the `matrices`, and the relative error of any standard errors."""
    group, system = data.cells.group, found.solved.system
    terms = dict(enumerate(each.unshifted() for each in matrices))
    for column in range(len(table.group_names)):
        if (labels := table.labels_of_rows(column)) is not None:
            terms[len(matrices) + column] = LabelRows(group, matrices[0].layout, labels)
    couplings = group.decide(lambda: data.covariance.matrices(found.optimum.position))
    effects = [Effect(term, couplings[at]) for at, term in terms.items()]
    predicted = Predictions(effects, found.solved, data.cells, table.owners[table.observed])
    blups = _as_y(table, predicted.means() * data.scales)
    own = {"blups_": {f"blup{at + 1}": each for at, each in zip(terms, blups, strict=True)}}
    if not with_se:
        return own | {"blup_": blups.sum(axis=0), "ses_": None, "se_": None}, None
    show_stage("standard errors of the predictions")
    errors, gap = predicted.standard_errors(system.settings.seed)
    *apart, of_sum = _as_y(table, errors * data.scales)
    own["ses_"] = {f"se{at + 1}": each for at, each in zip(terms, apart, strict=True)}
    return own | {"blup_": blups.sum(axis=0), "se_": of_sum}, gap
