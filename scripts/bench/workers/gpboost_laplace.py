"""GPBoost's Vecchia-Laplace fit and prediction, with its defaults and an exponential kernel.

`gpboost_laplace.py LIKELIHOOD TRAIN [TEST]`. Each .npy holds two coordinates, y and any covariates.
Only two classes are scored.
"""

import json
import sys

import gpboost
import numpy as np

likelihood, (train, *tests) = sys.argv[1], map(np.load, sys.argv[2:])


def design(table: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(table)), table[:, 3:]])


model = gpboost.GPModel(
    gp_coords=train[:, :2].copy(),  # it misreads views
    cov_function="exponential",
    gp_approx="vecchia",
    likelihood=likelihood,
)
model.fit(y=train[:, 2].copy(), X=design(train))
found = {"parameters": np.ravel(model.get_cov_pars()).tolist()}
for test in tests:
    means = model.predict(gp_coords_pred=test[:, :2].copy(), X_pred=design(test))["mu"]
    found["log_score"] = float(-np.log(np.where(test[:, 2] > 0, means, 1 - means)).mean())
print(json.dumps(found))
