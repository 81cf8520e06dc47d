"""The numbers that programs write where a value is missing."""

import re

import numpy as np

from srinv_mpi.base import Array, InputError

PLINK_SENTINEL = -9.0
# Those of surveys, and of integers in netCDF and rasters.
_SMALL = [-9999, -9999.9, -99999, 1 - 2**15, -(2**15), 1 - 2**31, -(2**31), -9.99e8]
# Those of floats in netCDF, GDAL, Surfer, CMIP, GRIB, GrADS, CDF, Ferret and NCL, with either sign.
_HUGE = [9.969209968386869e36, 3.4028234663852886e38, 1.70141e38, 1e20, 9.999e20, 9.99e33]
_HUGE += [1e30, 1e31, 1e34, 1e35, 1e36]


def _as_saved(value: float, digits: int) -> list[float]:
    """It may have been stored in float32, printed with fewer digits, and stored again."""
    both = value, float(np.float32(value))
    printed = [float(f"{each:.{count}g}") for each in both for count in range(digits, 18)]
    return printed + np.array(printed, np.float32).tolist()


_FILL_VALUES = np.unique(
    [each for value in _SMALL for each in _as_saved(value, 15)]
    + [sign * each for value in _HUGE for each in _as_saved(value, 6) for sign in (1, -1)]
    + [np.finfo(float).min, np.finfo(float).max]
)
# In unused columns of text, only the commonest are searched for.
SENTINEL_DIGITS = re.compile(rb"-(?:9999|9[.,]9990*[eEdD]|0?[.,]99990*[eEdD])")


def is_fill_value(values: Array) -> Array:
    found = (values <= -9999) | (values >= 1e20)
    found[found] = np.isin(values[found], _FILL_VALUES)
    return found


def may_be_status(values: Array) -> bool:
    """Whether PLINK would take these for controls and cases, 1 and 2, and their 0 for a gap."""
    return {0, 2} <= set(np.unique(values[~np.isnan(values)]).tolist()) <= {0, 1, 2}


def doubtful_status(path: str, name: str) -> InputError:
    return InputError(
        f"{path}: column {name!r} has only 0, 1 and 2, and to PLINK such a 0 is missing: write NA "
        "for those, or give --real=0 for counts"
    )
