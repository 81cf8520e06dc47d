"""The tables of PLINK and GCTA: a family, an individual, and then traits or covariates."""

from collections.abc import Iterator

import numpy as np

from srinv_mpi.base import InputError
from srinv_mpi.files.sentinels import PLINK_SENTINEL
from srinv_mpi.files.source import Batch, Request
from srinv_mpi.files.text.document import Document
from srinv_mpi.files.text.layout import TextLayout
from srinv_mpi.files.text.table import TextSource

_OF_SAMPLES, _OF_TRAITS = {".fam", ".psam"}, {".phen", ".pheno"}
PLINK_SUFFIXES = {*_OF_SAMPLES, *_OF_TRAITS, ".covar", ".qcovar"}


class PhenotypeSource(TextSource):
    """To PLINK, a column of only 0, 1 and 2 is a case/control status or a sex, whose 0 is missing.
    GCTA's files of traits look the same, and may hold counts."""

    def __init__(self, document: Document, layout: TextLayout, suffix: str) -> None:
        super().__init__(document, layout)
        self.sentinels, self._suffix = (PLINK_SENTINEL,), suffix
        self.id_column = 1 if not self.named and len(self.names) > 2 else None

    def batches(self, request: Request) -> Iterator[Batch]:
        statuses = []
        if not request.accept_sentinels and self._suffix in _OF_SAMPLES | _OF_TRAITS:
            statuses = [at for at, column in enumerate(request.numeric) if self._is_status(column)]
        if statuses and self._suffix in _OF_TRAITS and "0" not in request.marks:
            raise InputError(
                f"{self._document.path}: column {self.names[request.numeric[statuses[0]]]!r} has "
                "only 0, 1 and 2, and to PLINK such a 0 is missing: write NA for those, or give "
                "--missing=none if they are counts"
            )
        for batch in super().batches(request):
            batch.values[:, statuses] = np.where(batch.values == 0, np.nan, batch.values)[
                :, statuses
            ]
            yield batch

    def _is_status(self, column: int) -> bool:
        batches = super().batches(Request([column], []))
        values = np.concatenate([[], *(batch.values[:, 0] for batch in batches)])
        return {0, 2} <= set(values[~np.isnan(values)].tolist()) <= {PLINK_SENTINEL, 0, 1, 2}
