"""Our regression against scikit-learn's dense one: `dense_process.py SDSS|MODIS TABLE`."""

import sys
import warnings

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from timing import report, world

import srinv_mpi as sr

# nu, lengthscale, variance, noise and mean
PARAMETERS = {"SDSS": (1.5, 1.8, 0.12, 0.003, 0.0), "MODIS": (0.5, 0.125, 6.75, 0.01, 45.0)}
FIXED_ROWS, QUERIES, FITTED_ROWS = 10_000, 2000, 2000

warnings.simplefilter("ignore")
nu, lengthscale, variance, noise, mean = PARAMETERS[sys.argv[1]]
values = np.random.default_rng(0).permutation(np.loadtxt(sys.argv[2], delimiter=",", skiprows=1))
x, y, queries = values[:FIXED_ROWS, :-1], values[:FIXED_ROWS, -1] - mean, values[-QUERIES:, :-1]
fixed = sr.GaussianProcess(sr.Matern(nu, lengthscale, variance), noise, "none").fit(x, y)
our_mean, our_sd = fixed.predict(queries, return_std=True)
fitted = sr.GaussianProcess(sr.Matern(nu), trend="none").fit(x[:FITTED_ROWS], y[:FITTED_ROWS])

kernel = variance * kernels.Matern(lengthscale, nu=nu) + kernels.WhiteKernel(noise)
found = {}
if world.rank == 0:
    dense = GaussianProcessRegressor(kernel, alpha=0, optimizer=None).fit(x, y)
    true_mean, true_sd = dense.predict(queries, return_std=True)
    found["mean"] = np.abs(our_mean - true_mean).max() / y.std()
    found["sd_median"], found["sd_99"] = np.percentile(np.abs(our_sd / true_sd - 1), [50, 99])
if world.rank == world.size - 1:
    best = GaussianProcessRegressor(kernel, alpha=0).fit(x[:FITTED_ROWS], y[:FITTED_ROWS])
    found["shortfall"] = best.log_marginal_likelihood_value_ - fitted.loglik_.value
report(**{key: value for part in world.allgather(found) for key, value in part.items()})
