"""The tables of PLINK and GCTA: a family, an individual, and then traits or covariates."""

import re
from collections.abc import Iterator

import numpy as np

from srinv_mpi.files.sentinels import PLINK_SENTINEL, doubtful_status, may_be_status
from srinv_mpi.files.source import Batch, Request
from srinv_mpi.files.text.cells import parse_number
from srinv_mpi.files.text.document import Document
from srinv_mpi.files.text.layout import TextLayout
from srinv_mpi.files.text.table import TextSource

_OF_SAMPLES, _OF_TRAITS = {".fam", ".psam"}, {".phen", ".pheno"}
_FAM_COLUMNS = ("fid", "iid", "pat", "mat", "sex")
PLINK_SUFFIXES = {*_OF_SAMPLES, *_OF_TRAITS, ".covar", ".qcovar"}


class PhenotypeSource(TextSource):
    """To PLINK, a column of only 0, 1 and 2 is a case/control status or a sex, whose 0 is missing.
    Beyond the columns that its formats define so, it may as well hold counts."""

    def __init__(self, document: Document, layout: TextLayout, suffix: str) -> None:
        super().__init__(document, layout)
        self.sentinels, self._suffix = (PLINK_SENTINEL,), suffix
        self.id_column = 1 if not self.named and len(self.names) > 2 else None
        if suffix == ".fam" and not self.named:
            traits = (f"pheno{number}" for number in range(1, len(self.names) - 4))
            own = dict(zip((*_FAM_COLUMNS, *traits), range(len(self.names)), strict=False))
            self.aliases = own | {name.upper(): at for name, at in own.items()}

    def batches(self, request: Request) -> Iterator[Batch]:
        is_judged = not request.has_real_zeros and self._suffix in _OF_SAMPLES | _OF_TRAITS
        numeric = request.numeric if is_judged and "0" not in request.marks else []
        statuses = [at for at, column in enumerate(numeric) if self._is_status(column, request)]
        for name in (self.names[numeric[at]] for at in statuses):
            if self._suffix in _OF_TRAITS or not re.fullmatch(r"4|5|sex|pheno\d*", name.lower()):
                raise doubtful_status(self._document.path, name)
        for batch in super().batches(request):
            batch.values[:, statuses] = np.where(batch.values == 0, np.nan, batch.values)[
                :, statuses
            ]
            yield batch

    def _is_status(self, column: int, request: Request) -> bool:
        batches = super().batches(Request([column], [], request.marks))
        values = np.concatenate([[], *(batch.values[:, 0] for batch in batches)])
        gaps = np.array([PLINK_SENTINEL, *map(parse_number, request.marks)], float)
        is_sex = self._suffix in _OF_SAMPLES and self.names[column].lower() in ("4", "sex")
        return may_be_status(np.append(values[~np.isin(values, gaps)], [2] * is_sex))
