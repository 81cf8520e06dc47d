"""SciPy's BLAS, in place on views of float32 or float64 arrays, and without the GIL.

SciPy's own wrappers copy any block that is not contiguous. Here a block may be part of a larger
array, in either order, so a triangular solve can be cut up into matrix products. That is quicker
than OpenBLAS's own.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_blas

from srinv_mpi.base import Array
from srinv_mpi.native.arguments import capsule_address

_LEAF = 32  # the width of a triangle that is not cut further
_LEAST_SOLVED = 128  # columns: with fewer, cutting it gains nothing
_TYPES = {"f": ("s", ctypes.c_float), "d": ("d", ctypes.c_double)}


@cache
def _routine(name: str) -> Any:
    return ctypes.CFUNCTYPE(None)(capsule_address(cython_blas.__pyx_capi__[name]))


def _call(name: str, out: Array, *arguments: Any) -> None:
    """Numbers go by reference, and an array by its first entry. All have the type of `out`."""
    prefix, real = _TYPES[out.dtype.char]
    passed: list[Any] = []
    for each in arguments:
        if isinstance(each, np.ndarray):
            if each.dtype != out.dtype or not each.flags.aligned:
                raise ValueError(f"BLAS was given {each.dtype} beside {out.dtype}")
            passed.append(ctypes.c_void_p(each.ctypes.data))
        elif isinstance(each, bytes):
            passed.append(each)
        elif isinstance(each, float):
            passed.append(ctypes.byref(real(each)))
        elif each < 2**31:
            passed.append(ctypes.byref(ctypes.c_int(each)))
        else:
            raise ValueError(f"BLAS counts in 32 bits, and was given {each}")
    if not out.flags.writeable:
        raise ValueError("BLAS was given a result that cannot be written")
    _routine(prefix + name)(*passed)


def _leading(a: Array) -> int:
    """The step between the columns of a block that lies by columns; 0 if it lies otherwise."""
    (rows, columns), (down, across) = a.shape, a.strides
    step = across // a.itemsize if columns > 1 else rows
    return step if (down == a.itemsize or rows == 1) and step >= rows else 0


def _operand(a: Array) -> tuple[Array, bytes, int]:
    """The block as it lies in memory, whether that is its transpose, and its leading dimension."""
    if step := _leading(a):
        return a, b"N", step
    if step := _leading(a.T):
        return a.T, b"T", step
    return np.asfortranarray(a), b"N", len(a)


def _result(out: Array) -> int:
    if not (step := _leading(out)):
        raise ValueError("BLAS was given a result that lies neither by rows nor by columns")
    return step


def add_product(out: Array, sign: float, a: Array, b: Array) -> None:
    """out += sign a b"""
    (rows, columns), depth = out.shape, a.shape[1]
    if a.shape != (rows, depth) or b.shape != (depth, columns):
        raise ValueError(f"BLAS was given {a.shape} times {b.shape} for {out.shape}")
    if not (out.size and depth):
        return
    if columns == 1:  # a matrix product would first copy all of a
        (a, turn, lda), b = _operand(a), np.ascontiguousarray(b)
        step = out.strides[0] // out.itemsize if rows > 1 else 1
        _call("gemv", out, turn, *a.shape, float(sign), a, lda, b, 1, 1.0, out, step)
    elif rows == 1 or (not _leading(out) and _result(out.T)):
        add_product(out.T, sign, b.T, a.T)
    else:
        (a, turns_a, lda), (b, turns_b, ldb) = _operand(a), _operand(b)
        sizes = turns_a, turns_b, rows, columns, depth
        _call("gemm", out, *sizes, float(sign), a, lda, b, ldb, 1.0, out, _result(out))


def product(a: Array, b: Array) -> Array:
    """a b, in C order. NumPy has a BLAS of its own, whose idle threads would fight this one's."""
    add_product(out := np.zeros((len(a), b.shape[1]), a.dtype), 1.0, a, b)
    return out


def add_gram(out: Array, sign: float, a: Array) -> None:
    """The lower triangle of out += sign a aᵀ"""
    if out.shape != (len(a), len(a)):
        raise ValueError(f"BLAS was given the square of {a.shape} for {out.shape}")
    if a.size:
        half, out = (b"L", out) if _leading(out) else (b"U", out.T)
        stored, turn, lda = _operand(a)
        _call("syrk", out, half, turn, *a.shape, float(sign), stored, lda, 1.0, out, _result(out))


def _with_triangle(name: str, triangle: Array, b: Array, is_lower: bool) -> None:
    size, width = b.shape
    if triangle.shape != (size, size):
        raise ValueError(f"BLAS was given the triangle {triangle.shape} for {b.shape}")
    if not b.size:
        return
    stored, turn, lda = _operand(triangle)
    half, side = b"L" if is_lower == (turn == b"N") else b"U", b"L"
    if width == 1:  # as with a product
        step = b.strides[0] // b.itemsize if size > 1 else 1
        _call(f"{name}v", b, half, turn, b"N", size, stored, lda, b, step)
        return
    if not _leading(b):
        side, b, turn = b"R", b.T, b"T" if turn == b"N" else b"N"
    _call(f"{name}m", b, side, half, turn, b"N", *b.shape, 1.0, stored, lda, b, _result(b))


def multiply_triangle(triangle: Array, b: Array, is_lower: bool) -> None:
    """Overwrites b with `triangle` b. Only that half of it is read."""
    _with_triangle("trm", triangle, b, is_lower)


def solve_triangle(triangle: Array, b: Array, is_lower: bool) -> None:
    """Overwrites b with `triangle`⁻¹ b, by substitution. Only that half of it is read."""
    size, width = b.shape
    if size < 2 * _LEAF or width < _LEAST_SOLVED:
        _with_triangle("trs", triangle, b, is_lower)
        return
    cut = size // (2 * _LEAF) * _LEAF
    first, second = (slice(cut), slice(cut, size))[:: 1 if is_lower else -1]
    solve_triangle(triangle[first, first], b[first], is_lower)
    add_product(b[second], -1.0, triangle[second, first], b[first])
    solve_triangle(triangle[second, second], b[second], is_lower)
