"""GPBoost's Vecchia-Laplace fit and prediction, with its defaults and an exponential kernel.

`gpboost_laplace.py LIKELIHOOD TRAIN TEST`. Each .npy holds two coordinates, y and any covariates.
"""

import json
import sys

import gpboost
import numpy as np

likelihood, (train, test) = sys.argv[1], map(np.load, sys.argv[2:4])
design, new_design = (np.column_stack([np.ones(len(part)), part[:, 3:]]) for part in (train, test))
model = gpboost.GPModel(
    gp_coords=train[:, :2].copy(),  # it misreads views
    cov_function="exponential",
    gp_approx="vecchia",
    likelihood=likelihood,
)
model.fit(y=train[:, 2].copy(), X=design)
means = model.predict(gp_coords_pred=test[:, :2].copy(), X_pred=new_design)["mu"]
found = {"parameters": np.ravel(model.get_cov_pars()).tolist()}
found["rmse"] = float(np.mean((test[:, 2] - means) ** 2) ** 0.5)
if likelihood == "bernoulli_logit":
    found["log_score"] = float(-np.log(np.where(test[:, 2] > 0, means, 1 - means)).mean())
print(json.dumps(found))
