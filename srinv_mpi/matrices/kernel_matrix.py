"""Kernel matrices: only their points are stored."""

import copy
import hashlib
import math
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError, NotPositiveDefinite, as_columns, row_labels
from srinv_mpi.base.table import Table
from srinv_mpi.files.store.identity import Identity, near
from srinv_mpi.kernels.columns import coded_points, has_labels, placed_on_sphere, ready_points
from srinv_mpi.kernels.compiled import TreeEvaluator
from srinv_mpi.kernels.contract import Kernel
from srinv_mpi.kernels.evaluators import Evaluator, MaternEvaluator
from srinv_mpi.kernels.features import on_sphere
from srinv_mpi.kernels.levels import Spellings
from srinv_mpi.kernels.parameters import given
from srinv_mpi.kernels.translation import evaluator_of
from srinv_mpi.matrices.contract import Columns, MatrixCosts, RowMatrix, Sketcher
from srinv_mpi.matrices.geometry import Geometry
from srinv_mpi.matrices.matrix import Matrix
from srinv_mpi.matrices.products.costs import fast_flops
from srinv_mpi.matrices.products.direct import ring_product
from srinv_mpi.parallel import (
    GivenRows,
    Layout,
    ProcessGroup,
    RowBlocks,
    digest_rows,
    overlap,
    stream_to_root,
)


@dataclass(frozen=True, eq=False)
class KernelMatrix(Matrix):
    """K[i, j] = kernel(X[i], X[j]), never stored. Making one is not collective.

    X: n x d (or n long), whole or in `RowBlocks`. A DataFrame's index gives the `ids`.
    kernel: a `Kernel`, one of scikit-learn's, or a function of two arrays of points that
        returns float64.
    lonlat: X holds longitude and latitude, in that order, and the kernel sees points in space, in
        km. They are in degrees, unless they state another unit.
    similar_labels: whether labels that differ only in case, spacing, width or a final stop are the
        "same" or "different". By default they are refused.
    """

    X: Any
    kernel: Any
    lonlat: bool = False
    similar_labels: str | None = None

    @property
    def n(self) -> int:
        """The number of points, which must be whole."""
        if isinstance(self.X, RowBlocks):
            raise InputError("the points are in RowBlocks: count or choose each process's own")
        return len(self.X)

    @property
    def ids(self) -> list[str] | None:
        """The labels of X's rows, or None."""
        return row_labels(self.X)

    def entries(self, rows: slice, columns: slice) -> Array:
        """K[rows, columns] in float64, for points that are whole."""
        _ = self.n  # refuses points in RowBlocks
        kernel, coded = coded_points(self.kernel, self.X)
        kernel, coded = ready_points(kernel, coded, self.lonlat, Spellings(self.similar_labels))
        points = np.asanyarray(coded.values)
        (kernel, a), (_, b) = [
            located(as_columns(points[s], "X"), kernel, self.lonlat) for s in (rows, columns)
        ]
        if not len(a) or not len(b):
            return np.empty((len(a), len(b)))
        compiled = evaluator_of(kernel, a.shape[1])
        return compiled.scale * compiled.block(compiled.prepare(a), compiled.prepare(b))

    def subset(self, rows_or_ids: Any) -> "KernelMatrix":
        """The kernel matrix of the points `rows_or_ids`: positions, a slice, a mask or ids."""
        kept, points = self._positions(rows_or_ids), self.X
        is_table = hasattr(points, "iloc") or isinstance(points, Table)
        return replace(self, X=points.take(kept) if is_table else np.asanyarray(points)[kept])

    @property
    def _is_in_blocks(self) -> bool:
        return isinstance(self.X, RowBlocks)

    def _snapshot(self) -> "KernelMatrix":
        return replace(self, X=copy.deepcopy(self.X))

    def _distribute(
        self, group: ProcessGroup, checked: bool, kept: Array | None = None
    ) -> "KernelRows":
        if kept is not None:
            return self.subset(kept)._distribute(group, checked)
        kernel, given = given_points(group, self)
        with group.together():
            if not given.layout.n:
                raise InputError("X has no rows")
            kernel, points = located(given.rows, kernel, self.lonlat)
        angles = None if points is given.rows else given.rows
        return KernelRows(group, points, given.layout, kernel, angles)


