"""Generalised least squares with a given covariance."""

import math
from dataclasses import dataclass

import numpy as np

from srinv_mpi.base import Array, Estimate, InputError, combine
from srinv_mpi.inverse.system import LinearSystem, Solution
from srinv_mpi.linalg.tsqr import triangle_of

_DEPENDENT_BELOW = 1e-13  # of a column's length: what those before it leave is then rounding
_LOOSEST_TOL = 1e-4  # beyond it, the regressors' Gram matrix may not be definite


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """The fit of y ~ N(X β, A). Nothing here is collective.

    coefficients: β.
    covariance: that of β, (XᵀA⁻¹X)⁻¹. It takes A as right, and is not scaled by χ².
    chi2: rᵀA⁻¹r, for r = y - X β.
    freedom: its degrees of freedom, n less the columns of X.
    loglik: log N(r; 0, A).
    restricted_loglik: that of the contrasts that do not depend on β, as in a fit.
    """

    coefficients: Array
    covariance: Array
    chi2: Estimate
    freedom: int
    loglik: Estimate
    restricted_loglik: Estimate


def _orthonormal_basis(system: LinearSystem, design: Array, names: list[str]) -> Array:
    """Collective: T, for which `design` T has orthonormal columns."""
    group, count = system.group, design.shape[1]
    if count > system.n:
        raise InputError(f"there are {count} regressors, but only {system.n} rows")
    sizes = np.maximum(group.max(np.abs(design).max(axis=0, initial=0)), 1e-300)
    triangle = triangle_of(group, design / sizes, "butterfly")
    is_dependent = np.abs(np.diagonal(triangle)) <= _DEPENDENT_BELOW * np.linalg.norm(
        triangle, axis=0
    )
    if is_dependent.any():
        raise InputError(
            f"the regressor {names[int(is_dependent.argmax())]} is zero, or a combination of those "
            "before it, so the coefficients are not determined: leave it out"
        )
    return np.asarray(group.decide(lambda: np.linalg.inv(triangle)) / sizes[:, None])


def least_squares(
    system: LinearSystem,
    y: Array,
    design: Array,
    names: list[str],
    tolerances: tuple[float, float | None],
    shrinkage: float = 1.0,
) -> LeastSquares:
    """Collective, from our rows. `tolerances` are of the solves and of logdet. `shrinkage`
    multiplies A⁻¹ wherever that appears."""
    group, (tol, logdet_tol), count = system.group, tolerances, design.shape[1]
    basis = _orthonormal_basis(system, design, names)
    plain = group.sum((regressors := design @ basis).T @ y)
    values = math.sqrt(shrinkage) * np.hstack([y - regressors @ plain, regressors])
    found = system.solve(values, min(tol, _LOOSEST_TOL), with_logdet=True)
    residual = 0.0 if found.residual is None else found.residual
    gram = group.sum(found.x.T @ (values + residual))
    gram = (gram + gram.T)[1:] / 2
    inverse, logdet = group.decide(
        lambda: (np.linalg.inv(gram[:, 1:]), np.linalg.slogdet(gram[:, 1:])[1])
    )
    weights = np.vstack([[1.0], -inverse @ gram[:, :1]])
    solution = (
        None if found.residual is None else Solution(found.x @ weights, found.residual @ weights)
    )
    likelihood = system.likelihood(values @ weights, logdet_tol, solution)
    loglik = system.warn_if_coarse("loglik", likelihood.total)
    restricted = combine((count * math.log(2 * math.pi) - float(logdet)) / 2, (1.0, loglik))
    coefficients = (basis @ (plain - weights[1:]))[:, 0]
    covariance = basis @ inverse @ basis.T
    return LeastSquares(
        coefficients, covariance, likelihood.chi2[0], system.n - count, loglik, restricted
    )
