"""Matrices that are known only by their products."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from srinv_mpi.base import Array, InputError, power_of_two, randomness, real_array, spans
from srinv_mpi.files.store.identity import Identity
from srinv_mpi.matrices.contract import Columns, MatrixCosts, RowMatrix, signature
from srinv_mpi.matrices.matrix import Matrix
from srinv_mpi.parallel import GivenRows, Layout, ProcessGroup, gather_everywhere, overlap

DIAGONAL_FOUND_UP_TO = 5000  # rows, since that takes a product for each
_BLOCK_ENTRIES, _PROBES = 2**22, 8
_ROW_FLOPS = 5000.0  # that a product is assumed to take for each row
_ASYMMETRY, _DIAGONAL_GAP = 1e-9, 1e-6  # relative
Multiply = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class OperatorMatrix(Matrix):
    """A symmetric K that is known only by its products. Making one is not collective.

    linear_operator: has a `shape`, and multiplies an n x m float64 array by `@`, as SciPy's
        `LinearOperator` does. Each process calls its own, with whole vectors.
    diagonal: that of K. Without it, a K of over 5,000 rows has no certain bounds and no `Factor`.
    """

    linear_operator: Any
    diagonal: Any = None

    @property
    def n(self) -> int:
        """The number of rows."""
        shape = tuple(getattr(self.linear_operator, "shape", ()))
        if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
            raise InputError(
                f"the operator needs a square shape with at least one row, not {shape}"
            )
        return int(shape[0])

    def _multiply(self, vectors: Array) -> Array:
        image = np.asarray(self.linear_operator @ vectors.copy())  # it may write to them
        if image.shape != vectors.shape or image.dtype != np.float64:
            raise InputError(
                f"the operator must return float64 of shape {vectors.shape}, not {image.dtype} of "
                f"{image.shape}"
            )
        return real_array(image, "the operator's product")

    def entries(self, rows: slice, columns: slice) -> Array:
        """K[rows, columns] in float64, which takes a product for each row."""
        return _unit_images(self._multiply, self.n, np.arange(rows.start, rows.stop), columns)

    def _distribute(
        self, group: ProcessGroup, checked: bool, kept: Array | None = None
    ) -> RowMatrix:
        with group.together():
            n = self.n
        group.require_same((n, self.diagonal is None), "the size of K and the use of a diagonal")
        layout, diagonal = Layout.even(n if kept is None else len(kept), group), None
        if self.diagonal is not None:
            given = GivenRows(group, self.diagonal, "the diagonal", Layout.even(n, group))
            if not given.is_vector:
                raise InputError("the diagonal must be a vector")
            whole = gather_everywhere(group, given.rows[:, 0], given.layout)
            diagonal = (whole if kept is None else whole[kept])[layout.mine]

        def of_subset(vectors: Array) -> Array:
            np.add.at(padded := np.zeros((n, vectors.shape[1])), np.asarray(kept), vectors)
            return self._multiply(padded)[kept]

        return OperatorRows(group, layout, self._multiply if kept is None else of_subset, diagonal)


def _unit_images(multiply: Multiply, n: int, indices: Array, kept: Any) -> Array:
    """The `kept` entries of these columns of K, one column in each row."""
    parts = [
        multiply(np.equal.outer(np.arange(n), indices[some]) * 1.0)[kept].T
        for some in spans(0, len(indices), _BLOCK_ENTRIES // n)
    ]
    return np.vstack([np.empty((n, 0))[kept].T, *parts])


def _diagonal(multiply: Multiply, layout: Layout) -> Array:
    blocks = (np.arange(s.start, s.stop) for s in spans(layout.mine.start, layout.mine.stop, 256))
    return np.concatenate(
        [[], *(np.diagonal(_unit_images(multiply, layout.n, b, b)) for b in blocks)]
    )


class OperatorRows(RowMatrix):
    """Collective to make. Without a `diagonal`, a large one has its estimated mean in every row."""

    def __init__(
        self, group: ProcessGroup, layout: Layout, multiply: Multiply, diagonal: Array | None
    ) -> None:
        n, mine, is_given = layout.n, layout.mine, diagonal is not None
        has_diagonal = is_given or n <= DIAGONAL_FOUND_UP_TO
        probes = randomness.sign_columns(0, "operator", slice(0, n), range(_PROBES))
        with group.together():
            images = multiply(probes)
            forms = probes.T @ images
            if np.abs(forms - forms.T).max() > _ASYMMETRY * np.sqrt(n) * np.abs(images).max():
                raise InputError("the operator is not symmetric: uᵀKv differs from vᵀKu")
            if diagonal is not None:
                picked = (
                    randomness.subset(0, "operator", layout.count, 4)
                    if layout.count
                    else np.empty(0, int)
                )
                found = np.diagonal(
                    _unit_images(multiply, n, picked + mine.start, picked + mine.start)
                )
                if len(
                    bad := np.flatnonzero(
                        np.abs(found - diagonal[picked]) > _DIAGONAL_GAP * np.abs(found)
                    )
                ):
                    raise InputError(
                        f"the diagonal is not the operator's in row {mine.start + picked[bad[0]]}"
                    )
            elif has_diagonal:
                diagonal = _diagonal(multiply, layout)
        if diagonal is None:
            diagonal = np.full(layout.count, group.broadcast(np.trace(forms) / _PROBES / n))
        unit = float(power_of_two(group.max(np.abs(diagonal).max(initial=0))))
        super().__init__(group, layout, diagonal / unit, unit)
        self._multiply: Multiply = lambda vectors: multiply(vectors) / unit
        self._image = images[mine, 0] / unit
        column = n * min(2.0 * n, _ROW_FLOPS)
        self.costs = MatrixCosts(
            n * column, 0.0, column, is_operator=True, has_diagonal=has_diagonal
        )

    def with_diagonal(self) -> Self:
        other = copy.copy(self)
        if not self.costs.has_diagonal:
            with self.group.together():
                other.diagonal = _diagonal(self._multiply, self.layout)
            other.costs = replace(self.costs, has_diagonal=True)
        return other

    def entries(self, rows: slice, columns: slice) -> Array:
        return _unit_images(self._multiply, self.n, np.arange(rows.start, rows.stop), columns)

    def columns(self, indices: Array) -> Columns:
        with self.group.together():
            found = _unit_images(self._multiply, self.n, indices, self.layout.mine)
        return lambda rows: found[:, overlap(self.layout.mine, rows)].copy()

    def product(self, vectors: Array) -> Array:
        whole = gather_everywhere(self.group, vectors, self.layout)
        with self.group.together():
            return np.ascontiguousarray(self._multiply(whole)[self.layout.mine])

    @cached_property
    def _fingerprint(self) -> Identity:
        return {"n": self.n, "signature": signature(self.group, self.layout, self._image)}
