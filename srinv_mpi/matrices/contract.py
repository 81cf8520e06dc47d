"""What the methods need from a matrix, whatever its kind. No matrix changes once it is made."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from srinv_mpi.base import Array, randomness, spans
from srinv_mpi.files.store.identity import Identity, near
from srinv_mpi.kernels.evaluators import Evaluator
from srinv_mpi.linalg.blas import product
from srinv_mpi.matrices.geometry import Geometry
from srinv_mpi.parallel import Layout, ProcessGroup, gather_to_root, overlap, share_whole

# entries(rows, columns): a block of a matrix.
Entries = Callable[[slice, slice], Array]
# columns(rows): M[some indices, rows], as a new C-ordered array.
Columns = Callable[[slice], Array]
BLOCK_ENTRIES = 2**20
READ_FLOPS, VECTOR_FLOPS = 40.0, 2.5  # to fetch a stored entry, and to multiply one into a vector
_SIGNED_ENTRIES, _LEAST_SIGNED_COLUMNS = 2**22, 32


@dataclass(frozen=True)
class FastCosts:
    """In the flops of `MatrixCosts`."""

    set_up: float  # for all that a typical run makes
    product: float
    column: float


@dataclass(frozen=True)
class MatrixCosts:
    """Work is in the GEMM flops that would take as long, summed over the processes."""

    read_flops: float  # for every entry, with one of each mirrored pair where that is possible
    product_flops: float  # for one product, with no columns
    column_flops: float  # and for each of its columns
    held_bytes: int = 0  # what each process keeps for the matrix itself
    dim: int | None = None  # of its points, if it has any
    fast: FastCosts | None = None  # if it has a fast product
    borrowed_bytes: int = 0  # of the user's own array, which each process only reads
    is_operator: bool = False  # whether entries come only from products
    has_diagonal: bool = True  # if not, every row has an estimate of the mean in its place
    packed_bytes: int = 0  # of genotypes, which the processes share out as part of `held_bytes`
    formed_bytes: int = 0  # what `hold_columns` takes on all processes, if it forms the entries

    @classmethod
    def of_entries(
        cls, count: float, flops_each: float, held_bytes: int = 0, dim: int | None = None
    ) -> "MatrixCosts":
        return cls(count * flops_each, count * flops_each, count * VECTOR_FLOPS, held_bytes, dim)

    @classmethod
    def of_sum(cls, terms: Sequence["MatrixCosts"]) -> "MatrixCosts":
        added = ("read_flops", "product_flops", "column_flops", "held_bytes", "borrowed_bytes")
        names = (*added, "packed_bytes", "formed_bytes")
        totals: Any = {name: sum(getattr(term, name) for term in terms) for name in names}
        is_operator = any(term.is_operator for term in terms)
        return cls(
            **totals, is_operator=is_operator, has_diagonal=all(t.has_diagonal for t in terms)
        )

    def pass_flops(self, columns: float) -> float:
        return self.product_flops + columns * self.column_flops


class Sketcher(Protocol):
    """What a matrix asks of Ω: see `sketch.projection.Projection`."""

    picked_columns: Array | None

    def add_matrix(self, entries: Entries, out: Array, threads: int) -> None: ...

    def add_kernel(
        self, kernel: Evaluator, a: Array, b: Array, out: Array, threads: int
    ) -> None: ...


class RowMatrix(ABC):
    """M = K / scale + diag(shift), with this process owning the rows `layout.mine`.

    Dividing by `scale` brings the diagonal near 1, so that no later step depends on units. Only
    `Shifted`, or a sum with one, has a shift. Slices and indices are global, and slices of rows
    must be ours. A kind of matrix needs `entries`, and overrides what it can do faster."""

    is_psd = False  # whether that is known, and need not be assumed
    thread_safe = False
    reads_any_row = False  # whether `copy_entries` is there
    has_zeros = False  # whether it may: entries that are computed are hardly ever zero
    is_sparse = False  # whether it is held without them
    geometry: Geometry | None = None  # if the entries are a kernel's, on these points
    shift: Array | float = 0.0  # of our rows
    mean_shift = 0.0
    uncertainty = 0.0  # the Frobenius norm of what rounding may have done to stored entries
    is_fingerprint_complete = False  # whether matrices with the same one are the same
    variants: tuple[dict[str, int], ...] = ()  # the counts for the report, of each .bed in it

    def __init__(
        self, group: ProcessGroup, layout: Layout, diagonal: Array, scale: float = 1.0
    ) -> None:
        """`diagonal` is that of M, for our rows."""
        self.group, self.layout, self.diagonal, self.scale = group, layout, diagonal, scale
        self.n = layout.n
        self.costs = MatrixCosts.of_entries(float(self.n) ** 2, READ_FLOPS)

    @abstractmethod
    def entries(self, rows: slice, columns: slice) -> Array:
        """Local, after `hold_columns`: M[rows, columns]. Never write to it."""

    def copy_entries(self, rows: slice, columns: slice, out: Array) -> None:
        """The same for any process's rows, without the shift, into float64 or float32."""
        raise NotImplementedError

    def hold_columns(self) -> None:  # noqa: B027
        """Collective: fetches whatever entries in any column need."""

    def scaled(self, multiple: float) -> Self:
        """`multiple` times K. M stays as it is."""
        other = copy.copy(self)
        other.scale = multiple * self.scale
        return other

    def unshifted(self) -> "RowMatrix":
        """The same K, without a `shift`."""
        return self

    def is_multiple_of(self, other: "RowMatrix") -> bool:
        """Whether this is known to have the same M as `other`, which has the same rows."""
        return self.diagonal is other.diagonal  # as after `scaled`

    def values(self) -> tuple[Array, Array]:
        """The positive numbers that a loop may vary: those that shape K, such as lengthscales, and
        then the variance of each term. They tell how near two matrices of one form are."""
        return np.empty(0), np.array([self.scale])

    def with_diagonal(self) -> Self:
        """Collective: the same, with its true diagonal, whatever that takes."""
        return self

    def columns(self, indices: Array) -> Columns:
        """Collective, except after `hold_columns`. The result is local."""
        return lambda rows: np.vstack(
            [self.entries(rows, slice(i, i + 1)).T for i in indices.tolist()]
        )

    def principal(self, indices: Array) -> Array | None:
        """Collective: M[indices][:, indices] on the root, for ascending indices."""
        everything = slice(0, self.n)
        self.hold_columns()
        with self.group.together():
            if len(indices) == self.n:
                rows = np.array(self.entries(self.layout.mine, everything))
            else:
                rows = self._picked(indices[self.layout.owned(indices)[0]], indices)
        whole = gather_to_root(self.group, rows, Layout.of_blocks(len(rows), self.group))
        if not self.group.is_root:
            return None
        return whole if len(indices) == self.n else np.tril(whole) + np.tril(whole, -1).T

    def _picked(self, ours: Array, indices: Array) -> Array:
        """M[ours][:, indices], at least up to the diagonal, where some files end."""
        if self.is_sparse:
            return np.asarray(
                self.sparse_rows()[ours - self.layout.mine.start][:, indices].toarray()
            )
        rows = np.zeros((len(ours), len(indices)))
        for place, row in enumerate(ours.tolist()):
            before = indices[indices <= row]
            rows[place, : len(before)] = self.entries(slice(row, row + 1), slice(0, row + 1))[
                0, before
            ]
        return rows

    def sparse_rows(self) -> Any:
        """Our rows of M as a CSR array. It is collective unless `is_sparse`."""
        from scipy.sparse import csr_array, vstack

        mine, parts, held = self.layout.mine, [csr_array((0, self.n))], 0
        self.hold_columns()
        with self.group.together():
            for rows in spans(mine.start, mine.stop, BLOCK_ENTRIES // self.n):
                parts.append(csr_array(self.entries(rows, slice(0, self.n))))
                held += 32 * parts[-1].nnz
                self.group.require_memory(
                    held, "a sparse copy of this full matrix", "use the dense method"
                )
        return vstack(parts, format="csr")

    def product(self, vectors: Array) -> Array:
        """Collective: our rows of M V, from our rows of V."""
        return self._product_by_blocks(self.entries, vectors)

    def _product_by_blocks(self, entries: Entries, vectors: Array) -> Array:
        whole, mine = share_whole(self.group, vectors, self.layout), self.layout.mine
        out = np.empty_like(vectors)
        with self.group.together():
            for rows in spans(mine.start, mine.stop, max(16, BLOCK_ENTRIES // self.n)):
                out[overlap(mine, rows)] = product(entries(rows, slice(0, self.n)), whole)
        return out

    def residual(self, b: Array, vectors: Array) -> Array:
        """Collective: b - M V for a definite M, with as little rounding as its entries allow."""
        return b - self.product(vectors)

    def sketch_rows(self, omega: Sketcher, rows: slice, out: Array) -> None:
        """Local, after `hold_columns`: fills `out`, which is zero, with (M[rows] Ω)ᵀ."""
        if omega.picked_columns is None:
            self._sketch_by_blocks(self.entries, omega, rows, out)
        else:
            out += self.columns(omega.picked_columns)(rows)

    def _sketch_by_blocks(self, entries: Entries, omega: Sketcher, rows: slice, out: Array) -> None:
        def ours(some: slice, columns: slice) -> Array:
            return entries(slice(rows.start + some.start, rows.start + some.stop), columns)

        omega.add_matrix(ours, out, self.group.threads if self.thread_safe else 1)

    def describe(self) -> dict[str, Any]:
        """What reports say of it: the counts of a .bed's variants, or a list for several."""
        if not self.variants:
            return {}
        return {"variants": list(self.variants) if self.variants[1:] else self.variants[0]}

    def fingerprint(self) -> Identity:
        """Collective: what identifies K up to its scale, on any number of processes."""
        return self._fingerprint

    @cached_property
    def _fingerprint(self) -> Identity:
        return {"n": self.n, "signature": self._signature()}

    def _signature(self) -> Identity:
        """Random sums of the diagonal and of whole columns: all of them, if that is cheap."""
        count = max(_LEAST_SIGNED_COLUMNS, _SIGNED_ENTRIES // self.n)
        picked, mine = randomness.subset(0, "signature", self.n, count), self.layout.mine
        weights = randomness.uniforms(0, "signature", picked, 1) - 0.5
        sums, columns = self.diagonal.copy(), self.columns(picked)
        with self.group.together():
            for rows in spans(mine.start, mine.stop, BLOCK_ENTRIES // len(picked)):
                sums[overlap(mine, rows)] += weights @ columns(rows)
        return signature(self.group, self.layout, sums)


def signature(group: ProcessGroup, layout: Layout, vector: Array) -> Identity:
    """Collective: the length of a distributed vector, and a few random sums of its entries."""
    rows = layout.my_rows
    sums = [(randomness.uniforms(0, "sums", rows, each) - 0.5) @ vector for each in range(3)]
    squares, *totals = group.sum([vector @ vector, *sums])
    return near([math.sqrt(squares), *totals])
