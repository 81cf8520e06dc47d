"""The error of leave-one-out at 200 rows, by exact solves: `exact_left_out.py MODEL ROWS`.

The model has a constant trend, and the second file is what `validate` wrote."""

import sys

import numpy as np
from timing import report

import srinv_mpi as sr

ROWS = 200

gp = sr.GaussianProcess.load(sys.argv[1])
x, y = gp.training_data() or ()
stated = np.genfromtxt(sys.argv[2], delimiter=",", names=True)
rows = np.random.default_rng(1).choice(len(y), ROWS, replace=False)
units = np.zeros((len(y), ROWS))
units[rows, range(ROWS)] = 1
A = sr.Covariance(sr.KernelMatrix(x, gp.kernel_), gp.noise_)
of_ones, of_y = A.solve(np.column_stack([np.ones(len(y)), y - y.mean()])).T
# With Q = A⁻¹ less the trend's projection, row i has the residual (Qy)ᵢ/Qᵢᵢ and the variance 1/Qᵢᵢ.
diagonal = np.diagonal(A.quadratic(units, tol=1e-3)) - of_ones[rows] ** 2 / of_ones.sum()
means = y[rows] - (of_y - of_ones * of_y.sum() / of_ones.sum())[rows] / diagonal
gaps = np.abs(stated["sd"][rows] * np.sqrt(diagonal) - 1)
shift = np.abs((stated["mean"][rows] - means) * np.sqrt(diagonal)).max()
report(most_of_95=np.quantile(gaps, 0.95), largest=gaps.max(), shift=shift)
