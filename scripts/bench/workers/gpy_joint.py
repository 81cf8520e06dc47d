"""GPy's coregionalised model of the logarithms, with an exponential kernel: `gpy_joint.py TABLE`.

The table has two coordinates and then the responses. The gaps of the first are predicted."""

import json
import sys

import GPy
import numpy as np

table = np.genfromtxt(sys.argv[1], delimiter=",", skip_header=1)
points, logs = table[:, :2], np.log(table[:, 2:])
centres, spreads, count = np.nanmean(logs, axis=0), np.nanstd(logs, axis=0), logs.shape[1]
columns, is_seen = ((logs - centres) / spreads).T, ~np.isnan(logs.T)
np.random.seed(0)  # noqa: NPY002 - GPy draws its start from there
kernel = GPy.util.multioutput.ICM(2, count, GPy.kern.Exponential(2), W_rank=count - 1)
model = GPy.models.GPCoregionalizedRegression(
    [points[seen] for seen in is_seen],
    [column[seen, None] for column, seen in zip(columns, is_seen, strict=True)],
    kernel,
)
model.optimize()
hidden = points[~is_seen[0]]
means = model.predict_noiseless(np.column_stack([hidden, np.zeros(len(hidden))]))[0][:, 0]
print(json.dumps({"medians": np.exp(centres[0] + spreads[0] * means).tolist()}))
