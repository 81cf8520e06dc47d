"""From coded covariates to regressors: indicators, powers, harmonics, logarithms and products."""

import math
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.base.labels import label_codes
from srinv_mpi.base.table import Table
from srinv_mpi.gp import formulas
from srinv_mpi.gp.covariates import coded, covariate_names, levels_in_use
from srinv_mpi.gp.formulas import HARMONICS, LOG, POLY, FormulaFactor, Term, number_text
from srinv_mpi.gp.trend import centre_and_spread
from srinv_mpi.kernels.tables import CodedTable, Levels
from srinv_mpi.parallel import ProcessGroup, RowBlocks

_MOST_DERIVED = 2000
_CENTRED_BEYOND = 100.0  # spreads from zero: plain powers would then differ only in their rounding
_ALIASED_BELOW = 1e-9  # a harmonic that the rows meet only at its zeros is zero, and not rounding


def _all_products(left: Array, right: Array) -> Array:
    return (left[:, :, None] * right[:, None]).reshape(len(left), left.shape[1] * right.shape[1])


@dataclass(frozen=True)
class Design:
    """Of covariates with these `names` and `levels`. Without `terms`, each stands for itself.

    A column of labels gives an indicator for each level but the first. In a product it keeps the
    first too, unless the other factors are a term of their own. Only `of` is collective."""

    names: list[str]
    levels: Levels
    terms: list[str] | None = None

    @classmethod
    def of(
        cls, group: ProcessGroup, coded: CodedTable, rows: Array, terms: list[Term] | None
    ) -> "Design":
        """For our `rows` of the coded covariates, which the `terms` give by position."""
        names = covariate_names(coded.names, rows.shape[1])
        levels = levels_in_use(group, rows, coded.levels)
        if not terms or not any(map(formulas.is_derived, terms)):
            return cls(names, levels)
        centres, spreads = centre_and_spread(group, np.where([*map(bool, levels)], 0, rows))

        def checked(factor: FormulaFactor) -> FormulaFactor:
            if factor.function and levels[at := factor.column]:
                raise InputError(f"{factor.function} needs numbers, but {names[at]!r} has labels")
            centre, spread = float(centres[factor.column]), float(spreads[factor.column])
            if factor.function == POLY and abs(centre) > _CENTRED_BEYOND * spread > 0:
                centre = float(round(centre, -math.floor(math.log10(spread))))
                return factor._replace(numbers=(*factor.numbers, centre)[:2])
            return factor

        terms = formulas.with_columns([(*map(checked, term),) for term in terms], names.__getitem__)
        design = cls(names, levels, formulas.spelt_terms(terms))
        counts = (math.prod(map(len, design._labels_of(term))) for term in design._terms)
        if (count := sum(counts)) > _MOST_DERIVED:
            raise InputError(f"the covariates give {count} regressors, over {_MOST_DERIVED}")
        return design

    @cached_property
    def _terms(self) -> list[Term]:
        if self.terms is None:
            return [(FormulaFactor(at),) for at in range(len(self.names))]
        return formulas.with_columns(formulas.parse_terms(self.terms), self.names.index)

    def _levels_of(self, factor: FormulaFactor, term: Term) -> list[str] | None:
        if (listed := self.levels[factor.column]) is None:
            return None
        others = {*term} - {factor}
        return listed[1:] if not others or others in map(set, self._terms) else listed

    def _labels_of(self, term: Term) -> list[list[str]]:
        def labels(factor: FormulaFactor) -> list[str]:
            name, (first, second, *_) = self.names[factor.column], (*factor.numbers, 0.0, 0.0)
            if factor.function == POLY:
                name = f"({name}{'-+'[second < 0]}{number_text(abs(second))})" if second else name
                return [name, *(f"{name}^{power}" for power in range(2, int(first) + 1))]
            if factor.function == HARMONICS:
                waves = product(range(1, int(second or 1) + 1), ("sin", "cos"))
                return [f"{wave}{k}({name},{number_text(first)})" for k, wave in waves]
            if (listed := self._levels_of(factor, term)) is not None:
                return [f"{name}[{level}]" for level in listed]
            return [f"log({name})" if factor.function else name]

        return [*map(labels, term)]

    @cached_property
    def _every_label(self) -> list[str]:
        return ["*".join(each) for term in self._terms for each in product(*self._labels_of(term))]

    @cached_property
    def _kept(self) -> list[int]:
        """A regressor that two terms give is taken once."""
        labels = self._every_label
        firsts = {label: at for at, label in reversed([*enumerate(labels)])}
        return sorted(firsts.values()) if self.terms else [*range(len(labels))]

    @property
    def labels(self) -> list[str]:
        """The name of each regressor."""
        return [self._every_label[at] for at in self._kept]

    def _values(self, factor: FormulaFactor, term: Term, rows: Array) -> Array:
        column, (first, second, *_) = rows[:, [factor.column]], (*factor.numbers, 0.0, 0.0)
        if factor.function == POLY:
            return np.asarray((column - second) ** np.arange(1, int(first) + 1))
        if factor.function == HARMONICS:  # the remainder is exact, however many periods have passed
            phases = 2 * np.pi * np.fmod(column, first) / first * np.arange(1, int(second or 1) + 1)
            waves = np.stack([np.sin(phases), np.cos(phases)], axis=2)
            waves[np.abs(waves) < _ALIASED_BELOW] = 0
            return waves.reshape(len(rows), 2 * phases.shape[1])
        if factor.function == LOG:
            if (column <= 0).any():
                name = self.names[factor.column]
                raise InputError(f"log({name}) needs positive values, not {np.nanmin(column):g}")
            return np.asarray(np.log(column))
        listed = self._levels_of(factor, term)
        return column if listed is None else column == label_codes(listed)

    def at(self, rows: Array) -> Array:
        """The regressors of these coded covariates, all of whose labels are among the `levels`."""
        with np.errstate(over="ignore", invalid="ignore"):
            parts = [
                reduce(_all_products, (self._values(factor, term, rows) for factor in term))
                for term in self._terms
            ]
        found = np.hstack([rows[:, :0], *parts])
        if self.terms is None:
            return found
        if len(huge := np.flatnonzero(np.isinf(found).any(axis=0))):
            raise InputError(f"the covariate {self._every_label[huge[0]]} overflows: rescale it")
        return found[:, self._kept]


def regressor_table(
    group: ProcessGroup,
    count: int,
    covariates: RowBlocks | None,
    terms: list[str] | None,
    wants_intercept: bool,
) -> RowBlocks:
    """Collective: our `count` rows of the regressors of a `Table`, under their names."""
    rows, labels = np.empty((count, 0)), []
    if covariates is not None:
        table = coded(group, covariates)
        parsed = formulas.with_columns(
            formulas.parse_terms(terms or ()), covariates.rows.columns.index
        )
        design = Design.of(group, table, rows := np.asarray(table.values.rows), parsed)
        with group.together():
            rows, labels = design.at(rows), design.labels
    centres, spreads = centre_and_spread(group, rows)
    if wants_intercept and not ((spreads == 0) & (centres != 0)).any():
        rows, labels = np.column_stack([np.ones(count), rows]), ["intercept", *labels]
    return RowBlocks(Table(rows, labels))


@dataclass(frozen=True)
class Regressors:
    """Coded covariates whose regressors are made for a slice of rows at a time, since a column
    for each level of all the rows may not fit in memory."""

    rows: Array
    design: Design

    def __getitem__(self, rows: slice) -> Array:
        return self.design.at(self.rows[rows])
