"""Kernels, sketches and sparse factors, as the C loops read them."""

import ctypes
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.native.arguments import COUNT, DOUBLE, POINTER, address, require

FOURIER, HADAMARD, SPARSE = range(3)
SPARSE_NONZEROS = 8
PIECE_SHIFT, PIECE_TERMS = 48, 8


@dataclass(frozen=True)
class Profile:
    """A kernel as a function of u = scale * sum(weights * difference**2): 2**-u without a table,
    and otherwise the table's polynomial pieces, which cover [lowest, highest]. With a `damping`,
    it is an oscillator's correlation at the phase √u.

    With `factors`, it is the sum of their products. Each product begins at a factor that has its
    weight as `starts_term`. A linear factor is sum(weights * a * b)."""

    dim: int
    weights: Array | None
    scale: float
    table: Array | None = None
    lowest: float = 0.0
    highest: float = 0.0
    damping: float = 0.0
    is_linear: bool = False
    starts_term: float | None = None
    factors: tuple["Profile", ...] = ()

    @cached_property
    def _in_c(self) -> Any:
        """It points into this object's arrays."""
        ends = np.array([self.lowest, self.highest]).view(np.int64) >> PIECE_SHIFT
        table = address(self.table, (int(ends[1] - ends[0]) + 1, PIECE_TERMS))
        own = (
            self.dim,
            address(self.weights, (self.dim,)),
            self.scale,
            table,
            self.lowest,
            self.highest,
            self.damping,
        )
        require(self.weights is not None or not self.is_linear, "a dot product with no weights")
        require(all(f.dim == self.dim and not f.factors for f in self.factors), "unlike factors")
        require(not self.factors or self.factors[0].starts_term is not None, "a term with no start")
        factors = (_CProfile * len(self.factors))(*(factor._in_c for factor in self.factors))
        role = self.is_linear, self.starts_term is not None, self.starts_term or 0.0
        made = _CProfile(*own, *role, len(factors), ctypes.addressof(factors))
        made.kept = factors
        return made

    def reference(self) -> Any:
        return ctypes.byref(self._in_c)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_in_c"}


@dataclass(frozen=True)
class SketchPlan:
    """Some segments of a structured sketch, laid out as sketch.h describes."""

    kind: int
    segments: int
    length: int
    rank: int
    roots: Array | None
    bins: Array
    weights: Array

    def reference(self) -> Any:
        require(self.length in [2 * 4**k for k in range(1, 12)], "a bad segment length")
        if self.kind == SPARSE:
            entries = (self.segments * self.length, SPARSE_NONZEROS)
            bins, weights = address(self.bins, entries, np.int32), address(self.weights, entries)
        else:
            bins = address(self.bins, (self.rank, 2), np.int32)
            weights = address(self.weights, (self.segments, self.rank, 4))
        require(self.kind != FOURIER or self.roots is not None, "no roots of unity")
        roots = address(self.roots, (self.length // 8, 3), np.complex128)
        sizes = (self.kind, self.segments, self.length, self.rank)
        return ctypes.byref(_CPlan(*sizes, roots, bins, weights))


@dataclass(frozen=True)
class SupernodalTriangle:
    """A sparse Cholesky factor, laid out as supernodal.h describes."""

    firsts: Array
    row_starts: Array
    value_starts: Array
    rows: Array
    values: Array

    def __post_init__(self) -> None:
        widths, heights = np.diff(self.firsts), np.diff(self.row_starts)
        is_packed = (np.diff(self.value_starts) == widths * heights).all()
        require(is_packed and ((widths > 0) & (widths <= heights)).all(), "bad supernodes")
        ends = self.row_starts[[0, -1]].tolist(), self.value_starts[[0, -1]].tolist()
        require(ends == ([0, len(self.rows)], [0, len(self.values)]), "bad supernodes")
        require(self.rows.view(np.uint64).max() < self.firsts[-1], "rows out of range")


class _CProfile(ctypes.Structure):
    _fields_ = (
        *(("dim", COUNT), ("weights", POINTER), ("scale", DOUBLE)),
        *(("table", POINTER), ("lowest", DOUBLE), ("highest", DOUBLE), ("damping", DOUBLE)),
        *(("is_linear", COUNT), ("starts_term", COUNT), ("multiple", DOUBLE)),
        *(("factors", COUNT), ("factor", POINTER)),
    )


class _CPlan(ctypes.Structure):
    _fields_ = (
        *((name, COUNT) for name in ("kind", "segments", "length", "rank")),
        *((name, POINTER) for name in ("roots", "bins", "weights")),
    )
