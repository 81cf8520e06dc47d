"""The C loops as Python methods, at the widest vectors that this machine runs."""

import ctypes
import importlib.util
import os
from functools import cache
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.native.arguments import (
    COUNT,
    DOUBLE,
    POINTER,
    address,
    require,
    require_within,
    strided,
)
from srinv_mpi.native.structures import Profile, SketchPlan, SupernodalTriangle

SOLVE_DOWN, SOLVE_UP, MULTIPLY = range(3)
_TILE, _ROW_GROUPS = 32, 4
_LANES = {"avx512": 8, "avx2": 4, "baseline": 2}
Mirror = tuple[Array, Array] | None  # va and out_b, for the product with K(b, a)


class Loops:
    """The C loops at one vector width. Every call releases the GIL."""

    def __init__(self, library: ctypes.CDLL, name: str) -> None:
        self.name = name
        self.lanes = library.srinv_baseline_lanes() if name == "baseline" else _LANES[name]
        self._library = library

    def call(self, function: str, *arguments: Any, scratch_vectors: int) -> None:
        """Calls a C function with these arguments, and then zeroed scratch memory."""
        memory = np.zeros(scratch_vectors * self.lanes + 8)
        scratch = POINTER(-(-memory.ctypes.data // 64) * 64)
        call = getattr(self._library, f"srinv_{function}_{self.name}")
        call.restype = None
        call(*(COUNT(a) if isinstance(a, int) else a for a in arguments), scratch)

    def block(self, profile: Profile, a: Array, b: Array, out: Array) -> None:
        """out[i, j] = k(a[i], b[j])"""
        na, nb, dim = len(a), len(b), profile.dim
        points = (address(b, (nb, dim)), nb, address(a, (na, dim)), na)
        target = strided(out, (na, nb))
        self.call("block", profile.reference(), *points, *target, scratch_vectors=_TILE * dim)

    def product(
        self, profile: Profile, a: Array, b: Array, vb: Array, out_a: Array, mirror: Mirror = None
    ) -> None:
        """out_a += K(a, b) vb and, with a mirror, out_b += K(b, a) va.

        Blocks are fastest with a multiple of `lanes` columns, or with one or two."""
        na, nb, m, dim = len(a), len(b), vb.shape[1], profile.dim
        va, out_b = mirror or (None, None)
        self.call(
            "product",
            *(profile.reference(), address(a, (na, dim)), na, address(b, (nb, dim)), nb, m),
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
            *(order, dim, DOUBLE(level), address(rates, (dim,), np.float32)),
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
            *(profile.reference(), plan.reference(), address(a, (len(a), dim)), len(a)),
            *(address(b, (places, dim)), address(signs, (places,))),
            *strided(out, (plan.rank, len(a))),
            scratch_vectors=plan.length + (dim + plan.rank) * _ROW_GROUPS,
        )

    def sketch_rows(
        self, plan: SketchPlan, rows: Array, slots: Array, signs: Array, out: Array
    ) -> None:
        """out += (rows Ω)ᵀ. `slots` orders the plan's places: those of the columns come first."""
        (count, width), places = rows.shape, plan.segments * plan.length
        require(width <= places, "more columns than the plan has places")
        start, across = strided(rows, (count, width))
        self.call(
            "sketch_rows",
            *(plan.reference(), start, count, across, width),
            *(address(slots, (places,), np.int64), address(signs, (width,))),
            *strided(out, (plan.rank, count)),
            scratch_vectors=places + plan.rank,
        )

    def interact(
        self, profile: Profile, points: Array, pairs: Array, shifts: Array, v: Array, out: Array
    ) -> None:
        """For each pair (a, rows of a, b, rows of b): `product` with a's points moved by its
        shift, mirrored unless a is b."""
        (rows, m), total, dim = v.shape, len(pairs), profile.dim
        require_within(pairs.reshape(-1, 2), rows)
        self.call(
            "interact",
            *(
                profile.reference(),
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
        require_within(leaves[:, :2], rows)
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
            *(profile.reference(), address(points, (sets, size, profile.dim))),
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
        require_within(np.stack([starts[:-1], np.diff(starts)], axis=1), len(columns))
        require(columns.min(initial=0) >= 0, "a negative column")
        scratch = np.empty(2 * n, np.int64)
        pattern = address(starts, (n + 1,), np.int64), address(columns, columns.shape, np.int64)
        results = address(counts, (n,), np.int64), address(scratch, (2 * n,), np.int64)
        self._library.srinv_count_fill(COUNT(n), *pattern, COUNT(most), *results)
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
