"""Records of traits with their covariates and labels, in the order of the matrices' rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError, row_labels
from srinv_mpi.base.arrays import with_gaps
from srinv_mpi.base.choices import BERNOULLI
from srinv_mpi.families.classes import as_two_classes
from srinv_mpi.families.contract import Family
from srinv_mpi.files.ids import match_present_ids, match_records, padded_records
from srinv_mpi.gp import covariates as regressors
from srinv_mpi.gp.formulas import Term
from srinv_mpi.kernels.levels import Spellings
from srinv_mpi.kernels.tables import as_cells, column_names
from srinv_mpi.parallel import ProcessGroup, RowBlocks


class _Records:
    """Those of y, by the matrices' rows. A row that has none gets an empty one.

    `owners` has the row of each record, and `places` its row in y, or -1."""

    def __init__(self, y: Any, ids: list[str] | None, n: int) -> None:
        self._labels, self._ids, self._n = row_labels(y), ids, n
        self.owners = self.places = np.arange(n)
        if self._labels is not None and ids is not None and self._labels != ids:
            self.owners, self.places = padded_records(match_records(ids, self._labels, "y"), n)

    def ordered(self, values: Any, source: Any, name: str) -> Array:
        """A row for each record, NaN where there is none. `source` may have their ids."""
        if isinstance(values, RowBlocks):
            raise InputError(f"{name} must be whole, and not in RowBlocks")
        values, labels, has_repeats = (
            with_gaps(values, name),
            row_labels(source),
            len(self.owners) > self._n,
        )
        is_like_y = labels == self._labels and (labels is not None or has_repeats)
        if self._ids is not None and (is_like_y or (labels is None and has_repeats)):
            order, count = self.places, len(self._labels or ())
        elif labels is None or self._ids is None or labels == self._ids:
            order, count = self.owners, self._n
        else:
            order, count = match_present_ids(self._ids, labels, name)[self.owners], len(values)
        if len(values) != count:
            whose = "y has" if order is self.places and has_repeats else "the matrices have"
            raise InputError(f"{name} has {len(values)} rows, but {whose} {count}")
        return np.where(order[:, None] < 0, np.nan, values[order])


def _coded_groups(groups: Any, similar_labels: str | None) -> regressors.Coded:
    if isinstance(groups, RowBlocks):
        raise InputError("groups must be whole, and not in RowBlocks")
    every_column = range(as_cells(groups).shape[-1])
    return regressors.coded_rows(groups, every_column).respelt(Spellings(similar_labels))


@dataclass(frozen=True)
class TraitTable:
    """Whole, with a row for each record and NaN for a gap. `covariates` and `groups` are coded."""

    owners: Array  # the matrices' row of each record, ascending
    y: Array
    names: list[str]  # of the traits
    covariates: Array
    coded: regressors.Coded
    groups: Array
    group_names: list[str]
    sizes: Array | None  # the trials or the exposure
    classes: list[str] | None
    terms: list[Term] | None = None  # of derived covariates

    @classmethod
    def of(
        cls,
        group: ProcessGroup,
        given: tuple[Any, Any, Any, Any],
        rows: tuple[int, list[str] | None],
        family: Family | None,
        similar_labels: str | None,
    ) -> "TraitTable":
        """Collective, from y, covariates, groups and sizes, and the count and ids of the rows."""
        (y, covariates, groups, sizes), (n, ids), classes = given, rows, None
        coded, names = regressors.Coded(np.empty((n, 0)), None, []), column_names(y)
        if covariates is not None:
            coded = regressors.coded(group, covariates, similar_labels)
        if family and family.name == BERNOULLI:
            y, classes = as_two_classes(group, y)
        with group.together():
            records = _Records(y, ids, n)
            y, extra = records.ordered(y, y, "y"), np.empty((len(records.owners), 0))
            if family and y.shape[1] != 1:
                raise InputError(f"several traits at once are Gaussian, and not {family.name}")
            labels, group_names = extra, []
            if covariates is not None:
                extra = records.ordered(coded.values, covariates, "covariates")
            if groups is not None:
                found = _coded_groups(groups, similar_labels)
                labels = records.ordered(found.values, groups, "groups")
                group_names = found.names or [*map(str, range(labels.shape[1]))]
            if family and np.isscalar(sizes):
                sizes = with_gaps(np.full(len(y), sizes), str(family.size_name))[:, 0]
            elif family and sizes is not None:
                if (sizes := records.ordered(sizes, sizes, str(family.size_name))).shape[1] != 1:
                    raise InputError(f"{family.size_name} must be one number for each row")
                sizes = sizes[:, 0]
            if family:
                family.require_possible(y[:, 0], np.ones(len(y)) if sizes is None else sizes)
        everything = (each.tobytes() for each in (y, extra, labels, sizes) if each is not None)
        group.require_same([*everything], "y and the covariates")
        traits = [*(names or map(str, range(y.shape[1])))]
        return cls(records.owners, y, traits, extra, coded, labels, group_names, sizes, classes)

    @property
    def lacks_covariate(self) -> Array:
        return np.asarray(np.isnan(np.hstack([self.covariates, self.groups])).any(axis=1))

    @property
    def observed(self) -> Array:
        """The records that have some trait and all else, and tell something."""
        is_whole = ~np.isnan(self.y).all(axis=1) & ~self.lacks_covariate
        return np.flatnonzero(is_whole & (True if self.sizes is None else self.sizes > 0))

    def labels_of_rows(self, column: int) -> Array | None:
        """A group's label for each row of the matrices, unless some row's records differ in it."""
        is_known = ~np.isnan(labels := self.groups[:, column])
        found = np.full(self.owners[-1] + 1, np.nan)
        found[self.owners[is_known]] = labels[is_known]
        return found if (found[self.owners] == labels)[is_known].all() else None

    def with_ids_as_group(self) -> "TraitTable | None":
        """Records of one individual share more than its genes. None if no id repeats, or if some
        group tells the individuals apart already."""
        owners, y = self.owners[self.observed], self.y[self.observed]
        if not (is_repeat := np.diff(owners) == 0).any():
            return None
        if np.array_equal(y[1:][is_repeat], y[:-1][is_repeat], equal_nan=True):
            raise InputError(
                f"y has {is_repeat.sum()} repeated id(s), whose records are all the same: remove "
                "those copies"
            )
        for name, own in zip(self.names, ~np.isnan(y.T), strict=True):
            if own.any() and np.diff(owners[own]).all():
                raise InputError(
                    f"ids repeat, but none has two records of {name}, so the data cannot tell its "
                    "permanent environment from its noise: give each id one row, with the mean of "
                    f"any repeated trait, or fit {name} alone"
                )
        labels = self.groups[self.observed].T
        count = len(np.unique(owners))
        if any(len({*own}) == len({*zip(own, owners, strict=True)}) == count for own in labels):
            return None
        groups = np.column_stack([self.groups, self.owners])
        return replace(self, groups=groups, group_names=[*self.group_names, "id"])