def given_points(group: ProcessGroup, K: KernelMatrix) -> tuple[Any, GivenRows]:
    """Collective: the kernel bound to the columns of X, and our rows of it as numbers."""
    with group.together():
        kernel, points = coded_points(K.kernel, K.X.rows if K._is_in_blocks else K.X)
    if has_labels(kernel):
        points = points.with_all_levels(group)
    with group.together():
        kernel, points = ready_points(kernel, points, K.lonlat, Spellings(K.similar_labels))
    values = RowBlocks(points.values) if K._is_in_blocks else points.values
    return kernel, GivenRows(group, values, "X")


def located(x: Array, kernel: Any, lonlat: bool) -> tuple[Any, Array]:
    """The kernel to use, and the points as it sees them."""
    kernel, is_moved = placed_on_sphere(kernel, bool(lonlat), x.shape[1])
    return kernel, on_sphere(x) if is_moved else x


def _is_isotropic(kernel: Evaluator, dim: int) -> bool:
    """Whether it has one lengthscale in all directions. The costs of such do not depend on that."""
    if dim == 1:
        return True
    return isinstance(kernel, MaternEvaluator) and len(set(np.asarray(kernel.ranges).tolist())) == 1


class KernelRows(RowMatrix):
    """Collective to make, from this process's points and any `angles` behind them. `like` is
    a matrix on the same points, whose findings about them are taken over. `geometry` is
    that of these points and this kernel, if its trees have been built already."""

    reads_any_row = True
    geometry: Geometry
    our_points: Array  # as they were given, for derivatives and other kernels

    def __init__(
        self,
        group: ProcessGroup,
        my_points: Array,
        layout: Layout,
        kernel: Any,
        angles: Array | None = None,
        like: "KernelRows | None" = None,
        geometry: Geometry | None = None,
    ) -> None:
        with group.together():
            compiled = evaluator_of(kernel, my_points.shape[1])
            prepared = compiled.prepare(my_points)
            diagonal = compiled.diagonal(prepared)
        self._identity, self._has_features = (
            compiled.identity(),
            isinstance(compiled, TreeEvaluator),
        )
        # This comes first, since the kernel decides which messages follow.
        group.require_same((self._identity, compiled.scale, angles is None), "the kernel")
        self._angles = angles if like or angles is None else angles.copy()
        self.kernel, self.our_points = kernel, like.our_points if like else my_points.copy()
        largest = max(diagonal.max(initial=0), -diagonal.min(initial=0))
        evaluator = compiled.normalised(float(group.max(largest)))
        if evaluator is not compiled:
            prepared = evaluator.prepare(my_points)
            diagonal *= compiled.scale / evaluator.scale
        super().__init__(group, layout, diagonal, evaluator.scale)
        self._kernel, self._ours, self._whole = evaluator, prepared, prepared[:0]
        is_same = geometry and geometry.kernel.scale == evaluator.scale
        self.geometry = (
            geometry if geometry and is_same else Geometry(group, layout, evaluator, prepared)
        )
        self.is_psd, self.thread_safe = evaluator.is_psd, evaluator.thread_safe
        # Only the fast path does without all the points, so room is kept for them.
        held = 8 * self.n * prepared.shape[1] // len(group.cores_on_node)
        dim = self.geometry.dim
        self.costs = MatrixCosts.of_entries(
            float(self.n) ** 2, evaluator.entry_flops(dim), int(group.max(held)), dim
        )
        is_alike = like and _is_isotropic(evaluator, dim) and _is_isotropic(like._kernel, dim)
        fast = like.costs.fast if like and is_alike else fast_flops(self.geometry)
        self.costs = replace(self.costs, fast=fast)
        self.is_fingerprint_complete = self._identity is not None
        self._sample: list[float] = []
        if self._identity is None:
            first = self.geometry.pick(np.arange(min(8, self.n)))
            spread = (np.unique(np.linspace(0, self.n - 1, k).astype(int)) for k in (8, 4096))
            a, b = map(self.geometry.pick, spread)
            self._sample = group.decide(lambda: self._checked_sample(first, a, b))

    def with_kernel(self, kernel: Kernel) -> "KernelRows":
        """Collective: the same multiple of another kernel on the same points."""
        if self._angles is not None:
            kernel.check_on_sphere()
        other = KernelRows(self.group, self.our_points, self.layout, kernel, self._angles, self)
        return other.scaled(self.scale / self._kernel.scale)

    def is_multiple_of(self, other: RowMatrix) -> bool:
        if isinstance(other, KernelRows) and self._identity is not None:
            return self._identity == other._identity
        return super().is_multiple_of(other)

    def values(self) -> tuple[Array, Array]:
        if not isinstance(self.kernel, Kernel):
            return super().values()
        lengths, variances = [], []
        for name, value in self.kernel.parameters().items():
            numbers = [each for each in np.ravel(given(value)) if isinstance(each, Real)]
            if name.endswith("variance"):
                variances += [float(each) * self.scale / self._kernel.scale for each in numbers]
            elif name.endswith("angle"):  # a turn of a radian counts as much as a factor of e
                lengths += [math.exp(math.radians(float(each) % 360)) for each in numbers]
            else:
                lengths += [min(abs(float(each)), 1e300) + 1e-300 for each in numbers]
        return np.array(lengths), np.abs(variances or [self.scale])

    def _checked_sample(self, first: Array, a: Array, b: Array) -> list[float]:
        """The lengths of some rows of a user's kernel, once they show that it is symmetric."""
        self._kernel.check(first)
        sample = self._kernel.block(a, b)
        if np.abs(sample - self._kernel.block(b, a).T).max() > 1e-9:
            raise InputError("the kernel is not symmetric: k(a, b) differs from k(b, a) transposed")
        if self._kernel.diagonal(a).min() < 0:
            raise NotPositiveDefinite("the kernel is not positive definite: k(x, x) is negative")
        return list(self._kernel.scale * np.linalg.norm(sample, axis=1))

    def hold_columns(self) -> None:
        self._whole = self.geometry.whole

    def _at(self, rows: slice) -> Array:
        return self._ours[overlap(self.layout.mine, rows)]

    def entries(self, rows: slice, columns: slice) -> Array:
        return self._kernel.block(self._whole[rows], self._whole[columns])

    def copy_entries(self, rows: slice, columns: slice, out: Array) -> None:
        out[...] = self.entries(rows, columns)

    def columns(self, indices: Array) -> Columns:
        picked = self._whole[indices] if len(self._whole) else self.geometry.pick(indices)
        return lambda rows: self._kernel.block(picked, self._at(rows))

    def principal(self, indices: Array) -> Array | None:
        chosen = self.geometry.pick(indices)
        return self.group.on_root(lambda: self._kernel.block(chosen, chosen))

    def product(self, vectors: Array) -> Array:
        return ring_product(self.geometry, vectors)

    def sketch_rows(self, omega: Sketcher, rows: slice, out: Array) -> None:
        omega.add_kernel(self._kernel, self._at(rows), self._whole, out, self.group.threads)

    @cached_property
    def _fingerprint(self) -> Identity:
        group, layout = self.group, self.layout
        kernel = self._identity or {"values": near(self._sample), "signature": self._signature()}
        points = self.our_points if self._has_features else self._ours
        # The last bits of sines and cosines differ between machines, so what was given is digested.
        coordinates = digest_rows(group, layout, points if self._angles is None else self._angles)
        rough = None if self._has_features else self._rough_digest()
        return {"n": self.n, **kernel, "points": rough, "coordinates": coordinates}

    def _rough_digest(self) -> str:
        """All that format 1 kept of the points."""
        digest, last = hashlib.sha256(), np.zeros((1, self._ours.shape[1]))
        with self.group.costs.phase("read"):
            for _, block in stream_to_root(self.group, self._ours, self.layout, 2**17):
                if len(block):
                    steps = np.diff(block, axis=0, prepend=last).astype(np.float32) + 0.0
                    digest.update(steps.data)
                    last = block[-1:]
        return str(self.group.broadcast(digest.hexdigest()))
