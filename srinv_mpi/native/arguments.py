"""Arrays as arguments of the C loops. Every shape is checked, because the loops check nothing."""

import ctypes
from typing import Any

import numpy as np

from srinv_mpi.base import Array

COUNT, POINTER, DOUBLE = ctypes.c_int64, ctypes.c_void_p, ctypes.c_double


def require(holds: Any, what: str) -> None:
    if not holds:
        raise ValueError(f"the C core was given {what}")


def require_within(ranges: Array, length: int) -> None:
    """Each is a first row and a count."""
    require(
        (ranges >= 0).all() and (ranges[:, 0] + ranges[:, 1] <= length).all(), "rows out of range"
    )


def address(
    array: Array | None, shape: tuple[int, ...], dtype: type = np.float64
) -> ctypes.c_void_p:
    """The address of a contiguous array of this shape."""
    if array is None:
        return POINTER()
    fits = array.shape == shape and array.dtype == dtype and array.flags.c_contiguous
    if not (fits and array.flags.aligned):  # the message takes longer to make than the check
        require(False, f"{array.dtype}{array.shape} for contiguous {shape}")
    return POINTER(array.ctypes.data)


def capsule_address(capsule: Any) -> int:
    """That which another extension has put into a `PyCapsule`."""
    python, held = ctypes.PyDLL(None), ctypes.py_object(capsule)
    python.PyCapsule_GetName.restype, python.PyCapsule_GetPointer.restype = (
        ctypes.c_char_p,
        POINTER,
    )
    return int(python.PyCapsule_GetPointer(held, python.PyCapsule_GetName(held)))


def strided(array: Array, shape: tuple[int, int]) -> tuple[ctypes.c_void_p, int]:
    """The address and the row stride of a matrix whose rows are each contiguous."""
    fits = array.shape == shape and array.dtype == np.float64 and array.flags.aligned
    require(fits and (shape[1] <= 1 or not array.size or array.strides[1] == 8), "a bad block")
    return POINTER(array.ctypes.data), array.strides[0] // 8
