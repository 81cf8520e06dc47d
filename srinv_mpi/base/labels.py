"""Labels, such as a group's name, as float64 codes that are equal where the labels are.

A code depends on its label alone, so no list of labels need be shared or stored."""

import hashlib
import math
import numbers
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from srinv_mpi.base.arrays import Array

# Leading zeros and a sixteenth digit belong to an id, which is then text.
_NUMBER = re.compile(r"[-+]?(0|[1-9]\d{0,14})?(\.\d*)?([eE][-+]?\d{1,2})?")


def is_null(cell: Any) -> bool:
    return cell is None or type(cell).__name__ in ("NAType", "NaTType") or cell != cell


def label_code(label: Any) -> float:
    """A number stands for itself, however it is written. Text gets one of 2⁵⁸ huge numbers."""
    if is_null(label):
        return math.nan
    is_long = isinstance(label, numbers.Integral) and abs(int(label)) >= 10**15
    if isinstance(label, numbers.Real) and not is_long and not isinstance(label, bool):
        return float(label)
    text = (label.decode() if isinstance(label, bytes) else str(label)).strip()
    if _NUMBER.fullmatch(text) and any(map(str.isdigit, text.lower().partition("e")[0])):
        return float(text)
    word = int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest())
    return math.ldexp(2**52 + word % 2**52, 10 + (word >> 58))


def is_text_code(codes: Any) -> Any:
    return np.abs(codes) > 2.0**60


def label_codes(labels: Iterable[Any]) -> Array:
    codes: dict[Any, float] = {}
    listed = [codes[x] if x in codes else codes.setdefault(x, label_code(x)) for x in labels]
    return np.array(listed, float)


def sorted_levels(labels: Iterable[Any]) -> list[str]:
    """One spelling of each label that is not missing: numbers in order, then text."""
    by_code = {label_code(label): str(label).strip() for label in sorted(set(labels), key=str)}
    present = [(min(code, 1e18), text) for code, text in by_code.items() if not math.isnan(code)]
    return [text for _, text in sorted(present)]
