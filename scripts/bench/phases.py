"""The share of the machine's GEMM rate, or of its memory bandwidth, that each phase reaches."""

from collections.abc import Iterator
from typing import Any

from harness import Row, data_file, worker


def phases(machine: dict[str, Any]) -> Iterator[Row]:
    peaks = {
        "GFLOP/s": ("GEMM", machine["gemm_flops"]),
        "GB/s": ("memory bandwidth", machine["memory_bytes_per_second"]),
    }
    for work, unit, rate, note in worker("phase_rates", data_file("sdss.csv.gz"))["phases"]:
        against, peak = peaks[unit]
        yield Row(work, against, rate / 1e9, peak / 1e9, unit, at_most=True, note=note)
