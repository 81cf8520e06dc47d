"""The wrapper of the C loops. It checks every shape, because the loops check nothing."""

import ctypes
import importlib.util
import os
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError

FOURIER, HADAMARD, SPARSE = range(3)
SOLVE_DOWN, SOLVE_UP, MULTIPLY = range(3)
SPARSE_NONZEROS = 8
PIECE_SHIFT, PIECE_TERMS = 48, 8
_TILE, _ROW_GROUPS = 32, 4
_LANES = {"avx512": 8, "avx2": 4, "baseline": 2}
Mirror = tuple[Array, Array] | None  # va and out_b, for the product with K(b, a)
_COUNT, _POINTER, _DOUBLE = ctypes.c_int64, ctypes.c_void_p, ctypes.c_double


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
        *(("dim", _COUNT), ("weights", _POINTER), ("scale", _DOUBLE)),
        *(("table", _POINTER), ("lowest", _DOUBLE), ("highest", _DOUBLE), ("damping", _DOUBLE)),
        *(("is_linear", _COUNT), ("starts_term", _COUNT), ("multiple", _DOUBLE)),
        *(("factors", _COUNT), ("factor", _POINTER)),
    )


class _CPlan(ctypes.Structure):
    _fields_ = (
        *((name, _COUNT) for name in ("kind", "segments", "length", "rank")),
        *((name, _POINTER) for name in ("roots", "bins", "weights")),
    )


def require(holds: Any, what: str) -> None:
    if not holds:
        raise ValueError(f"the C core was given {what}")


def _require_within(ranges: Array, length: int) -> None:
    """Each is a first row and a count."""
    require(
        (ranges >= 0).all() and (ranges[:, 0] + ranges[:, 1] <= length).all(), "rows out of range"
    )


def address(
    array: Array | None, shape: tuple[int, ...], dtype: type = np.float64
) -> ctypes.c_void_p:
    """The address of a contiguous array of this shape."""
    if array is None:
        return _POINTER()
    fits = array.shape == shape and array.dtype == dtype and array.flags.c_contiguous
    if not (fits and array.flags.aligned):  # the message takes longer to make than the check
        require(False, f"{array.dtype}{array.shape} for contiguous {shape}")
    return _POINTER(array.ctypes.data)


def capsule_address(capsule: Any) -> int:
    """That which another extension has put into a `PyCapsule`."""
    python, held = ctypes.PyDLL(None), ctypes.py_object(capsule)
    python.PyCapsule_GetName.restype, python.PyCapsule_GetPointer.restype = (
        ctypes.c_char_p,
        _POINTER,
    )
    return int(python.PyCapsule_GetPointer(held, python.PyCapsule_GetName(held)))


def _strided(array: Array, shape: tuple[int, int]) -> tuple[ctypes.c_void_p, int]:
    """The address and the row stride of a matrix whose rows are each contiguous."""
    fits = array.shape == shape and array.dtype == np.float64 and array.flags.aligned
    require(fits and (shape[1] <= 1 or not array.size or array.strides[1] == 8), "a bad block")
    return _POINTER(array.ctypes.data), array.strides[0] // 8


def _profile(profile: Profile) -> Any:
    return ctypes.byref(profile._in_c)


