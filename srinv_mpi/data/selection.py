"""Which rows and columns of which files take part."""

from collections.abc import Sequence
from dataclasses import dataclass

from srinv_mpi.base import InputError
from srinv_mpi.base.choices import BERNOULLI
from srinv_mpi.files import matrices
from srinv_mpi.files.sentinels import PLINK_SENTINEL
from srinv_mpi.files.tables import Missing, TableFile, open_table
from srinv_mpi.gp.formulas import columns_of, parse_terms, split

# For the command line.
split_covariates, holds_genotypes = split, matrices.holds_genotypes


@dataclass(frozen=True)
class Selection:
    """The fields are the command's options of the same names."""

    input_path: str = ""
    x: list[str] | None = None
    y: list[str] | None = None
    rhs: str | None = None
    ids: list[str] | None = None
    keep: list[str] | None = None
    covariates: list[str] | None = None
    noise_column: str | None = None
    noise_sd_column: str | None = None
    noise_file: str | None = None
    rows: slice | None = None
    missing: list[str] | None = None
    real: list[str] | None = None
    drop_missing: bool = False
    weight: str | None = None
    trials: str | None = None
    exposure: str | None = None
    family: str | None = None
    joint: bool = False  # y may then have gaps
    grid: str | None = None
    average_by: str | None = None
    units: dict[str, str] | None = None
    encoding: str | None = None
    header: bool | None = None
    # From the kernel: the columns that it names, those of labels, and whether it takes --x.
    kernel_columns: list[str] | None = None
    labels: list[str] | None = None
    numbers: list[str] | None = None  # these stay numbers, even if they also serve as labels
    needs_x: bool = True
    is_beside_plink: bool = False  # whether the matrix is PLINK's or GCTA's

    def open(self, path: str, wanted: Sequence[str] = (), may_be_grid: bool = True) -> TableFile:
        return open_table(path, wanted, may_be_grid, self.encoding, self.header, self.units)

    @property
    def id_names(self) -> list[str] | None:
        return None if self.pairs_by_position else self.ids

    @property
    def pairs_by_position(self) -> bool:
        return self.ids == ["none"]

    @property
    def covariate_columns(self) -> list[str]:
        """As far as they are known before a table has been opened."""
        found = []
        for entry in self.covariates or ():
            try:
                found += columns_of(parse_terms([entry]))
            except InputError:  # it may yet be the name of a column
                found += [entry]
        return found

    @property
    def named_columns(self) -> list[str]:
        """Those of the input that are asked for by name."""
        listed = self.x, None if self.rhs else self.y, self.covariate_columns, self.kernel_columns
        single: tuple[str | None, ...] = (
            self.noise_column,
            self.noise_sd_column,
            self.weight,
            self.average_by,
        )
        single += (self.trials, self.exposure)
        groups = *listed, self.id_names, self.keep, single
        return [name for names in groups for name in names or () if name]

    @property
    def sizes(self) -> dict[str, str | None]:
        """The columns that a family may take, by role."""
        return {"trials": self.trials, "exposure": self.exposure}

    @property
    def y_may_be_labels(self) -> bool:
        return self.family == BERNOULLI

    @property
    def missing_rule(self) -> Missing:
        marks = self.missing or []
        others = tuple(mark for mark in marks if mark.strip().lower() != "none")
        sentinels = (PLINK_SENTINEL,) * self.is_beside_plink
        real = frozenset(each.strip().lower() for each in self.real or ())
        return Missing(others, len(others) < len(marks), self.drop_missing, sentinels, real=real)
