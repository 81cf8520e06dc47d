"""The sampler's posterior for standardised galaxies, by dense Cholesky factorisations alone:
`dense_posterior.py TABLE ROWS NAME LEAST MOST VALUE... END END`.

NAME is theta2 (the squared exponential) or nu (Matérn with a lengthscale of 1). The logarithm of
the noise ratio runs from LEAST to MOST. An END of the values is "closed" if it is the grid's own,
and otherwise the posterior must vanish there. Splines fill in between the factorisations."""

import json
import sys

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

MOST_VALUES, RATIOS = 8, 7
path, rows, name, least, most, *listed, first_end, last_end = sys.argv[1:]
table = np.loadtxt(path, delimiter=",", skiprows=1, max_rows=int(rows))
x, y, n = table[:, :5] / table[:, :5].std(axis=0), table[:, 5] - table[:, 5].mean(), len(table)
distances, values = cdist(x, x), np.array(listed, float)


def kernel(value: float) -> np.ndarray:
    if name == "theta2":
        return np.exp(-value * distances**2)
    roots = np.linspace(0, np.sqrt(distances.max()), 20_001)
    u = np.sqrt(2 * value) * roots[1:] ** 2
    tabulated = np.append(1, 2 ** (1 - value) / gamma(value) * u**value * kv(value, u))
    return CubicSpline(roots, tabulated)(np.sqrt(distances))


def terms(matrix: np.ndarray, log_ratio: float) -> tuple[float, float]:
    np.fill_diagonal(matrix, 1 + np.exp(log_ratio))
    lower = cholesky(matrix.T, lower=True, check_finite=False)
    whitened = solve_triangular(lower, y, lower=True, check_finite=False)
    return 2 * np.log(lower.diagonal()).sum(), np.log(whitened @ whitened)


nodes = values[np.unique(np.linspace(0, len(values) - 1, MOST_VALUES).round().astype(int))]
coarse, fine = (np.linspace(float(least), float(most), count) for count in (RATIOS, 400))
found = np.array([[terms(matrix, at) for at in coarse] for matrix in map(kernel, nodes)])
polynomials = [
    np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, k), RATIOS - 1) for k in (RATIOS, 400)
]
found = polynomials[1] @ np.linalg.solve(polynomials[0], found)
logdets, log_forms = np.moveaxis(CubicSpline(nodes, found)(values), 2, 0)
logs = -(logdets + n * log_forms) / 2
weights = np.exp(logs - logs.max())
weights /= weights.sum()
edges = [weights[:, 0], weights[:, -1]]
edges += [weights[at] for at, end in ((0, first_end), (-1, last_end)) if end == "open"]
if max(edge.sum() for edge in edges) > 1e-3:
    raise SystemExit("the true posterior lies outside the window of the sampler's draws")


def moments(each: np.ndarray, relative_variance: float = 0.0) -> tuple[float, float]:
    mean = np.sum(weights * each)
    return mean, np.sqrt(np.sum(weights * ((each - mean) ** 2 + relative_variance * each**2)))


variances = np.exp(log_forms) / (n - 2)
result = {name: moments(values[:, None]), "variance": moments(variances, 2 / (n - 4))}
print(json.dumps(result | {"noise": moments(variances * np.exp(fine), 2 / (n - 4))}))
