"""An array as the attributes of netCDF and the CF conventions define it: unpacked and masked."""

import re
from abc import ABC, abstractmethod
from collections import ChainMap
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.base.conversion import has_epoch, with_calendar
from srinv_mpi.files.binary.columns import as_text

# What netCDF leaves where nothing was written. Bytes have too few values to spare one.
_DEFAULT_FILLS = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36}
_DEFAULT_FILLS |= {"i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63}
_DEFAULT_FILLS |= {"u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2}
_MARKS = "_FillValue", "missing_value"
# HDF-EOS and others spell these attributes otherwise, as in ScaleFactor or MissingValue.
_CF_NAMES = (
    *_MARKS,
    "scale_factor",
    "add_offset",
    "valid_range",
    "valid_min",
    "valid_max",
    "units",
)
_BY_LETTERS = {name.replace("_", "").lower(): name for name in _CF_NAMES}
# Packing whose formula differs between products, with the values at which it does nothing.
_OTHER_PACKING = {"offset": 0, "intercept": 0, "slope": 1, "scale": 1}
_NOT_A_TIME = -(2**63)  # as xarray stores it


def text_attribute(attributes: Mapping[str, Any], name: str) -> str | None:
    values = np.ravel(attributes.get(name, []))
    return as_text(values)[0] or None if len(values) == 1 and values.dtype.kind != "V" else None


def _numbers(attributes: Mapping[str, Any], name: str) -> Array:
    """Some programs write them as text."""
    values = np.ravel(attributes.get(name, []))
    if values.dtype.kind in "iuf":
        return values
    with suppress(ValueError, AttributeError):
        return np.array((text_attribute(attributes, name) or "").replace(",", " ").split(), float)
    return np.empty(0)


@dataclass
class Conventions:
    """What an array's metadata say of it, beyond how to decode it."""

    refusal: str = ""  # why its numbers cannot be trusted
    is_category: bool = False
    sentinels: tuple[float, ...] = ()


def conventions_of(array: Any) -> Conventions:
    return getattr(array, "conventions", None) or Conventions()


def _unknown_packing(attributes: Mapping[str, Any], dtype: np.dtype) -> str:
    """An offset is added after scaling in some products, and subtracted before it in others."""
    idle = _OTHER_PACKING | ({"add_offset": 0} if "calibrated_nt" in attributes else {})
    if dtype.kind in "iu" or "scale_factor" in attributes:
        for name in attributes:
            if name.lower() in idle and (_numbers(attributes, name) != idle[name.lower()]).any():
                return (
                    f"its numbers are packed with the attribute {name}, whose formula differs "
                    "between products: unpack them, or state CF's scale_factor and add_offset"
                )
    return ""


class Decoder:
    """From stored numbers to their values, with NaN for those that are missing or invalid."""

    def __init__(self, dtype: np.dtype, attributes: Mapping[str, Any], is_netcdf: bool) -> None:
        self._stored = self._meant = dtype.newbyteorder("=")
        low, high = (_numbers(attributes, name) for name in ("valid_min", "valid_max"))
        if len(both := _numbers(attributes, "valid_range")) == 2:
            low, high = both[:1], both[1:]
        scale, offset = (_numbers(attributes, name) for name in ("scale_factor", "add_offset"))
        self._packing = None
        if scale.size or offset.size:
            self._packing = (scale if scale.size else 1.0), (offset if offset.size else 0.0)
        # A range is of the stored numbers, unless it has the wider type of the unpacked ones.
        types = {each.dtype.str[1:] for each in (scale, offset) if each.size}
        self._limits_values = dtype.kind in "iu" and all(
            each.dtype.kind == "f" and each.dtype.str[1:] in types
            for each in (low, high)
            if each.size
        )
        self._limits_values &= bool(types)
        signing = (text_attribute(attributes, "_Unsigned") or "").lower()
        # Before that attribute, a range beyond the signed type's said the same.
        is_beyond = dtype.kind == "i" and high.dtype.kind in "iu" and not self._packing
        is_beyond = is_beyond and dtype.itemsize == 1 and 127 < high.max(initial=0) < 256
        if dtype.kind == "i" and (signing == "true" or (is_beyond and (low >= 0).all())):
            self._meant = np.dtype(f"u{dtype.itemsize}")
        elif dtype.kind == "u" and signing == "false":
            self._meant = np.dtype(f"i{dtype.itemsize}")
        self._low, self._high = (
            each if self._limits_values else self._as_meant(each) for each in (low, high)
        )
        fills = [_numbers(attributes, name) for name in _MARKS]
        if is_netcdf and not fills[0].size and dtype.str[1:] in _DEFAULT_FILLS:
            fills.append(np.array([_DEFAULT_FILLS[dtype.str[1:]]], self._stored))
        if dtype.str[1:] == "i8" and has_epoch(text_attribute(attributes, "units")):
            fills.append(np.array([_NOT_A_TIME]))
        self._fills = [fill for each in fills for fill in self._as_meant(each) if fill == fill]

    def _as_meant(self, numbers: Array) -> Array:
        """An attribute may be more precise than the data, or signed as they are stored."""
        if self._meant.kind == "f":
            with np.errstate(over="ignore"):
                return numbers.astype(self._meant)
        is_as_stored = self._meant != self._stored and numbers.dtype.kind in "iu"
        return numbers.astype(self._meant) if is_as_stored else numbers

    def __call__(self, stored: Array) -> Array:
        if self._meant != self._stored:
            stored = stored.astype(self._meant)
        values, slack = stored, 0.0
        if self._packing:
            values = stored.astype(np.float64) * self._packing[0] + self._packing[1]
        limited = values if self._limits_values else stored
        if self._packing and self._limits_values:  # packing rounds a value at either end
            slack = np.abs(self._packing[0]).max() / 2
        tests = [stored == fill for fill in self._fills]
        tests += [limited < low - slack for low in self._low[:1]]
        tests += [limited > high + slack for high in self._high[:1]]
        for is_absent in tests:
            if is_absent.any():
                values = np.where(is_absent, np.nan, values)
        return values


class Variable(ABC):
    """Indexed like an array. A netCDF variable of characters is one of text."""

    dimensions: tuple[str, ...]  # their names; empty if they have none

    def __init__(
        self, shape: Any, dtype: np.dtype, attributes: Mapping[str, Any], is_netcdf: bool
    ) -> None:
        others = {_BY_LETTERS.get(re.sub("[_ ]", "", name).lower()): name for name in attributes}
        respelt = {
            cf: attributes[name] for cf, name in others.items() if cf and cf not in attributes
        }
        attributes = ChainMap(respelt, cast(Any, attributes))
        is_category = "flag_meanings" in attributes or "enum" in (dtype.metadata or ())
        self.conventions = Conventions(_unknown_packing(attributes, dtype), is_category)
        self._is_letters = is_netcdf and dtype == "S1" and len(shape) > 1
        self.shape = shape[:-1] if self._is_letters else shape
        self.dtype = np.dtype(f"S{shape[-1] or 1}") if self._is_letters else dtype
        self.bounds = text_attribute(attributes, "bounds")  # names another variable
        unit = text_attribute(attributes, "units")
        clock = (text_attribute(attributes, name) for name in ("calendar", "time_scale"))
        self.units: Any = unit and with_calendar(unit, *clock)
        self._decoder = Decoder(dtype, attributes, is_netcdf) if dtype.kind in "iuf" else None

    @abstractmethod
    def as_stored(self, index: Any) -> Array: ...

    def decode(self, stored: Array) -> Array:
        if self._is_letters:
            return np.ascontiguousarray(stored).view(self.dtype)[..., 0]
        return self._decoder(stored) if self._decoder else stored

    def __getitem__(self, index: Any) -> Array:
        return self.decode(self.as_stored(index))
