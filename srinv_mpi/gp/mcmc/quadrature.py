"""A few sets of parameters that stand for the whole posterior in predictions."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from srinv_mpi.base import Array
from srinv_mpi.gp.mcmc.conditional import SCORES
from srinv_mpi.gp.mcmc.grid_posterior import GridPosterior
from srinv_mpi.gp.mcmc.prior import Prior
from srinv_mpi.gp.mcmc.subsample import Subsample
from srinv_mpi.gp.posterior import KernelNode
from srinv_mpi.gp.predict.mixture import DenseKriging, MomentSums
from srinv_mpi.kernels.contract import Kernel

# The number of nodes along the grid, and along τ at each of those. The last rule is the reference.
_ORDERS = ((1, 1), (2, 1), (1, 2), (2, 2), (3, 2), (3, 3), (5, 3), (8, 5), (16, 12))
_TOLERANCE = 0.03  # of the function's sd, for its mean and for that sd
_LEAST_SHARE_OF_NOISE = 0.01  # a smaller variance of the function is judged as if it were this
_LEAST_WEIGHT = 1e-7
_NORMAL = np.exp(-(SCORES**2) / 2)


def gauss_rule(points: Array, weights: Array, order: int) -> tuple[Array, Array]:
    """Gauss's nodes and weights for a discrete distribution, by Lanczos's recurrence."""
    weights = np.where(weights > _LEAST_WEIGHT * weights.max(), weights, 0.0)
    centre = weights @ points / weights.sum()
    basis, centred = [np.sqrt(weights / weights.sum())], points - centre
    while len(basis) < order:
        vector, earlier = centred * basis[-1], np.array(basis)
        for _ in range(2):
            vector = vector - earlier.T @ (earlier @ vector)
        if (length := np.linalg.norm(vector)) < 1e-9:
            break
        basis.append(vector / length)
    nodes, modes = scipy.linalg.eigh(np.array(basis) * centred @ np.array(basis).T)
    return centre + nodes, modes[0] ** 2


class PredictionRules:
    """Products of Gauss's rules for the posterior. Nothing here is collective."""

    def __init__(
        self, posterior: GridPosterior, prior: Prior, kernel_at: Callable[[float], Kernel]
    ) -> None:
        self._posterior, self._prior, self._kernel_at = posterior, prior, kernel_at

    def rule(self, of_grid: int, of_ratio: int) -> list[KernelNode]:
        posterior, prior, nodes = self._posterior, self._prior, []
        logs, shares = gauss_rule(np.log(posterior.values), posterior.shares, of_grid)
        # A prediction's variance is linear in a free scale, so the mean of n / χ² serves for that.
        scale = prior.n / max(prior.n - 2, 1) if prior.is_scale_free else 1.0
        for value, share in zip(np.exp(logs), shares, strict=True):
            log_variances, log_noises = posterior.quantiles(np.array([value]))[0]
            log_ratios = np.maximum.accumulate(log_noises - log_variances)
            at, weights = gauss_rule(log_ratios, _NORMAL, of_ratio)
            variances = scale * np.exp(np.interp(at, log_ratios, log_variances))
            kernel = self._kernel_at(float(value))
            nodes.append(KernelNode(kernel, share * weights, variances, np.exp(at)))
        return nodes

    def finest(self) -> list[KernelNode]:
        return self.rule(*_ORDERS[-1])

    def cheapest(self, sample: Subsample) -> tuple[list[KernelNode], float]:
        """The first rule whose predictions from the sample's rows agree with the finest rule's,
        and its largest error there, in standard deviations of the function."""
        queries, mean = sample.check_points(), np.mean(sample.y)

        def predicted(nodes: list[KernelNode]) -> tuple[Array, Array]:
            sums = MomentSums(len(queries))
            for node in nodes:
                DenseKriging(node.kernel, sample.points, sample.y - mean).add(sums, node, queries)
            return sums.moments()

        finest = self.finest()
        noise = sum(node.shares @ (node.variances * node.ratios) for node in finest)
        means, variances = predicted(finest)
        sds = np.sqrt(variances + _LEAST_SHARE_OF_NOISE * noise)
        for orders in _ORDERS:
            own_means, own = predicted(nodes := self.rule(*orders))
            own_sds = np.sqrt(own + _LEAST_SHARE_OF_NOISE * noise)
            error = float(np.max(np.abs([own_means - means, own_sds - sds]) / sds))
            if error <= _TOLERANCE:
                break
        return nodes, error
