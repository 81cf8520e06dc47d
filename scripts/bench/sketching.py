"""The sketch pass and the factor, on 150,000 galaxies."""

from collections.abc import Iterator
from typing import Any

from harness import SDSS_MODEL, Row, data_file, quoted_file, srinv, wide_target, within, worker

N, RANK = 150_000, 1024


def factor(machine: dict[str, Any]) -> Iterator[Row]:
    table = quoted_file("sdss.csv.gz")
    line = f"factor {table} --rows 0:{N} {SDSS_MODEL} --sketch dct --rank {RANK}"
    two, one = srinv(line), srinv(line, processes=1)
    plain = worker("plain_numpy", data_file("sdss.csv.gz"), N, RANK)
    work, target = f"`factor`, DCT, n = {N:,}, rank {RANK:,}", wide_target(machine, 4)
    gaps = f"trace gaps {two['trace_gap']:.3g} and {plain['trace_gap']:.3g}"
    yield Row(work, "chunked NumPy and SciPy", two["wall"], plain["wall"], "s", target, note=gaps)
    phases = ", ".join(f"{p} {two['seconds'][p]:.1f} s" for p in ("read", "sketch", "core", "tsqr"))
    yield Row(work, "one process of one thread", two["wall"], one["wall"], "s", 1.8, note=phases)
    allowed, used = 1.3 * 8 * N * RANK / 2 + 64 * RANK**2 + 400e6, two["peak_memory_bytes"]
    budget = "1.3 shares of the factor + 8 r x r + 400 MB"
    yield within(f"Peak memory of {work}", budget, used / 1e6, allowed / 1e6, "MB")


def sketch(machine: dict[str, Any]) -> Iterator[Row]:
    ns, unit = worker("sketch_rates", data_file("sdss.csv.gz")), "ns/entry"
    at_gemm_speed = 2 * RANK / (machine["gemm_flops"] / 2) * 1e9

    def row(kernel: str, against: str, theirs: float, target: float, note: str = "") -> Row:
        work, target = f"DCT sketch pass, {kernel}", wide_target(machine, target)
        ours = ns["se" if kernel == "SE" else "matern"]
        return Row(work, against, ours, theirs, unit, target, note=note)

    yield row("SE", "chunked NumPy and `scipy.fft`", ns["numpy"], 7)
    note = f"its GEMM alone; the whole Gaussian pass takes {ns['gaussian']:.3g}"
    yield row("SE", "a Gaussian sketch at full GEMM speed", at_gemm_speed, 20, note)
    yield row("Matérn 1.3", "NumPy and `scipy.special.kv`", ns["kv"], 80)
    yield within(
        "DCT sketch pass, Matérn 1.3", "that for SE", ns["matern"], ns["se"], unit, times=3
    )