def _plan(plan: SketchPlan) -> Any:
    require(plan.length in [2 * 4**k for k in range(1, 12)], "a bad segment length")
    if plan.kind == SPARSE:
        entries = (plan.segments * plan.length, SPARSE_NONZEROS)
        bins, weights = address(plan.bins, entries, np.int32), address(plan.weights, entries)
    else:
        bins = address(plan.bins, (plan.rank, 2), np.int32)
        weights = address(plan.weights, (plan.segments, plan.rank, 4))
    require(plan.kind != FOURIER or plan.roots is not None, "no roots of unity")
    roots = address(plan.roots, (plan.length // 8, 3), np.complex128)
    sizes = (plan.kind, plan.segments, plan.length, plan.rank)
    return ctypes.byref(_CPlan(*sizes, roots, bins, weights))


class Loops:
    """The C loops at one vector width. Every call releases the GIL."""

    def __init__(self, library: ctypes.CDLL, name: str) -> None:
        self.name = name
        self.lanes = library.srinv_baseline_lanes() if name == "baseline" else _LANES[name]
        self._library = library

    def call(self, function: str, *arguments: Any, scratch_vectors: int) -> None:
        """Calls a C function with these arguments, and then zeroed scratch memory."""
        memory = np.zeros(scratch_vectors * self.lanes + 8)
        scratch = _POINTER(-(-memory.ctypes.data // 64) * 64)
        call = getattr(self._library, f"srinv_{function}_{self.name}")
        call.restype = None
        call(*(_COUNT(a) if isinstance(a, int) else a for a in arguments), scratch)

    def block(self, profile: Profile, a: Array, b: Array, out: Array) -> None:
        """out[i, j] = k(a[i], b[j])"""
        na, nb, dim = len(a), len(b), profile.dim
        points = (address(b, (nb, dim)), nb, address(a, (na, dim)), na)
        target = _strided(out, (na, nb))
        self.call("block", _profile(profile), *points, *target, scratch_vectors=_TILE * dim)

    def product(
        self, profile: Profile, a: Array, b: Array, vb: Array, out_a: Array, mirror: Mirror = None
    ) -> None:
        """out_a += K(a, b) vb and, with a mirror, out_b += K(b, a) va.

        Blocks are fastest with a multiple of `lanes` columns, or with one or two."""
        na, nb, m, dim = len(a), len(b), vb.shape[1], profile.dim
        va, out_b = mirror or (None, None)
        self.call(
            "product",
            *(_profile(profile), address(a, (na, dim)), na, address(b, (nb, dim)), nb, m),
            *(address(vb, (nb, m)), address(out_a, (na, m))),
            *(address(va, (na, m)), address(out_b, (nb, m))),
            scratch_vectors=(na + _TILE) * dim // self.lanes + 1,
        )

    def single_product(
        self,
        order: int,
        level: float,
        rates: Array | None,
        a: Array,
        b: Array,
        vb: Array,
        out_a: Array,
        mirror: Mirror = None,
    ) -> None:
        """`product` as single.h describes it. All but the results are float32."""
        (na, dim), (nb, m), (va, out_b) = a.shape, vb.shape, mirror or (None, None)
        self.call(
            "single_product",
            *(order, dim, _DOUBLE(level), address(rates, (dim,), np.float32)),
            *(address(a, (na, dim), np.float32), na, address(b, (nb, dim), np.float32)),
            *(nb, m, address(vb, (nb, m), np.float32), address(out_a, (na, m))),
            *(address(va, (na, m), np.float32), address(out_b, (nb, m))),
            scratch_vectors=(na + 2 * _TILE) * dim // self.lanes + 1,
        )

    def sketch_kernel(
        self, profile: Profile, plan: SketchPlan, a: Array, b: Array, signs: Array, out: Array
    ) -> None:
        """out += (K(a, b) Ω)ᵀ, where b and signs are in the plan's order."""
        places, dim = plan.segments * plan.length, profile.dim
        self.call(
            "sketch_kernel",
            *(_profile(profile), _plan(plan), address(a, (len(a), dim)), len(a)),
            *(address(b, (places, dim)), address(signs, (places,))),
            *_strided(out, (plan.rank, len(a))),
            scratch_vectors=plan.length + (dim + plan.rank) * _ROW_GROUPS,
        )

    def sketch_rows(
        self, plan: SketchPlan, rows: Array, slots: Array, signs: Array, out: Array
    ) -> None:
        """out += (rows Ω)ᵀ. `slots` orders the plan's places: those of the columns come first."""
        (count, width), places = rows.shape, plan.segments * plan.length
        require(width <= places, "more columns than the plan has places")
        start, across = _strided(rows, (count, width))
        self.call(
            "sketch_rows",
            *(_plan(plan), start, count, across, width),
            *(address(slots, (places,), np.int64), address(signs, (width,))),
            *_strided(out, (plan.rank, count)),
            scratch_vectors=places + plan.rank,
        )

    def interact(
        self, profile: Profile, points: Array, pairs: Array, shifts: Array, v: Array, out: Array
    ) -> None:
        """For each pair (a, rows of a, b, rows of b): `product` with a's points moved by its
        shift, mirrored unless a is b."""
        (rows, m), total, dim = v.shape, len(pairs), profile.dim
        _require_within(pairs.reshape(-1, 2), rows)
        self.call(
            "interact",
            *(
                _profile(profile),
                address(points, (rows, dim)),
                address(pairs, (total, 4), np.int64),
            ),
            *(
                address(shifts, (total, dim)),
                total,
                m,
                address(v, (rows, m)),
                address(out, (rows, m)),
            ),
            scratch_vectors=2 * (int(pairs[:, 1].max(initial=0)) + _TILE) * dim // self.lanes + 2,
        )

    def expand(
        self, places: Array, order: int, leaves: Array, values: Array, moments: Array, down: bool
    ) -> None:
        """As `matrices.products.skeleton.expand`."""
        (rows, m), total, dim = values.shape, len(leaves), places.shape[1]
        _require_within(leaves[:, :2], rows)
        require(
            1 <= dim <= 3 and (leaves[:, 2].astype(np.uint64) < len(moments)).all(), "bad leaves"
        )
        self.call(
            "expand",
            *(
                address(places, (rows, dim)),
                dim,
                order,
                address(leaves, (total, 3), np.int64),
                total,
            ),
            *(
                m,
                address(values, (rows, m)),
                address(moments, (len(moments), order**dim, m)),
                int(down),
            ),
            scratch_vectors=(order + 1) * dim * _TILE // self.lanes,
        )

    def conditionals(
        self, profile: Profile, points: Array, noise: Array, known: Array | None, members: int
    ) -> Array:
        """As `Evaluator.conditionals`."""
        sets, size = noise.shape
        require(0 < members <= size, "empty sets")
        out = np.empty((sets, members, size))
        self.call(
            "conditionals",
            *(_profile(profile), address(points, (sets, size, profile.dim))),
            *(address(noise, (sets, size)), address(known, (sets, size, size))),
            *(sets, size, members, address(out, out.shape)),
            scratch_vectors=(size + 5 + profile.dim) * size + 8,
        )
        return out

    def apply_sets(
        self, weights: Array, rows: Array, v: Array, out: Array, transposed: bool
    ) -> None:
        """Each set's members get its block of weights times its `rows` of v, or the transpose."""
        (sets, members, size), m = weights.shape, v.shape[1]
        require(members <= size and (m == 1 or m % self.lanes == 0), "a bad width")
        require(rows.view(np.uint32).max(initial=0) < len(v) or not sets, "rows out of range")
        self.call(
            "apply_sets",
            *(address(weights, weights.shape, np.float32), address(rows, (sets, size), np.int32)),
            *(
                sets,
                size,
                members,
                m,
                address(v, v.shape),
                address(out, v.shape),
                int(transposed),
            ),
            scratch_vectors=((members + m) * size + members * m) // self.lanes + 1,
        )

    def supernodal(self, lower: SupernodalTriangle, task: int, v: Array) -> None:
        """Overwrites v, which has `lanes` columns, with L⁻¹v, L⁻ᵀv or L v."""
        count, starts = len(lower.firsts), (lower.firsts, lower.row_starts, lower.value_starts)
        self.call(
            "supernodal",
            *(count - 1, *(address(each, (count,), np.int64) for each in starts)),
            address(lower.rows, lower.rows.shape, np.int64),
            address(lower.values, lower.values.shape),
            *(task, address(v, (lower.firsts[-1], self.lanes))),
            scratch_vectors=int(np.diff(lower.row_starts).max()),
        )

    def count_fill(self, starts: Array, columns: Array, most: int, counts: Array) -> Array:
        """Adds the nonzeros below each diagonal entry of a CSR pattern's Cholesky factor, and
        gives the parents in its elimination tree. A root is its own."""
        n = len(counts)
        _require_within(np.stack([starts[:-1], np.diff(starts)], axis=1), len(columns))
        require(columns.min(initial=0) >= 0, "a negative column")
        scratch = np.empty(2 * n, np.int64)
        pattern = address(starts, (n + 1,), np.int64), address(columns, columns.shape, np.int64)
        results = address(counts, (n,), np.int64), address(scratch, (2 * n,), np.int64)
        self._library.srinv_count_fill(_COUNT(n), *pattern, _COUNT(most), *results)
        return scratch[:n]


@cache
def _library() -> ctypes.CDLL | None:
    spec = importlib.util.find_spec("srinv_mpi.native._loops")
    try:
        return ctypes.CDLL(spec.origin) if spec else None
    except OSError:
        return None


def backends() -> list[str]:
    """What this machine can run, fastest first."""
    library = _library()
    widest = library.srinv_widest_lanes() if library else 0
    return [name for name, lanes in _LANES.items() if lanes <= widest] + ["numpy"]


def loops() -> Loops | None:
    """The widest loops, or those that SRINV_BACKEND names. None means the NumPy path."""
    usable = backends()
    name = os.environ.get("SRINV_BACKEND") or usable[0]
    if name not in usable:
        raise InputError(f"SRINV_BACKEND is {name}, but this machine runs {', '.join(usable)}")
    library = _library()
    return Loops(library, name) if library and name != "numpy" else None
