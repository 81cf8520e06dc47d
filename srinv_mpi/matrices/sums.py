"""The rows of a weighted sum of matrices of any kinds."""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add
from typing import Any, Self

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.files.store.identity import Identity, near
from srinv_mpi.matrices.contract import Columns, MatrixCosts, RowMatrix, Sketcher


class SumRows(RowMatrix):
    """Collective to make: the sum of each term's K times its multiple."""

    def __init__(self, terms: Sequence[RowMatrix], multiples: Sequence[float]) -> None:
        first, sizes = (
            terms[0],
            [term.scale * each for term, each in zip(terms, multiples, strict=True)],
        )
        if any(term.layout != first.layout for term in terms):
            raise InputError("the terms of a sum must have the same rows on each process")
        if not np.isfinite(scale := sum(sizes) or 1.0):
            raise InputError("the sum of the matrices is too large to hold: check their multiples")
        self._terms = [(size / scale, term) for size, term in zip(sizes, terms, strict=True)]
        super().__init__(first.group, first.layout, self._sum(lambda term: term.diagonal), scale)
        self.shift, self.mean_shift = (
            self._sum(lambda t: t.shift),
            self._sum(lambda t: t.mean_shift),
        )
        self.uncertainty = self._sum(lambda term: term.uncertainty)
        for name in ("is_psd", "thread_safe", "is_fingerprint_complete", "is_sparse", "has_zeros"):
            setattr(self, name, all(getattr(term, name) for term in terms))
        self.variants = tuple(counts for term in terms for counts in term.variants)
        self.costs = MatrixCosts.of_sum([term.costs for term in terms])

    def _sum(self, part: Callable[[RowMatrix], Any]) -> Any:
        return reduce(add, (weight * part(term) for weight, term in self._terms))

    def values(self) -> tuple[Array, Array]:
        lengths, variances = [], []
        for weight, term in self._terms:
            lengths.append((own := term.values())[0])
            variances.append(own[1] * (weight * self.scale / term.scale))
        return np.concatenate(lengths), np.concatenate(variances)

    def _of(self, terms: list[RowMatrix]) -> Self:
        return type(self)(terms, [self.scale * each / term.scale for each, term in self._terms])

    def with_diagonal(self) -> Self:
        return self._of([term.with_diagonal() for _, term in self._terms])

    def unshifted(self) -> Self:
        return self._of([term.unshifted() for _, term in self._terms])

    def entries(self, rows: slice, columns: slice) -> Array:
        return self._sum(lambda term: term.entries(rows, columns))

    def hold_columns(self) -> None:
        for _, term in self._terms:
            term.hold_columns()

    def columns(self, indices: Array) -> Columns:
        parts = {term: term.columns(indices) for _, term in self._terms}
        return lambda rows: self._sum(lambda term: parts[term](rows))

    def principal(self, indices: Array) -> Array | None:
        total = self._sum(lambda term: 0.0 if (part := term.principal(indices)) is None else part)
        return total if self.group.is_root else None

    def sparse_rows(self) -> Any:
        return self._sum(lambda term: term.sparse_rows())

    def product(self, vectors: Array) -> Array:
        return self._sum(lambda term: term.product(vectors))

    def sketch_rows(self, omega: Sketcher, rows: slice, out: Array) -> None:
        for weight, term in self._terms:
            term.sketch_rows(omega, rows, part := np.zeros(out.shape))
            out += weight * part

    def fingerprint(self) -> Identity:
        terms = {str(place): term.fingerprint() for place, (_, term) in enumerate(self._terms)}
        return {"n": self.n, "terms": terms, "multiples": near(each for each, _ in self._terms)}
