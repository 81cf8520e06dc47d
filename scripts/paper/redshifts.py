"""The paper's redshift table: four methods and two kernels. Start it under mpiexec or srun."""

import argparse
import time
import warnings
from dataclasses import replace

import numpy as np
from tables import MPI, parser, write_table

import srinv_mpi as sr

METHODS = {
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
    found = {"nu": median} if name == "nu" else {"lengthscale": (2 * median) ** -0.5}
    kernel = replace(chain.kernel, **found)
    matrix = sr.KernelMatrix(train[0], kernel)
    factor = sr.Covariance(matrix, rank=info["rank"], sketch=info["sketch"]).factor
    return {
        "Error, %": 100 * mean_square / test[1].var(),
        "RMSE": mean_square**0.5,
        "Seconds": seconds,
        "Condition": factor.eigenvalues[0] / factor.eigenvalues[-1],
        "Frobenius": frobenius_error(kernel, train[0], factor),
        "ESS": min(filter(None, chain.ess_.values())),
        "Rank": info["rank"],
        "θ₂ or ν": median,
        "Factored": info["factored"],
    }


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
    options.add_argument("--rank", type=int, help="by default, the pilot's")
    chosen = options.parse_args()
    warnings.simplefilter("ignore", sr.SrinvWarning)
    samples, rows = read_galaxies(chosen), []
    effort = {"iterations": chosen.iterations, "rank": chosen.rank}
    for family, (kernel, grid) in KERNELS.items():
        results = {
            method: measure(sr.GaussianProcessMCMC(kernel, grid, **effort, **choice), *samples)
            for method, choice in METHODS.items()
        }
        for method, figures in results.items():
            figures["Time / DCT"] = figures["Seconds"] / results["DCT"]["Seconds"]
            rows.append([family, method, *(f"{float(f'{v:.3g}'):g}" for v in figures.values())])
    if MPI.COMM_WORLD.rank == 0:
        write_table(chosen.output / "redshifts.md", ["Kernel", "Method", *figures], rows)


if __name__ == "__main__":
    main()
