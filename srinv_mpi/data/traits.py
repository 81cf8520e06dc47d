"""Records of traits for the rows of matrices, from one table or as PLINK and GCTA keep them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.base.labels import label_codes, sorted_levels
from srinv_mpi.base.table import Table
from srinv_mpi.data.columns import Columns, resolved
from srinv_mpi.data.labels import text_columns
from srinv_mpi.data.outputs import write_columns
from srinv_mpi.data.pairing import family_column
from srinv_mpi.data.selection import Selection
from srinv_mpi.data.side_files import SideFile, for_matrix, require_known_units
from srinv_mpi.files.failures import listing, warn
from srinv_mpi.files.locate import beside, is_bed, split_spec
from srinv_mpi.files.names import fold
from srinv_mpi.gp import formulas
from srinv_mpi.matrices.matrix import Matrix
from srinv_mpi.parallel import ProcessGroup

_FAM_TRAIT, _ID_NAMES = "5", ("fid", "iid", "sid")


@dataclass(frozen=True)
class TraitFiles:
    """The command's options of these names."""

    covar: Sequence[str] = ()
    qcovar: Sequence[str] = ()
    categorical: Sequence[str] = ()
    groups: Sequence[str] = ()


@dataclass(frozen=True)
class Traits:
    """Whole, with a row for each record and NaN for a gap. `ids` are the matrices'."""

    y: Table
    covariates: Table | None
    terms: list[str] | None  # of derived covariates
    groups: Table | None
    sizes: dict[str, Table]
    ids: list[str] | None
    unused: int

    def rows_with_records(self) -> Array:
        """The matrices' row of each record that has a trait."""
        places = {name: at for at, name in enumerate(self.ids or ())}
        rows = np.array([places[name] for name in self.y.ids] if self.y.ids else range(len(self.y)))
        return np.asarray(rows[~np.isnan(self.y.values).all(axis=1)])

    def write(self, path: str, columns: Mapping[str, Array], verbatim: bool) -> None:
        """Local: a row for each of the matrices'. A format with no room for text gets no ids."""
        ids = self.ids or list(map(str, range(len(next(iter(columns.values()))))))
        write_columns(
            path, ({} if path.lower().endswith(".npy") else {"id": ids}) | {**columns}, verbatim
        )


@dataclass(frozen=True)
class _Column:
    side: SideFile
    name: str  # in its table
    shown: str

    @property
    def is_of_individuals(self) -> bool:
        return self.name == self.side.table.id_column or fold(self.name).lstrip("#") == "iid"

    @property
    def has_unknown_as_zero(self) -> bool:
        """As PLINK's families, parents and sexes do."""
        table = self.side.table
        return self.name == family_column(table) or table.path.lower().endswith((".fam", ".psam"))


