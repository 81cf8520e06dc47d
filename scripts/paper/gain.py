"""The paper's parallel gain: serial over parallel time, for K = E D Eᵀ with dᵢ = exp(-0.01 i).

Start it on the largest process count. Smaller counts run on its first processes, in turn."""

import time
import warnings

import numpy as np
from matplotlib.figure import Figure
from tables import MPI, counts, parser, write_table

import srinv_mpi as sr

SKETCHES = ("gaussian", "hartley", "dct")
TERMS = 3700  # later eigenvalues are below rounding
world = MPI.COMM_WORLD


def my_rows(n: int, comm: MPI.Comm) -> np.ndarray:
    terms = min(n, TERMS)
    random = np.random.default_rng(0)
    gaussian = sr.scatter_rows(random.standard_normal((n, terms)) if comm.rank == 0 else None, comm)
    ours = sr.tsqr(gaussian, comm).apply_q(np.diag(np.exp(-0.005 * np.arange(1, terms + 1))))
    return ours @ sr.gather_rows(ours, comm).T


def seconds(n: int, processes: int, rank: int) -> dict[str, float]:
    comm, taken = world.Split(0 if world.rank < processes else MPI.UNDEFINED), {}
    if comm:
        rows = sr.RowBlocks(my_rows(n, comm))
        for sketch in 3 * SKETCHES:  # the best of three
            covariance = sr.Covariance(rows, rank=rank, sketch=sketch, comm=comm, threads=1)
            start = time.perf_counter()
            _ = covariance.factor.eigenvalues
            taken[sketch] = min(taken.get(sketch, np.inf), time.perf_counter() - start)
        comm.Free()
    waiting = world.Ibarrier()
    while not waiting.Test():  # idle processes must not spin
        time.sleep(0.05)
    return taken


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--sizes", type=counts, default="1000,5000,10000,50000")
    options.add_argument("--processes", type=counts, default="8,16,32,64")
    options.add_argument("--rank", type=int, default=500)
    chosen = options.parse_args()
    warnings.simplefilter("ignore", sr.SrinvWarning)
    ladder = sorted({1, world.size, *(p for p in chosen.processes if p <= world.size)})
    taken = {(n, p): seconds(n, p, chosen.rank) for n in chosen.sizes for p in ladder}
    if world.rank:
        return
    figure, rows = Figure(figsize=(9, 3.2), layout="constrained"), []
    for axes, sketch in zip(figure.subplots(1, 3, sharey=True), SKETCHES, strict=True):
        for n in chosen.sizes:
            gains = [taken[n, 1][sketch] / taken[n, p][sketch] for p in ladder]
            rows.append(
                [sketch, f"{n:,}", f"{taken[n, 1][sketch]:.2f}", *(f"{g:.2f}" for g in gains[1:])]
            )
            axes.plot(ladder, gains, "o-", label=f"n = {n:,}")
        axes.plot(ladder, ladder, "k:", label="ideal")
        axes.set(title=sketch, xlabel="processes", ylabel="gain", xticks=ladder)
    axes.legend(fontsize=8)
    write_table(
        chosen.output / "gain.md",
        ["Sketch", "n", "Serial, s", *(f"Gain on {p}" for p in ladder[1:])],
        rows,
    )
    figure.savefig(chosen.output / "gain.png", dpi=90)


if __name__ == "__main__":
    main()
