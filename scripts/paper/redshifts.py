"""The paper's redshift table, beside the true posterior. Start it under mpiexec or srun.

Each row is saved in the output folder as it ends, and has a checkpoint until then. So the same line
carries on after a stop, and --rows can deal the table out over several jobs. The seconds of a row
that was resumed are those of its last part."""

import argparse
import json
import time
import warnings
import zlib
from dataclasses import replace
from fnmatch import fnmatch

import numpy as np
from tables import MPI, parser, write_table

import srinv_mpi as sr

METHODS = {
    "True": {},
    "DCT": {"sketch": "dct"},
    "Hartley": {"sketch": "hartley"},
    "Gaussian": {"sketch": "gaussian"},
    "PP": {"fitc": True},
}
# The paper gives no lengthscale for its Matérn kernel; this is one standard deviation.
KERNELS = {
    "SE": (sr.SquaredExponential(), "theta2=0.05:1:100"),
    "Matérn": (sr.Matern(lengthscale=1.0), "nu=0.5:3:100"),
}
COLUMNS = (
    *("Error, %", "RMSE", "Seconds", "Condition", "Frobenius", "ESS", "Rank", "θ₂ or ν"),
    *("Factored", "Time / DCT"),
)
Sample = tuple[np.ndarray, np.ndarray]


def frobenius_error(kernel: sr.Matern, x: np.ndarray, factor: sr.Factor) -> float:
    """‖K - K̂‖ / ‖K‖, estimated on the first 2,000 rows and columns."""
    u = factor.eigenvectors()[:2000]
    block = kernel(x[:2000])
    error, share = block - u * factor.eigenvalues @ u.T, (len(x) - 1) / (len(block) - 1)

    def squares(part: np.ndarray) -> float:  # the sample holds more than its share of the diagonal
        return float(share * np.sum(part**2) + (1 - share) * np.sum(np.diagonal(part) ** 2))

    return (squares(error) / squares(block)) ** 0.5


def measure(chain: sr.GaussianProcessMCMC, train: Sample, test: Sample) -> dict[str, float]:
    start = time.perf_counter()
    chain.fit(*train)
    seconds = time.perf_counter() - start
    mean_square = np.mean((chain.predict(test[0]) - test[1]) ** 2)
    name, info = chain.grid.partition("=")[0], chain.info_
    median = chain.posterior_[name]["median"]
    figures = {
        "Error, %": 100 * mean_square / test[1].var(),
        "RMSE": mean_square**0.5,
        "Seconds": seconds,
        "ESS": min(filter(None, chain.ess_.values())),
        "Rank": info["rank"],
        "θ₂ or ν": median,
        "Factored": info["factored"],
    }
    if not info["approximate"]:
        return figures
    found = {"nu": median} if name == "nu" else {"lengthscale": (2 * median) ** -0.5}
    kernel = replace(chain.kernel, **found)
    matrix = sr.KernelMatrix(train[0], kernel)
    factor = sr.Covariance(matrix, rank=info["rank"], sketch=info["sketch"]).factor
    figures["Condition"] = factor.eigenvalues[0] / factor.eigenvalues[-1]
    return figures | {"Frobenius": frobenius_error(kernel, train[0], factor)}


def projected_seconds(chain: sr.GaussianProcessMCMC, train: Sample) -> float:
    """What `plan` expects of this row on these processes."""
    options = {name: getattr(chain, name) for name in ("grid", "sketch", "rank", "fitc")}
    matrix, processes = sr.KernelMatrix(train[0], chain.kernel), MPI.COMM_WORLD.size
    return sr.plan(matrix, None, "mcmc", processes, y=train[1], **options).estimated_seconds


def row(family: str, method: str, chosen: argparse.Namespace, *samples: Sample) -> dict[str, float]:
    """Saved figures, or else new ones if --rows has this row, or else a projection of its time."""
    data = b"".join(y.tobytes() for _, y in samples) + f"{chosen.iterations} {chosen.rank}".encode()
    name = f"redshifts-{family}-{method}-{zlib.crc32(data):08x}"
    saved, world = chosen.output / f"{name}.json", MPI.COMM_WORLD
    if text := world.bcast(saved.read_text() if world.rank == 0 and saved.exists() else None):
        return json.loads(text)
    options = METHODS[method] | ({"rank": chosen.rank or "pilot"} if METHODS[method] else {})
    chain = sr.GaussianProcessMCMC(*KERNELS[family], iterations=chosen.iterations, **options)
    if not any(fnmatch(f"{family}:{method}", pattern) for pattern in chosen.rows.split(",")):
        return {"Seconds": projected_seconds(chain, samples[0])}
    figures = measure(chain.set_params(checkpoint=chosen.output / name), *samples)
    if world.rank == 0:
        (partial := saved.with_suffix(".part")).write_text(json.dumps(figures))
        partial.replace(saved)
    return figures


def read_galaxies(chosen: argparse.Namespace) -> tuple[Sample, Sample]:
    values = np.loadtxt(chosen.table, delimiter=",", skiprows=1)
    train, test = slice(chosen.train), slice(chosen.test_from, chosen.test_from + chosen.test)
    x, y = values[:, :5], values[:, 5]
    x = (x - x[train].mean(axis=0)) / x[train].std(axis=0)
    return (x[train], y[train]), (x[test], y[test])


def main() -> None:
    options = parser(__doc__)
    options.add_argument("table", help="a CSV of u,g,r,i,z,redshift")
    options.add_argument("--train", type=int, default=150_000, help="the first rows")
    options.add_argument("--test", type=int, default=30_000, help="the rows from --test-from on")
    options.add_argument("--test-from", type=int, default=150_000)
    options.add_argument("--iterations", type=int, default=10_000)
    options.add_argument("--rank", type=int, help="of the approximations; by default the pilot's")
    options.add_argument(
        "--rows",
        default="*",
        help="those to run, like SE:True,*:DCT, or none; the others' times are projected",
    )
    chosen = options.parse_args()
    warnings.simplefilter("ignore", sr.SrinvWarning)
    samples, rows = read_galaxies(chosen), []
    for family in KERNELS:
        results = {method: row(family, method, chosen, *samples) for method in METHODS}
        for method, figures in results.items():
            figures["Time / DCT"] = figures["Seconds"] / results["DCT"]["Seconds"]
            cells = [figures.get(column) for column in COLUMNS]
            label = method if "RMSE" in figures else f"{method}, projected"
            rows.append([family, label, *(f"{float(f'{v:.3g}'):g}" if v else "" for v in cells)])
    if MPI.COMM_WORLD.rank == 0:
        write_table(chosen.output / "redshifts.md", ["Kernel", "Method", *COLUMNS], rows)


if __name__ == "__main__":
    main()
