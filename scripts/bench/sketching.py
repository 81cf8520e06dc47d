"""The sketch pass and the factor, on 150,000 galaxies."""

from collections.abc import Iterator
from typing import Any

from harness import SDSS_MODEL, Row, data_file, srinv, wide_target, worker

N, RANK = 150_000, 1024


def factor(machine: dict[str, Any]) -> Iterator[Row]:
    table = data_file("sdss.csv.gz")
    line = ["factor", table, "--rows", f"0:{N}", *SDSS_MODEL, "--sketch", "dct", "--rank", RANK]
    two, one = srinv(*line), srinv(*line, processes=1)
    plain = worker("plain_numpy", table, N, RANK)
    seconds, gemm = two["seconds"], machine["gemm_flops"]
    gaps = f"trace gaps {two['trace_gap']:.3g} and {plain['trace_gap']:.3g}"
    phases = (
        f"sketch {seconds['sketch']:.0f} s; core {seconds['core']:.1f} s, at "
        f"{N * RANK**2 / seconds['core'] / gemm:.0%} of GEMM; TSQR {seconds['tsqr']:.1f} s, at "
        f"{2 * N * RANK**2 / seconds['tsqr'] / gemm:.0%}"
    )
    work = "`factor`, DCT, n = 150,000, rank 1,024"
    against = "the same in chunked NumPy and SciPy"
    yield Row(work, against, two["wall"], plain["wall"], "s", wide_target(machine, 4), note=gaps)
    yield Row(work, "one process of one thread", two["wall"], one["wall"], "s", 1.8, note=phases)
    allowed = 1.3 * 8 * N * RANK / 2 + 64 * RANK**2 + 400e6
    budget = "1.3 shares of the factor + 8 r x r + 400 MB"
    yield Row(
        "its peak memory", budget, two["peak_memory_bytes"] / 1e6, allowed / 1e6, "MB", 1, True
    )


def sketch(machine: dict[str, Any]) -> Iterator[Row]:
    ns = worker("sketch_rates", data_file("sdss.csv.gz"))
    se, matern, unit = "DCT sketch pass, SE", "DCT sketch pass, Matérn 1.3", "ns/entry"
    per_entry = 2 * RANK / (machine["gemm_flops"] / 2) * 1e9
    gemm = f"the Gaussian sketch reaches {per_entry / ns['gaussian']:.0%} of GEMM"
    yield Row(
        se, "chunked NumPy and `scipy.fft`", ns["se"], ns["numpy"], unit, wide_target(machine, 7)
    )
    yield Row(
        se,
        "our Gaussian sketch",
        ns["se"],
        ns["gaussian"],
        unit,
        wide_target(machine, 20),
        note=gemm,
    )
    yield Row(
        matern,
        "NumPy and `scipy.special.kv`",
        ns["matern"],
        ns["kv"],
        unit,
        wide_target(machine, 80),
    )
    yield Row(matern, "our own for SE", ns["matern"], ns["se"], unit, 3, at_most=True)
