"""Sizes and durations, as people write them."""

import re

from srinv_mpi.base.errors import InputError

_PREFIXES = "KMGTP"


def parse_bytes(text: str | float) -> int:
    """Bytes in a size such as 8G, 512MB or 1.5GiB. Prefixes are binary, as in SLURM."""
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:E\+?\d+)?)\s*(?:([KMGTP])I?)?B?\s*", str(text).upper())
    if not match or not 0 < float(match[1]) < 1e20:
        raise InputError(f"cannot read {text!r} as an amount of memory: write it like 8G or 500M")
    if not match[2] and float(match[1]) < 2**20:
        raise InputError(f"the memory {text} has no unit: write it like 8G or 500M")
    power = _PREFIXES.index(match[2]) + 1 if match[2] else 0
    return int(float(match[1]) * 1024**power)


def format_bytes(count: float) -> str:
    for unit in ("bytes", *(f"{prefix}iB" for prefix in _PREFIXES)):
        if count < 1000 or unit == "PiB":
            break
        count /= 1024
    return f"{count:.3g} {unit}"


def format_seconds(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.3g} {unit}"
    return f"{seconds:.3g} s"
