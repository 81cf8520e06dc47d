"""The paper's redshift table: four methods and two kernels. Start it under mpiexec or srun."""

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
HEADER = [
    "Kernel",
    "Method",
    "Error, %",
    "RMSE",
    "Seconds",
    "Time / DCT",
    "Condition",
    "Frobenius",
    "ESS",
    "Rank",
    "Mode",
    "Factored",
]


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
    values = np.loadtxt(chosen.table, delimiter=",", skiprows=1)
    x = values[:, :5]
    y = values[:, 5]
    test = slice(chosen.test_from, chosen.test_from + chosen.test)
    x = (x - x[: chosen.train].mean(axis=0)) / x[: chosen.train].std(axis=0)
    rows = []
    for family, (kernel, grid) in KERNELS.items():
        taken = {}
        for method, choice in METHODS.items():
            start = time.perf_counter()
            chain = sr.GaussianProcessMCMC(
                kernel, grid, iterations=chosen.iterations, rank=chosen.rank, **choice
            )
            chain.fit(x[: chosen.train], y[: chosen.train])
            taken[method] = time.perf_counter() - start
            squares = np.mean((chain.predict(x[test]) - y[test]) ** 2)
            mode, info = chain.posterior_[grid.partition("=")[0]]["median"], chain.info_
            modal = replace(
                kernel, **({"lengthscale": (2 * mode) ** -0.5} if family == "SE" else {"nu": mode})
            )
            matrix = sr.KernelMatrix(x[: chosen.train], modal)
            factor = sr.Covariance(matrix, rank=info["rank"], sketch=info["sketch"]).factor
            relative = frobenius_error(modal, x[: chosen.train], factor)
            figures = [
                100 * squares / y[test].var(),
                squares**0.5,
                taken[method],
                taken[method] / taken["DCT"],
            ]
            figures += [
                factor.eigenvalues[0] / factor.eigenvalues[-1],
                relative,
                min(filter(None, chain.ess_.values())),
            ]
            shown = [f"{float(f'{figure:.3g}'):g}" for figure in figures]
            rows.append([family, method, *shown, info["rank"], f"{mode:.3g}", info["factored"]])
    if MPI.COMM_WORLD.rank == 0:
        write_table(chosen.output / "redshifts.md", HEADER, rows)


def frobenius_error(kernel: sr.Matern, x: np.ndarray, factor: sr.Factor) -> float:
    """‖K - K̂‖ / ‖K‖, estimated on the first 2,000 rows and columns."""
    u = factor.eigenvectors()[:2000]
    block = kernel(x[:2000])
    error, share = block - u * factor.eigenvalues @ u.T, (len(x) - 1) / (len(block) - 1)

    def squares(part: np.ndarray) -> float:  # the sample holds more than its share of the diagonal
        return float(share * np.sum(part**2) + (1 - share) * np.sum(np.diagonal(part) ** 2))

    return (squares(error) / squares(block)) ** 0.5


if __name__ == "__main__":
    main()
