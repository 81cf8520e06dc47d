"""scikit-learn's fit to the CO2 record from the usual start: `sklearn_co2.py TABLE ROWS MEAN`."""

import json
import sys

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ExpSineSquared, RationalQuadratic, WhiteKernel

table = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1, usecols=(1, 2))
(train, test), mean = np.split(table, [int(sys.argv[2])]), float(sys.argv[3])
season = 4.0 * RBF(100.0) * ExpSineSquared(1.0, 1.0, periodicity_bounds="fixed")
kernel = 2500.0 * RBF(50.0) + season + 0.25 * RationalQuadratic(1.0, 1.0) + WhiteKernel(0.04)
model = GaussianProcessRegressor(kernel, alpha=0).fit(train[:, :1], train[:, 1] - mean)
errors = model.predict(test[:, :1]) + mean - test[:, 1]
print(
    json.dumps({"loglik": model.log_marginal_likelihood_value_, "rmse": np.mean(errors**2) ** 0.5})
)