class _Reader:
    """A name is looked up in the files of covariates, then in the table of traits, and last in the
    .fam."""

    def __init__(self, selection: Selection, files: TraitFiles, K: Matrix, fam: str | None) -> None:
        self._selection, self._files = selection, files
        self._fam = fam if selection.rhs else None  # until it has been opened
        self.columns = Columns(
            K.n, text={"id": K.ids} if K.ids else {}, count_input_rows=lambda: K.n
        )
        self.y_names = selection.y or [_FAM_TRAIT] * (not selection.rhs)
        hints = [*selection.covariate_columns, *filter(None, selection.sizes.values())]
        path = selection.rhs or fam or ""
        self.traits = SideFile(path, self.y_names, self.columns, selection, hints, has_records=True)
        self._covariate_files = [
            SideFile(each, [], self.columns, selection) for each in (*files.covar, *files.qcovar)
        ]
        self._sides = [*self._covariate_files, self.traits]

    def find(self, name: str) -> _Column:
        for side in self._sides:
            if side.table.has(name):
                own = side.table.resolve(name)
                return _Column(side, own, name if own.isdecimal() else own)
        if self._fam:
            self._sides.append(
                SideFile(self._fam, [], self.columns, replace(self._selection, ids=None))
            )
            self._fam = None
            return self.find(name)
        return _Column(self.traits, self.traits.table.resolve(name), name)  # which refuses it

    def table(self, chosen: Sequence[_Column], labels: Sequence[_Column] = ()) -> Table | None:
        """Text gives labels too."""
        values, levels = [], {}
        for column in chosen:
            side, own = column.side, [column.name]
            as_labels = (
                own
                if column in labels
                else text_columns(side.table, own, self._selection.missing_rule)
            )
            values.append(found := side.read(own, as_labels)[0])
            if as_labels:
                levels[column.shown] = self.columns.levels[column.name]
            if as_labels and column.has_unknown_as_zero:
                found[found == 0] = np.nan
            self._check_variation(column, found)
        return (
            self.with_ids(np.hstack(values), [each.shown for each in chosen], levels)
            if chosen
            else None
        )

    def _check_variation(self, column: _Column, values: Array) -> None:
        if len(known := np.unique(values[~np.isnan(values)])) > 1:
            return
        where = f"column {column.name!r} of {column.side.table.path}"
        if "0" in (self._selection.missing or ()) and np.isnan(values).any():
            raise InputError(
                f"--missing=0 would leave only one value in {where}: write NA where a 0 is missing"
            )
        if not len(known):
            raise InputError(f"{where} has no known value for any individual")
        warn(f"{where} has the same value wherever it is known, so it has no effect")

    def groups(self, chosen: Sequence[_Column]) -> Table | None:
        """Where families reuse the ids of individuals, a group of those means the individuals."""
        table, ids = self.table(chosen, chosen), self.columns.ids
        for at, column in enumerate(chosen):
            if table and ids and table.ids and column.is_of_individuals:
                table.values[:, at] = label_codes(table.ids)
                table.levels[column.shown] = sorted_levels(ids)
        return table

    def numbers(self, name: str) -> Table:
        column = self.find(name)
        return self.with_ids(column.side.read([column.name])[0], [column.shown], {})

    def with_ids(self, values: Array, names: list[str], levels: dict[str, list[str]]) -> Table:
        ids, owners = self.columns.ids, self.columns.owners
        own = [ids[row] for row in owners] if ids and owners is not None else ids
        return Table(values, names, own, levels=levels)

    def y(self) -> tuple[Table, list[_Column]]:
        side, selection = self.traits, self._selection
        typed = self.y_names or side.rest("choose the trait with --y")
        if typed[1:] and not self.y_names:
            raise InputError(
                f"{side.table.path} has {len(typed)} columns that may be traits: choose one, or "
                f"several, with --y, from {listing(typed)}"
            )
        values, names = side.responses(resolved(side.table, typed, "--y"))
        self.unused = self.columns.unused
        if not selection.joint:
            values[np.isnan(values).any(axis=1)] = np.nan
        if not (selection.rhs or selection.y) and side.table.has("pheno1"):
            typed = ["pheno1"]
        chosen = [
            _Column(side, own, name if own.isdecimal() else own)
            for own, name in zip(names, typed, strict=False)
        ]
        known = self.columns.levels
        levels = {each.shown: known[each.name] for each in chosen if each.name in known}
        return self.with_ids(values, [each.shown for each in chosen], levels), chosen

    def _whole_file(self, side: SideFile) -> list[_Column]:
        table = side.table
        names = [n for n in side.data_columns() if fold(n).lstrip("#") not in _ID_NAMES]
        if not names:
            raise InputError(f"{table.path} has no covariates beside its ids")
        return [
            _Column(side, n, n if table.named else f"{Path(table.path).name}:{n}") for n in names
        ]

    def covariates(self) -> tuple[Table | None, list[str] | None, list[_Column]]:
        """A file of covariates gives all its columns, unless some of them are named."""
        known = [name for side in self._sides for name in (*side.table.names, *side.table.aliases)]
        terms = formulas.with_columns(
            formulas.parse_terms(self._selection.covariates or (), known), self.find
        )
        named = {each.side for each in formulas.columns_of(terms)}
        for side in (side for side in self._covariate_files if side not in named):
            terms += [(formulas.FormulaFactor(each),) for each in self._whole_file(side)]
        chosen = formulas.columns_of(terms)
        shown = [each.shown for each in chosen]
        if len(set(terms)) < len(terms) or len(set(shown)) < len(shown):
            raise InputError(f"a covariate is given twice, among {listing(shown)}")
        of_covar = [
            each for each in chosen if each.side in self._covariate_files[: len(self._files.covar)]
        ]
        labels = (
            of_covar
            if [*self._files.categorical] == ["all"]
            else [*map(self.find, self._files.categorical)]
        )
        labels = [
            each for each in chosen if (each.side, each.name) in {(c.side, c.name) for c in labels}
        ]
        if len(labels) < len(self._files.categorical):
            raise InputError("--categorical must name covariates, or be all beside --covar")
        if table := self.table(chosen, labels):
            _refuse_doubtful_numbers(table, of_covar)
        spelt = formulas.spelt_terms(formulas.with_columns(terms, lambda each: each.shown))
        return table, spelt if any(map(formulas.is_derived, terms)) else None, chosen


def _refuse_doubtful_numbers(table: Table, of_covar: list[_Column]) -> None:
    for column in (each for each in of_covar if each.shown not in table.levels):
        values = np.unique(table[column.shown][~np.isnan(table[column.shown])])
        if len(values) > 2 and not (values % 1).any():
            raise InputError(
                f"column {column.name!r} of {column.side.table.path} holds whole numbers, which "
                "are labels to GCTA and quantities to PLINK: add --categorical all, or give the "
                "file as --qcovar and name any labels with --categorical"
            )


def read_traits(
    group: ProcessGroup,
    selection: Selection,
    files: TraitFiles,
    matrices: list[Matrix],
    paths: list[str],
) -> Traits:
    """Collective. Unless `selection` drops what is missing, a record needs only one trait."""

    def read() -> Traits:
        K = next((each for each in matrices if each.ids is not None), matrices[0])
        beds = [file for path in paths if is_bed(file := split_spec(path)[0])]
        if not (selection.rhs or beds):
            raise InputError("give the table of traits with --rhs")
        own = replace(for_matrix(selection), drop_missing=True, joint=not selection.drop_missing)
        reader = _Reader(own, files, K, str(beside(beds[0], ".fam")) if beds else None)
        (y, responses), (covariates, terms, regressors) = reader.y(), reader.covariates()
        groups = [*map(reader.find, files.groups)]
        for each in responses:
            if (each.side, each.name) in {
                (other.side, other.name) for other in regressors + groups
            }:
                raise InputError(f"the column {each.shown} is y, and cannot also predict it")
        sizes = {role: reader.numbers(name) for role, name in selection.sizes.items() if name}
        labels = reader.groups(groups)
        require_known_units(reader.columns, selection)
        return Traits(y, covariates, terms, labels, sizes, K.ids, reader.unused)

    with group.costs.phase("read"):
        return group.decide(read)
