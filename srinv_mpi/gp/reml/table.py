"""A trait and its covariates, in the order of the matrices' rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError, row_labels
from srinv_mpi.base.arrays import with_gaps
from srinv_mpi.base.choices import BERNOULLI
from srinv_mpi.families.classes import as_two_classes
from srinv_mpi.families.contract import Family
from srinv_mpi.files.ids import match_present_ids
from srinv_mpi.gp import covariates as regressors
from srinv_mpi.gp.formulas import Term
from srinv_mpi.parallel import Group, RowBlocks


def _in_order(
    values: Array, labels: list[str] | None, ids: list[str] | None, n: int, name: str
) -> Array:
    """A row for each of the matrices', NaN where there is none."""
    if labels is None or ids is None or labels == ids:
        if len(values) != n:
            raise InputError(f"{name} has {len(values)} rows, but the matrices have {n}")
        return values
    order = match_present_ids(ids, labels, name)
    return np.where(order[:, None] < 0, np.nan, values[order])


@dataclass(frozen=True)
class TraitTable:
    """Whole, with a row for each of the matrices' and NaN for a gap. `covariates` are coded."""

    y: Array
    covariates: Array
    coded: regressors.Coded
    sizes: Array | None  # the trials or the exposure
    classes: list[str] | None
    terms: list[Term] | None = None  # of derived covariates

    @classmethod
    def of(
        cls,
        group: Group,
        given: tuple[Any, Any, Any],
        rows: tuple[int, list[str] | None],
        family: Family | None,
        similar_labels: str | None,
    ) -> "TraitTable":
        """Collective, from y, covariates and sizes, and the count and the ids of the rows."""
        (y, covariates, sizes), (n, ids), classes = given, rows, None
        coded, extra = regressors.Coded(np.empty((n, 0)), None, []), np.empty((n, 0))
        if covariates is not None:
            coded = regressors.coded(group, covariates, similar_labels)
        if family and family.name == BERNOULLI:
            y, classes = as_two_classes(group, y)

        def ordered(values: Any, source: Any, name: str) -> Array:
            if isinstance(values, RowBlocks):
                raise InputError(f"{name} must be whole, and not in RowBlocks")
            return _in_order(with_gaps(values, name), row_labels(source), ids, n, name)

        with group.together():
            if (y := ordered(y, y, "y")).shape[1] != 1:
                raise InputError(f"a model has one y, not {y.shape[1]}: fit each on its own")
            if covariates is not None:
                extra = ordered(coded.values, covariates, "covariates")
            if family and sizes is not None:
                each = np.full(n, sizes) if np.isscalar(sizes) else sizes
                if (sizes := ordered(each, sizes, str(family.size_name))).shape[1] != 1:
                    raise InputError(f"{family.size_name} must be one number for each row")
                sizes = sizes[:, 0]
            if family:
                family.require_possible(y[:, 0], np.ones(n) if sizes is None else sizes)
        everything = (each.tobytes() for each in (y, extra, sizes) if each is not None)
        group.require_same([*everything], "y and the covariates")
        return cls(y, extra, coded, sizes, classes)

    @property
    def observed(self) -> Array:
        """The rows that have all their values, and tell something."""
        is_whole = ~np.isnan(np.hstack([self.y, self.covariates])).any(axis=1)
        return np.flatnonzero(is_whole & (True if self.sizes is None else self.sizes > 0))
