"""One Vecchia likelihood with an exponential kernel and a mean of zero:
`gpboost_loglik.py TABLE NEIGHBOURS NOISE VARIANCE LENGTHSCALE`."""

import json
import sys
import time

import gpboost
import numpy as np

table, parameters = np.load(sys.argv[1]), np.array(sys.argv[3:6], dtype=float)
x, y = table[:, :-1].copy(), table[:, -1].copy()  # it misreads views
start = time.perf_counter()
model = gpboost.GPModel(
    gp_coords=x, cov_function="exponential", gp_approx="vecchia", num_neighbors=int(sys.argv[2])
)
ready = time.perf_counter()
loglik = -model.neg_log_likelihood(cov_pars=parameters, y=y)
end = time.perf_counter()
print(json.dumps({"loglik": loglik, "setup": ready - start, "evaluation": end - ready}))
