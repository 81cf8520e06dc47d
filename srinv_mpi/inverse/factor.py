"""The low-rank factor K ≈ F Fᵀ = Q R Rᵀ Qᵀ = U Λ Uᵀ, and its file."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from srinv_mpi.base import Array, InputError, limit_blas, spans, whole_number
from srinv_mpi.files.atomic import check_output
from srinv_mpi.files.store import format1
from srinv_mpi.files.store.container import add_array, create_stored, open_stored
from srinv_mpi.inverse.lowrank.low_rank import LowRank
from srinv_mpi.inverse.pseudo import DEFAULT_RCOND, Pseudoinverse, checked_rcond
from srinv_mpi.linalg.tsqr import TSQR
from srinv_mpi.parallel import (
    GivenRows,
    Layout,
    ProcessGroup,
    gather_everywhere,
    overlap,
    stream_to_root,
)

FORMAT_VERSION = 2
# The keys of the file's header that say where the factor came from.
_ORIGIN_KEYS = ("fingerprint", "sketch", "rank_asked", "seed", "tree", "shift", "projected_rank")
_CHUNK_ENTRIES = 2**17


@dataclass(frozen=True)
class Origin:
    """What a factor is of, and how it was made."""

    fingerprint: dict[str, Any]
    sketch: str
    rank_asked: int | str | None
    seed: int
    tree: str
    # The factor is of K + δI, for entries that were rounded. This is δ's mean, over the scale.
    shift: float
    projected_rank: int = 0  # the columns of Ω; 0 if there was none, or format 1 did not say


class Factor:
    """K̂ = Q R Rᵀ Qᵀ = U Λ Uᵀ, with K - K̂ positive semidefinite. Its rows are spread over the
    processes. Q stays implicit, as the reflections of a TSQR that is made at its first use.

    `Covariance.factor` and `Factor.load` make one. Its methods are collective, and its
    properties are not."""

    def __init__(
        self,
        group: ProcessGroup,
        layout: Layout,
        columns: Array,
        triangle: Array,
        scale: float,
        unit_gap: float,
        origin: Origin,
    ) -> None:
        # K̂ = scale F Fᵀ. `_columns` is Fᵀ for our rows, and `_triangle` is R in F = QR.
        self._group, self._layout, self._columns, self._triangle = group, layout, columns, triangle
        self._scale, self._unit_gap, self._origin = scale, unit_gap, origin
        self._latest_inverse: tuple[float, Pseudoinverse] | None = None

    @classmethod
    def _of(cls, factor: LowRank) -> "Factor":
        problem, settings, matrix = factor.problem, factor.settings, factor.problem.matrix
        gap = float(problem.group.sum(factor.residual_diagonal().sum()))
        how = factor.sketch, settings.rank, settings.seed, settings.tree
        origin = Origin(matrix.fingerprint(), *how, matrix.mean_shift, factor.projected_rank)
        held = factor.columns, factor.triangle, matrix.scale, gap
        return cls(problem.group, problem.layout, *held, origin)

    @property
    def n(self) -> int:
        """The rows of K."""
        return self._layout.n

    @property
    def rank(self) -> int:
        """The columns of U."""
        return len(self._columns)

    @property
    def sketch(self) -> str:
        """How it was made, such as "dct", or "dct+pivoted" once extended."""
        return self._origin.sketch

    @property
    def trace_gap(self) -> float:
        """trace(K - K̂). Each eigenvalue of K is at most this above K̂'s."""
        return self._scale * max(self._unit_gap - (self.n - self.rank) * self._origin.shift, 0.0)

    @cached_property
    def eigenvalues(self) -> Array:
        """Λ, descending. Every process has R, so reading this is not collective."""
        with limit_blas(self._group.threads), self._group.costs.phase("core"):
            shifted = scipy.linalg.svdvals(self._triangle) ** 2
        return self._scale * np.maximum(shifted - self._origin.shift, 0)

    @property
    def r(self) -> Array:
        """R: rank x rank, upper triangular."""
        return np.asarray(np.sqrt(self._scale) * self._triangle)

    @cached_property
    def _qr(self) -> TSQR:
        needed = 16 * self.rank * (self._layout.longest + self.rank)
        self._group.require_memory(needed, "the factor with its Q")
        with self._group.costs.phase("tsqr"):
            return TSQR(self._group, self._columns.T, self._origin.tree, None, keep_q=True)

    @cached_property
    def _rotation(self) -> Array:
        """Q is the TSQR's times this. Where K is rank deficient, each QR finds another R."""

        def nearest_orthogonal() -> Array:
            if np.array_equal(found, self._triangle):
                return np.eye(self.rank)
            return np.asarray(scipy.linalg.polar(found @ self._triangle.T)[0])

        found = self._qr.r
        return self._group.decide(nearest_orthogonal)

    def apply_qt(self, x: Any) -> Array:
        """Collective: Qᵀx, whole, gathered up the reduction tree.

        x: n long, or n x m; whole or in `RowBlocks`.
        """
        with self._group.call():
            given = GivenRows(self._group, x, "x", self._layout)
            found = self._rotation.T @ self._qr.apply_qt(given.rows)
        return found[:, 0] if given.is_vector else found

    def apply_q(self, c: Any, *, in_blocks: bool | None = None) -> Array:
        """Collective: Q c, scattered down the reduction tree.

        c: `rank` long, or `rank` x m; whole or in `RowBlocks`.
        in_blocks: give only this process's rows; by default if c was in `RowBlocks`.
        """
        group = self._group
        with group.call():
            group.require_same(in_blocks, "in_blocks")
            given = GivenRows(group, c, "c")
            if given.layout.n != self.rank:
                raise InputError(
                    f"c has {given.layout.n} rows, but the factor has rank {self.rank}"
                )
            whole = gather_everywhere(group, given.rows, given.layout)
            rows = self._qr.apply_q(self._rotation @ whole)
            if not (given.is_distributed if in_blocks is None else in_blocks):
                rows = gather_everywhere(group, rows, self._layout)
        return rows[:, 0] if given.is_vector else rows

    def _pseudoinverse(self, rcond: float) -> Pseudoinverse:
        if self._latest_inverse is None or self._latest_inverse[0] != rcond:
            diagonal, shift = (
                np.einsum("ki,ki->i", self._columns, self._columns),
                self._origin.shift,
            )
            mean = max(float(self._group.sum(diagonal.sum())) / self.n, 1e-300)
            largest = shift * float(self._group.max(diagonal.max(initial=0))) / mean
            sizes = self.n, self._scale, (shift, largest), self.trace_gap / self._scale
            self._latest_inverse = rcond, Pseudoinverse(self._group, self._qr, *sizes, rcond)
        return self._latest_inverse[1]

    def solve(self, b: Any, rcond: float = DEFAULT_RCOND) -> Array:
        """Collective: K̂⁺b, shaped like b, through Qᵀ, R and Q.

        b: n long, or n x m; whole or in `RowBlocks`.
        rcond: eigenvalues below this times the largest count as zero.
        """
        with self._group.call():
            self._group.require_same(rcond, "rcond")
            given = GivenRows(self._group, b, "b", self._layout)
            inverse = self._pseudoinverse(checked_rcond(rcond))
            inverse.warn_of_rounding(self._group)
            return given.alike(inverse.solve(given.rows))

    def eigenvectors(self, count: int | None = None) -> Array:
        """Collective: the first `count` columns of U (by default all), whole."""
        count = self.rank if count is None else whole_number(count, "count")
        with self._group.call():
            qr = TSQR(self._group, self._columns.T, self._origin.tree, None, keep_q=True)
            rotation = self._group.decide(lambda: scipy.linalg.svd(qr.r)[0][:, :count])
            return gather_everywhere(self._group, qr.apply_q(rotation), self._layout)

    def save(self, path: "str | os.PathLike[str]", overwrite: bool = False) -> None:
        """Collective: writes one HDF5 file at `path`, which any number of processes can load.

        overwrite: also replace an HDF5 file that holds other data.
        """
        group, name = self._group, os.fspath(path)
        header = {key: getattr(self._origin, key) for key in _ORIGIN_KEYS}
        header |= {"scale": self._scale, "unit_gap": self._unit_gap}

        def begin(file: Any) -> Any:
            add_array(file, "triangle", self._triangle)
            add_array(file, "eigenvalues", self.eigenvalues)
            chunks = (min(self.n, max(1, _CHUNK_ENTRIES // self.rank)), self.rank)
            return add_array(file, "rows", shape=(self.n, self.rank), chunks=chunks)

        with group.call(), group.costs.phase("write"):
            size = 8 * self.rank * (self.n + self.rank)
            group.on_root(lambda: check_output(name, size=size, overwrite=overwrite))
            with group.open_on_root(
                lambda: create_stored(name, "factor", FORMAT_VERSION, header)
            ) as file:
                dataset: Any = group.on_root(lambda: begin(file))
                for rows, block in stream_to_root(group, self._columns.T, self._layout):
                    with group.together():
                        if group.is_root:
                            dataset[rows] = block

    @classmethod
    def load(cls, path: "str | os.PathLike[str]", comm: Any = None) -> "Factor":
        """Collective: each process of `comm` reads its own rows of the file at `path`."""
        return load_factor(ProcessGroup.of(comm), os.fspath(path))


def load_factor(group: ProcessGroup, path: str, layout: Layout | None = None) -> Factor:
    with group.costs.phase("read"), group.together():  # noqa: SIM117
        with open_stored(path, "factor", FORMAT_VERSION) as (file, header):
            dataset = file["rows"]
            n, rank = dataset.shape
            layout = layout or Layout.even(n, group)
            if n != layout.n:
                raise InputError(
                    f"the factor in {path} has {n} rows, but the matrix has {layout.n}"
                )
            group.require_memory(8 * rank * (layout.longest + rank), f"the factor in {path}")
            columns = np.empty((rank, layout.count))
            for rows in spans(layout.mine.start, layout.mine.stop, 8 * _CHUNK_ENTRIES // rank):
                columns[:, overlap(layout.mine, rows)] = dataset[rows].T
            if header["format_version"] == 1:
                fingerprint = format1.fingerprint(header["fingerprint"])
                header |= {"fingerprint": fingerprint, "projected_rank": 0}
            origin = Origin(**{key: header[key] for key in _ORIGIN_KEYS})
            triangle, scale, gap = file["triangle"][()], header["scale"], header["unit_gap"]
    return Factor(group, layout, columns, triangle, scale, gap, origin)


def stored_outline(path: str) -> tuple[int, int, str]:
    """The row count, rank and sketch of a factor in a file, without reading its rows."""
    with open_stored(path, "factor", FORMAT_VERSION) as (file, header):
        n, rank = file["rows"].shape
        return n, rank, header["sketch"]
