"""What a model keeps of a fit's solved data."""

import math
from dataclasses import dataclass

import numpy as np

from srinv_mpi.base import Array, Estimate, bounded
from srinv_mpi.families.contract import Family
from srinv_mpi.gp.fit.likelihood import Solved
from srinv_mpi.gp.fit.report import FitReport
from srinv_mpi.gp.model import Knots
from srinv_mpi.gp.noise_function import NoiseFunction
from srinv_mpi.gp.training import Training
from srinv_mpi.gp.trend import TrendError, gls_weights
from srinv_mpi.inverse.settings import DEFAULT_TOL
from srinv_mpi.inverse.system import LinearSystem, LocalApproximation
from srinv_mpi.kernels.contract import Kernel
from srinv_mpi.parallel import share_whole


@dataclass(frozen=True)
class Posterior:
    """What a model needs of the solved data. The covariance is `multiple` times the `system`."""

    system: LinearSystem
    multiple: float
    of_columns: Array  # the weights of `Training.values` that give y less its trend
    loglik: Estimate  # in the units of `Training`
    weights: Array | None
    local: LocalApproximation | None
    trend_error: TrendError

    def knots(self, residuals: Array) -> Knots | None:
        if (local := self.local) is None:
            return None
        triangle = self.system.group.broadcast(local.preconditioner.triangle)
        means = local.preconditioner.coefficients(residuals)[:, 0]
        return Knots(local.rows, local.lower, triangle, means)

    def scale_of(self, kernel: Kernel, dim: int) -> float:
        """That by which the system divides the kernel: a power of two times its own."""
        assert self.system.matrix.geometry is not None
        own, used = kernel.evaluator(dim).scale, self.system.matrix.geometry.kernel.scale
        if self.multiple == 1:
            return used
        return math.ldexp(own, round(math.log2(self.multiple * used / own)))


def exact_posterior(training: Training, solved: Solved, loglik: Estimate, tol: float) -> Posterior:
    group, layout, system = training.group, training.layout, solved.system
    unit = solved.multiple * training.y_scale**2
    weights = share_whole(
        group, solved.solution.x[:, 0] * (system.scale * training.y_scale), layout
    )
    trend_error = (TrendError.provisional if tol > DEFAULT_TOL else TrendError.of)(
        *(group, layout, training.basis, training.values[:, 1:]),
        *(solved.solved_design / unit, system.scale * unit),
    )
    local = None if system.is_small or system.series else system.local_approximation()
    return Posterior(system, solved.multiple, solved.weights, loglik, weights, local, trend_error)


def approximate_posterior(training: Training, system: LinearSystem, tol: float | None) -> Posterior:
    """The values come from knots and neighbours, and the bounds of loglik from the factor alone."""
    group, values, scale = training.group, training.values, system.scale
    system.logdet(tol)
    local = system.local_approximation()
    whitened = local.preconditioner.apply_inv_sqrt_t(values)
    of_columns = gls_weights(group, whitened, whitened)
    quadratic = float(group.sum(np.sum((whitened @ of_columns) ** 2))) / scale
    logdet = local.preconditioner.logdet + training.n * math.log(2 * math.pi * scale)
    certain = system.likelihood(values @ of_columns).total
    loglik = bounded(-(quadratic + logdet) / 2, math.inf, certain.lower, certain.upper)
    scale *= training.y_scale**2
    regressors = solved = np.ascontiguousarray(values[:, 1:])
    means = np.empty((len(local.rows), 0))
    if training.regressors:
        solved = local.preconditioner.solve(regressors) / scale
        means = local.preconditioner.coefficients(regressors)
    trend_error = TrendError.provisional(
        group, training.layout, training.basis, regressors, solved, scale, means
    )
    loglik = system.warn_if_coarse("loglik", loglik)
    return Posterior(system, 1.0, of_columns, loglik, None, local, trend_error)


@dataclass(frozen=True)
class Fitted:
    """Where the fit of any family ends. `kernel` and `noise` are in the user's units."""

    training: Training
    kernel: Kernel
    noise: float
    posterior: Posterior
    solved: Solved | None  # None for an approximate model
    report: FitReport
    converged: bool
    loo_rmse: float
    noise_function: NoiseFunction | None = None
    family: Family | None = None
    advice: str | None = None
