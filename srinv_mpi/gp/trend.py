"""The mean function: a constant, a plane in the coordinates, and covariates."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, lapack, solve_triangular

from srinv_mpi.base import EPS, Array
from srinv_mpi.linalg.tsqr import triangle_of
from srinv_mpi.parallel import Layout, ProcessGroup, share_whole

# Of the regressors' own sizes. A smaller combination of them is rounding, such as that of numbers
# written with 15 digits.
_DEPENDENT_BELOW = 1e-13


def centre_and_spread(
    group: ProcessGroup, rows: Array, centred: bool = True
) -> tuple[Array, Array]:
    """Collective: of each column. The spread of a constant column is exactly 0."""
    count = group.sum(len(rows))
    highest, lowest = group.max(
        [rows.max(axis=0, initial=-np.inf), (-rows).max(axis=0, initial=-np.inf)]
    )
    size = np.maximum(np.maximum(highest, lowest), 1e-300)
    varies = highest + lowest > 4 * EPS * size
    centre = (
        np.where(varies, size * group.sum((rows / size).sum(axis=0)) / count, highest) * centred
    )
    spread = size * np.sqrt(group.sum((((rows - centre) / size) ** 2).sum(axis=0)) / count)
    return centre, spread * (varies | (not centred))


@dataclass(frozen=True)
class Trend:
    """Its regressors are centred and scaled, so that no choice of units can harm the fit."""

    kind: str
    centre: Array
    inverse_spread: Array

    @staticmethod
    def _raw(kind: str, points: Array, covariates: Array) -> Array:
        return np.hstack([points, covariates]) if kind == "linear" else covariates

    @classmethod
    def of(cls, group: ProcessGroup, kind: str, points: Array, covariates: Array) -> "Trend":
        """Collective, from our rows."""
        centre, spread = centre_and_spread(
            group, cls._raw(kind, points, covariates), kind != "none"
        )
        return cls(kind, centre, np.divide(1, spread, out=np.zeros(len(spread)), where=spread > 0))

    def design(self, points: Array, covariates: Array) -> Array:
        regressors = (self._raw(self.kind, points, covariates) - self.centre) * self.inverse_spread
        return np.hstack([np.ones((len(points), int(self.kind != "none"))), regressors])

    def orthogonal_basis(self, group: ProcessGroup, design: Array) -> tuple[Array, Array]:
        """Collective, from our rows: T, such that `design` T has orthogonal columns with a mean
        square of 1, and an orthonormal basis of the coefficients that the data do not determine.

        T comes from a QR factorisation, since a Gram matrix would square the condition number."""
        intercept = np.ones(int(self.kind != "none"))
        varying = np.flatnonzero(np.append(intercept, self.inverse_spread))
        embedding = np.eye(design.shape[1])[:, varying]
        if not len(varying):
            return embedding, embedding
        # Centring magnifies a column's rounding, so the rank is judged at its size before that.
        sizes = np.append(intercept, np.hypot(1, self.centre * self.inverse_spread))[varying]
        triangle = triangle_of(group, design[:, varying], "butterfly")
        triangle = triangle / np.sqrt(group.sum(len(design)))

        def bases() -> tuple[Array, Array]:
            _, singular, modes = np.linalg.svd(triangle / sizes)
            rank = int(np.sum(singular > _DEPENDENT_BELOW * max(singular[0], 1)))
            rotation = np.linalg.qr((modes[rank:] / sizes).T, "complete")[0]
            null, kept = np.hsplit(rotation, [len(varying) - rank])
            upper = np.linalg.qr(triangle @ kept, "r")
            return embedding @ solve_triangular(upper, kept.T, "T").T, embedding @ null

        return group.decide(bases)

    def in_user_units(self, coefficients: Array) -> Array:
        """The intercept (unless the trend is none), then the slope of each regressor."""
        if self.kind == "none":
            return coefficients * self.inverse_spread
        slopes = coefficients[1:] * self.inverse_spread
        return np.append(coefficients[0] - slopes @ self.centre, slopes)


def regress(gram: Array) -> Array:
    """Least-squares coefficients from the Gram matrix of [y, regressors], in any inner product.
    The regressors are to be orthogonal in the plain one. Those that are dependent to rounding in
    this one, as in a sample of the rows, get none."""
    coefficients = np.zeros(len(gram) - 1)
    lengths = np.sqrt(np.maximum(np.diagonal(gram)[1:], 1e-300))
    if len(lengths):
        upper, pivots, rank, _ = lapack.dpstrf(
            (gram + gram.T)[1:, 1:] / 2 / lengths / lengths[:, None]
        )
        if len(kept := pivots[:rank] - 1):
            crossed = (gram[1:, 0] / lengths)[kept]
            coefficients[kept] = cho_solve((upper[:rank, :rank], False), crossed, False, False)
    return np.asarray(coefficients / lengths)


def gls_weights(group: ProcessGroup, values: Array, solved: Array) -> Array:
    """Collective: the column w for which `values` w is y less its generalised least-squares trend.
    `values` holds y and the regressors, and `solved` is A⁻¹ times them."""
    gram = group.sum(values.T @ solved)
    return np.append(1.0, -group.decide(lambda: regress(gram)))[:, None]


def weighted_rows(weights: Array, places: Array, values: Array) -> Array:
    """For each set, the sum of the rows `values[places]` times `weights`. This kriges many
    regressors without a copy of them for each neighbour."""
    from scipy.sparse import csr_array

    sets, size = places.shape
    entries = weights.ravel(), places.ravel(), size * np.arange(sets + 1)
    return np.asarray(csr_array(entries, shape=(sets, len(values))) @ values)


def _inverse_root(group: ProcessGroup, regressors: Array, solved: Array) -> Array:
    """Collective: S, where S Sᵀ is the covariance of the generalised least-squares coefficients."""
    gram = group.sum(regressors.T @ solved)

    def root() -> Array:
        values, modes = np.linalg.eigh((gram + gram.T) / 2)
        return np.asarray(modes / np.sqrt(np.maximum(values, EPS * values.max(initial=0))))

    return group.decide(root)


@dataclass(frozen=True)
class TrendError:
    """What universal kriging needs. The coefficients have the covariance `root` `root`ᵀ. At x they
    add the variance ‖h(x) root - m(x)‖², for the regressors h, where m(x) is the kriging of the
    training points' h root.

    An exact model has m(x) = k(x, points) weights, for the kernel over its scale. An approximate
    one has no weights, but the `Knots.mean` of each column, as `knot_means`. A fit without accurate
    solves keeps that h root as `regressors`, so that a prediction can make them."""

    root: Array
    weights: Array | None
    regressors: Array | None = None
    knot_means: Array | None = None

    @classmethod
    def of(
        cls,
        group: ProcessGroup,
        layout: Layout,
        basis: Array,
        regressors: Array,
        solved: Array,
        scale: float,
    ) -> "TrendError":
        """Collective, from our rows of `regressors`, which are the design times `basis`, and of
        A⁻¹ times them. The root is the symmetric one, so that a seed gives the same draws with
        any basis."""
        if not basis.size:
            return cls(basis, np.empty((layout.n, 0)))
        half = _inverse_root(group, regressors, solved)

        def symmetric() -> tuple[Array, Array]:
            left, _, right = np.linalg.svd(basis @ half, full_matrices=False)
            return (turn := half @ (left @ right).T), basis @ turn

        turn, root = group.decide(symmetric)
        return cls(root, share_whole(group, solved @ (scale * turn), layout))

    @classmethod
    def provisional(
        cls,
        group: ProcessGroup,
        layout: Layout,
        basis: Array,
        regressors: Array,
        solved: Array,
        scale: float,
        knot_means: Array | None = None,
    ) -> "TrendError":
        """Collective: as `of`, from solves to a loose tolerance, or with `knot_means` from those of
        an approximate A."""
        if not basis.size:
            return cls(basis, np.empty((layout.n, 0)))
        half = _inverse_root(group, regressors, solved)
        root, kept = (
            group.decide(lambda: basis @ half),
            share_whole(group, regressors @ half, layout),
        )
        if knot_means is None:
            return cls(root, share_whole(group, solved @ (scale * half), layout), kept)
        return cls(root, None, kept, group.decide(lambda: knot_means @ half))
