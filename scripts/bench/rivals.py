"""Products, QR and likelihoods, beside other libraries that give the same answer."""

import math
from collections.abc import Iterator
from typing import Any

from harness import Row, data_file, how, peer, wide_target, worker
from references import REFERENCES, checked_loglik

PRODUCT_ROWS, TALL = 50_000, (200_000, 512)
# The rank of its preconditioner and its tolerance. At rank 500 it is off by 0.3.
GPYTORCH_SETTINGS = (750, 1e-2)


def _require_close(what: str, found: float, truth: float, allowed: float) -> None:
    if not math.isclose(found, truth, rel_tol=0, abs_tol=allowed):
        raise SystemExit(f"{what} gave {found}, not {truth}")


def product(machine: dict[str, Any]) -> Iterator[Row]:
    table = data_file("sdss.csv.gz")
    ours, keops = worker("product", table, PRODUCT_ROWS), peer("keops_product", table, PRODUCT_ROWS)
    _require_close("KeOps", keops["norm"], ours["norm"], 1e-10 * ours["norm"])
    work, target = f"Kernel-vector product, n = {PRODUCT_ROWS:,}", wide_target(machine, 10)
    yield Row(work, "KeOps", ours["one"], keops["seconds"], "s", target)
    work = "The product with 16 vectors"
    yield Row(work, "our own with one", ours["sixteen"], ours["one"], "s", 3, at_most=True)


def tsqr(_: dict[str, Any]) -> Iterator[Row]:
    ours = worker("tall_qr", "ours", *TALL)
    for name, processes in (("Heat", 2), ("Dask", 1), ("SciPy", 1)):
        theirs = peer("tall_qr", name.lower(), *TALL, processes=processes)
        for error in ("orthogonality", "residual"):
            _require_close(f"the error in {error}", max(theirs[error], ours[error]), 0, 1e-12)
        work = f"TSQR of {TALL[0]:,} x {TALL[1]}"
        for_r, with_q = (1.6, 2.5) if name == "Heat" else (None, None)
        note = f"QᵀQ - I is {ours['orthogonality']:.0e}; theirs, {theirs['orthogonality']:.0e}"
        yield Row(f"{work}, for R", name, ours["r"], theirs["r"], "s", for_r)
        yield Row(f"{work}, with Q", name, ours["q"], theirs["q"], "s", with_q, note=note)


def likelihood(machine: dict[str, Any]) -> Iterator[Row]:
    table, small, large = data_file("sdss.csv.gz"), REFERENCES["S20"], REFERENCES["S150"]
    # loglik has half the error of logdet, and a little from its quadratic.
    runs = [checked_loglik("S20", "--logdet-tol 0.018") for _ in range(3)]
    ours = sorted(runs, key=lambda run: run["wall"])[1]
    dense = worker("dense_loglik", table, small.rows, processes=1)
    gpytorch = peer("gpytorch_loglik", table, small.rows, *GPYTORCH_SETTINGS)
    _require_close("our stated error", ours["loglik"]["error"], 0, 0.01)
    _require_close("dense Cholesky", dense["loglik"], small.loglik, 1e-4)
    _require_close("GPyTorch", gpytorch["loglik"], small.loglik, 0.01)
    work = "loglik of 20,000 galaxies to 0.01"
    share = small.rows**3 / 3 / dense["cholesky_seconds"] / machine["gemm_flops"]
    note = f"which reaches {share:.0%} of GEMM"
    yield Row(work, "SciPy's dense Cholesky", ours["wall"], dense["wall"], "s", 7, note=note)
    note = f"which is off by {abs(gpytorch['loglik'] - small.loglik):.1g}"
    yield Row(work, "tuned GPyTorch", ours["wall"], gpytorch["wall"], "s", 30, note=note)
    ours = checked_loglik("S150", "--logdet-tol 1.8")
    _require_close("our stated error", ours["loglik"]["error"], 0, 1)
    projected = dense["cholesky_seconds"] * (large.rows / small.rows) ** 3
    against = "dense Cholesky, projected by n³"
    work = "loglik of 150,000 galaxies to 1"
    yield Row(work, against, ours["wall"], projected, "s", 300, note=how(ours))
