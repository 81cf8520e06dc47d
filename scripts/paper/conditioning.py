"""The paper's eigenvalue figures and condition-number tables: 100 points on [0, 1]."""

import math

import numpy as np
from matplotlib.figure import Figure
from tables import parser, write_table

import srinv_mpi as sr

RANKS = (100, 50, 20, 15, 10, 5)
KERNELS = {
    "Squared exponential": {
        f"θ₂ = {t:g}": sr.SquaredExponential((2 * t) ** -0.5) for t in (0.05, 0.5, 1, 1.5, 2, 10)
    },
    # The paper's table comes from this lengthscale, not from the 1 of its text.
    "Matérn": {f"ν = {nu:g}": sr.Matern(nu, 2**-0.5) for nu in (0.5, 1, 1.5, 2, 2.5, 3)},
}
RESOLVED = 1e12  # beyond this, the sketch's ridge and rounding decide the smaller eigenvalue


def entry(ratio: float) -> str:
    if ratio > RESOLVED:
        return ">12"
    return f"value {ratio:.2f}" if ratio < 100 else str(math.floor(math.log10(ratio)))


def main() -> None:
    output = parser(__doc__).parse_args().output
    figure, columns = Figure(figsize=(9, 3.6), layout="constrained"), {}
    for axes, (family, kernels) in zip(figure.subplots(1, 2), KERNELS.items(), strict=True):
        for name, kernel in kernels.items():
            matrix = sr.KernelMatrix(np.linspace(0, 1, 100), kernel)
            sketched, whole = (
                sr.Covariance(matrix, sketch="dct", rank=r).spectrum() for r in (95, 100)
            )
            columns[name] = [
                entry((sketched if m <= 20 else whole).condition_numbers[m - 1]) for m in RANKS
            ]
            values = whole.eigenvalues
            axes.semilogy(
                np.arange(1, 101),
                np.where(values > values[0] / RESOLVED, values, np.nan),
                ".-",
                label=name,
            )
        axes.set(title=family, xlabel="index", ylabel="eigenvalue")
        axes.legend(fontsize=8)
    write_table(
        output / "conditioning.md",
        ["m", *columns],
        list(zip(RANKS, *columns.values(), strict=True)),
    )
    figure.savefig(output / "eigenvalues.png", dpi=90)


if __name__ == "__main__":
    main()
