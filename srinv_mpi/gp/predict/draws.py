"""Joint draws of the latent function given the data, less its mean. All of this is collective.

Which way is taken, and so what a seed gives, depends on the problem and not on the processes."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from srinv_mpi.base import EPS, Array, NotConverged, randomness, spans
from srinv_mpi.base.choices import ITERATIVE
from srinv_mpi.gp.model import Model
from srinv_mpi.gp.predict.exact import LEAST_VARIANCE, ExactPosterior, halves, stacked_matrix
from srinv_mpi.gp.predict.local import LocalKriging
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.inverse.system import LinearSystem
from srinv_mpi.parallel import Layout, redistribute

# Of the least posterior variance: what a draw may lack in any one direction.
_SHORTFALL = 1e-4
_MOST_LACKING = 0.1  # of the variance at all the queries, where rounding forbids that shortfall
_ACCURACY = 1e-2  # of a draw, in posterior standard deviations
_FEW_QUERIES, _SMALL_MODEL, _SMALL_COVARIANCE = 64, 5000, 2000
_MOST_DENSE_ROWS = 30_000  # beyond them, whether a dense factor fits would depend on the nodes
_COLUMNS, _NEIGHBOURS, _LOW_QUANTILE = 64, 60, 0.05


@dataclass(frozen=True)
class Needs:
    """Of the most exacting queries: their posterior variance, and the residual in each row of a
    solve that could move a draw by one standard deviation."""

    variance: float
    residual: float

    @classmethod
    def of(cls, kriging: LocalKriging, queries: Array, variances: Array) -> "Needs":
        """From a whole sample. A residual ρ moves a draw by wᵀρ, for the kriging weights w."""
        weights = kriging.weights(kriging.kernel.prepare(queries), _NEIGHBOURS)[1]
        residuals = np.sqrt(variances) / np.maximum(np.abs(weights).sum(axis=1), 1.0)
        return cls(*np.quantile([variances, residuals], _LOW_QUANTILE, axis=1).tolist())


def is_by_covariance(n: int, queries: int, count: int) -> bool:
    """That takes a solve for each query, and Matheron's rule about two for each draw."""
    is_small = n <= _SMALL_MODEL and queries <= _SMALL_COVARIANCE
    return is_small or queries <= min(_FEW_QUERIES + 2 * count, _SMALL_COVARIANCE)


def by_covariance(
    exact: ExactPosterior, queries: Array, seed: int, count: int, layout: Layout
) -> Array:
    """Our rows under `layout`. The symmetric root is unique, and needs no added variance."""
    covariance = exact.covariance(queries)

    def root() -> Array:
        values, modes = scipy.linalg.eigh(covariance.T, overwrite_a=True, check_finite=False)
        modes *= np.where(values > len(values) * EPS * values.max(initial=0), values, 0) ** 0.25
        return np.matmul(modes, modes.T, out=covariance)

    ours, out = exact.group.decide(root)[layout.mine], np.empty((layout.count, count))
    for some in spans(0, count, _COLUMNS):
        columns = range(count)[some]
        out[:, some] = ours @ randomness.normal_columns(
            seed, "posterior", slice(0, layout.n), columns
        )
    return out


def by_matheron(
    exact: ExactPosterior,
    model: Model,
    queries: Array,
    seed: int,
    count: int,
    layout: Layout,
    settings: Settings,
    needs: Needs,
) -> tuple[Array, float]:
    """Our rows under `layout`, and τ: in no direction do the draws lack more variance than that.

    The prior covariance J of the data and the queries is given τ on the queries' diagonal, so that
    it can be drawn from. A draw d = (y, f) comes with u = J⁻¹d, and f - τ u - K(queries, data) A⁻¹y
    then has the covariance C (C + τ)⁻¹ C, for the posterior's C. It is as smooth as the kernel.

    Rounding puts a floor under τ. The product of a draw with τ u has the mean τ C (C + τ)⁻¹, which
    is what the draws lack. If that is much, they come from the covariance instead."""
    group, n = exact.group, len(model.points)
    matrix = stacked_matrix(group, model, queries)
    training, asked = halves(matrix.layout, n)
    prior = matrix.scale * float(group.sum(matrix.diagonal.sum())) / matrix.n
    wanted = max(_SHORTFALL * needs.variance, 256 * EPS * matrix.n * prior, 1e-300)
    added = 2.0 ** math.ceil(math.log2(wanted))  # a round number, which rounding does not move
    noise = np.append(model.total_noise(training.mine), np.full(asked.count, added))
    if settings.leaves_method_open and matrix.n > _MOST_DENSE_ROWS and not exact.system.series:
        settings = replace(settings, method=ITERATIVE)
    joint = LinearSystem(matrix, noise, settings, reserved_bytes=8 * layout.longest * count)
    tol = min(max(_ACCURACY * needs.residual / math.sqrt(prior or 1.0), 1e-8), _ACCURACY)
    if joint.is_limited_by_memory(count, _ACCURACY):
        group.warn("memory limits the solver, so this seed may give other draws on other processes")
    joint.expect(count, _ACCURACY)
    if not joint.is_exact:
        exact.expect(count, tol)

    def given_the_data(columns: range) -> tuple[Array, Array]:
        """f - K(queries, data) A⁻¹y, and u."""
        drawn, solved, is_given = joint.draw_and_solve(seed, columns, _ACCURACY, known_rows=n)
        if is_given:
            return drawn, solved
        data = redistribute(group, drawn[: training.count], training, exact.layout)
        weights = redistribute(group, exact.solve(data, tol), exact.layout, training)
        means = joint.multiply_kernel(np.pad(weights, ((0, asked.count), (0, 0))), _ACCURACY)
        return drawn - means, solved

    draws = np.empty((layout.count, count))
    sums = np.zeros(2)  # of the variance that the draws have, and of that which they lack
    for some in spans(0, count, _COLUMNS):
        ours, solved = given_the_data(range(count)[some])
        removed = added * solved[training.count :]
        ours = ours[training.count :] - removed
        sums += group.sum([np.sum(ours**2), np.sum(ours * removed)])
        draws[:, some] = redistribute(group, ours, asked, layout)
    total = sums.sum() + LEAST_VARIANCE * prior * layout.n * count
    if added <= _MOST_LACKING * needs.variance or sums[1] <= _MOST_LACKING * total:
        return draws, added
    if layout.n > _SMALL_COVARIANCE:
        raise NotConverged(
            f"the data leave so little variance that rounding takes {sums[1] / total:.0%} of it "
            f"from the draws: draw at {_SMALL_COVARIANCE} points or fewer, or fit with more noise"
        )
    joint.release()  # its memory is needed
    return by_covariance(exact, queries, seed, count, layout), 0.0
