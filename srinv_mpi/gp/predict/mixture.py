"""Predictions averaged over the sampler's posterior."""

from functools import cached_property

import numpy as np
import scipy.linalg

from srinv_mpi.base import Array, InputError, spans
from srinv_mpi.gp.posterior import Component, KernelNode, Mixture, omega_check
from srinv_mpi.gp.predict.contract import Moments, PredictionOptions, Predictor
from srinv_mpi.gp.predict.predictor import ModelPredictor
from srinv_mpi.kernels.contract import Kernel
from srinv_mpi.parallel import ProcessGroup
from srinv_mpi.sketch.families import make_projection

_BATCH = 4096


class MomentSums:
    """The mean and variance at each query of a mixture, whose parts are added in turn."""

    def __init__(self, count: int) -> None:
        self._shares, self._means, self._squares = np.zeros((3, count))

    def add(self, share: float, means: Array, variances: Array, rows: slice = slice(None)) -> None:
        """Welford's update, in which large means do not cancel."""
        self._shares[rows] += share
        change = means - self._means[rows]
        self._means[rows] += change * (share / self._shares[rows])
        self._squares[rows] += share * (variances + change * (means - self._means[rows]))

    def moments(self) -> tuple[Array, Array]:
        return self._means, np.maximum(self._squares / self._shares, 0)


class DenseKriging:
    """Kriging from a few hundred points with a constant mean. One eigendecomposition of the kernel
    matrix serves every noise. Not collective."""

    def __init__(self, kernel: Kernel, points: Array, y: Array) -> None:
        self._kernel = kernel.evaluator(points.shape[1])
        self._points = self._kernel.prepare(points)
        values, self._modes = scipy.linalg.eigh(self._with_points(self._points), driver="evd")
        self.eigenvalues, self.rotated_y = np.maximum(values, 0), y @ self._modes

    def _with_points(self, prepared: Array) -> Array:
        return self._kernel.scale * self._kernel.block(prepared, self._points)

    def add(
        self, sums: MomentSums, node: KernelNode, queries: Array, trend_error: bool = True
    ) -> None:
        """Adds the predictions at each of the node's noises. The mean is estimated by generalised
        least squares, and `trend_error` includes its uncertainty."""
        inverse, ones = 1 / (self.eigenvalues[:, None] + node.ratios), self._modes.sum(axis=0)
        precision = ones**2 @ inverse
        constant = (ones * self.rotated_y) @ inverse / precision
        weights = inverse * (self.rotated_y[:, None] - ones[:, None] * constant)
        for some in spans(0, len(queries), _BATCH):
            cross = self._with_points(self._kernel.prepare(queries[some])) @ self._modes
            means, left = constant + cross @ weights, np.maximum(1 - cross**2 @ inverse, 0)
            if trend_error:
                left += (1 - cross @ (ones[:, None] * inverse)) ** 2 / precision
            for part in zip(node.shares, means.T, (node.variances * left).T, strict=True):
                sums.add(*part, some)


class MixturePredictor(Predictor):
    """It averages the means and variances of a `Mixture`'s parts."""

    def __init__(self, mixture: Mixture) -> None:
        self.mixture, self.inputs = mixture, mixture.inputs
        self.noise = float(mixture.chain[:, 2].mean())
        self._exact = [ModelPredictor(model) for model in mixture.models or ()]

    @cached_property
    def _dense(self) -> list[DenseKriging]:
        mixture = self.mixture
        assert mixture.nodes and mixture.observed is not None
        y = mixture.observed - mixture.mean
        return [DenseKriging(node.kernel, mixture.points, y) for node in mixture.nodes]

    def _moments(self, part: Component, located: Array, threads: int) -> Array:
        """The mean and the variance over the draws of an approximate component."""
        points, rank = self.mixture.points, len(part.eigenvalues)
        kernel = part.kernel.evaluator(points.shape[1])
        omega = make_projection(self.mixture.sketch, len(points), rank, part.seed)
        if abs(omega_check(omega) - part.omega_check) > 1e-8 * rank:
            raise InputError(
                f"this NumPy draws another {self.mixture.sketch} sketch than the "
                "model's: sample again"
            )
        points, queries = kernel.prepare(points), kernel.prepare(located)
        shrunk = 1 / (part.eigenvalues[:, None] + part.ratios)
        uncertainty = (shrunk * part.ratios * part.variances).mean(axis=1)
        out = np.empty((2, len(queries)))
        for some in spans(0, len(queries), _BATCH):
            sketch = np.zeros((rank, some.stop - some.start))
            omega.add_kernel(kernel, queries[some], points, sketch, threads)
            features = sketch.T @ part.transform
            means = features @ (part.projections[:, None] * shrunk)
            left = kernel.diagonal(queries[some]) - np.sum(features**2, axis=1)
            unseen = np.maximum(left, 0) * part.variances.mean()
            variances = unseen + features**2 @ uncertainty
            out[:, some] = means.mean(axis=1), variances + means.var(axis=1)
        return out

    def _of_models(
        self,
        group: ProcessGroup,
        x: Array,
        covariates: Array,
        request: PredictionOptions,
        with_variance: bool,
    ) -> Moments:
        shares = np.concatenate([node.shares for node in self.mixture.nodes or ()])
        sums, each = MomentSums(len(x)), []
        for share, predictor in zip(shares, self._exact, strict=True):
            found = predictor.moments(group, x, covariates, request, with_variance)
            sums.add(
                share, found.means, 0 * found.means if found.variances is None else found.variances
            )
            each.append(Moments(found.means[:0], None, found.facts, found.shortfall))
            if self._exact[1:]:
                predictor.forget_solvers()
        worst = max(each, key=lambda one: (bool(one.shortfall), one.facts.get("sd_gap") or 0))
        return Moments(*sums.moments(), worst.facts, worst.shortfall)

    def moments(
        self,
        group: ProcessGroup,
        x: Array,
        covariates: Array,
        request: PredictionOptions,
        with_variance: bool,
    ) -> Moments:
        if self._exact:
            return self._of_models(group, x, covariates, request, with_variance)
        mixture, located, sums = self.mixture, self.located(group, x), MomentSums(len(x))
        with group.together():
            for at, node in enumerate(mixture.nodes or ()):
                self._dense[at].add(sums, node, located, request.trend_error)
            for part in mixture.components:
                means, variances = self._moments(part, located, group.threads)
                sums.add(part.share, means, variances)
        means, variances = sums.moments()
        return Moments(mixture.mean + means, variances)
