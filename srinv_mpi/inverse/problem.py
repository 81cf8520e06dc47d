"""A = K + N, in the units in which the methods work."""

from functools import cached_property
from typing import Any

import numpy as np

from srinv_mpi.base import EPS, Array, InputError, NotPositiveDefinite
from srinv_mpi.base.choices import AUTO
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.inverse.budget import Budget
from srinv_mpi.inverse.costs.workload import Workload
from srinv_mpi.inverse.prepared import PreparedMatrix
from srinv_mpi.inverse.products import MatrixProducts
from srinv_mpi.matrices.contract import RowMatrix
from srinv_mpi.matrices.series import Series
from srinv_mpi.matrices.shifted import Shifted
from srinv_mpi.parallel import gather_to_root

_MIXED_UNITS = 100.0  # the largest variance over the least, beyond which rows are scaled


def singular(evidence: str) -> NotPositiveDefinite:
    return NotPositiveDefinite(
        f"the matrix is singular to working precision ({evidence}): add noise, as a variance, or "
        "remove repeated points"
    )


def indefinite(evidence: str) -> NotPositiveDefinite:
    return NotPositiveDefinite(f"the matrix is not positive definite: {evidence}")


class NotSemidefinite(NotPositiveDefinite):
    """K itself has a negative direction, which the noise may or may not make up for."""


def not_semidefinite(evidence: str) -> NotSemidefinite:
    return NotSemidefinite(
        f"K is not positive definite, nor semidefinite ({evidence}), so it has no low-rank factor: "
        "add noise, or add to its diagonal"
    )


class Problem:
    """A prepared matrix with one noise: A / scale = M + diag(noise), for the M of `RowMatrix`.

    Making one is collective. `noise` is given in the user's units, as one number or for our rows.
    A bare `RowMatrix` is prepared afresh, to be multiplied as `product` says."""

    def __init__(
        self,
        matrix: RowMatrix | PreparedMatrix,
        noise: float | Array,
        checkpoint: Checkpoint | None = None,
        product: str = AUTO,
    ) -> None:
        self.prepared = PreparedMatrix(matrix, product) if isinstance(matrix, RowMatrix) else matrix
        self.matrix = matrix = self.prepared.matrix
        self.structure, self.given_noise = self.prepared.structure, noise
        self.checkpoint = checkpoint or Checkpoint(matrix.group)
        self.group, self.layout, self.n = matrix.group, matrix.layout, matrix.n
        with self.group.together(), np.errstate(over="ignore"):
            self.noise = np.divide(noise, matrix.scale, out=np.empty(self.layout.count))
            if np.any(matrix.shift):
                self.noise -= matrix.shift
            extremes = [-self.noise.min(initial=np.inf), self.noise.max(initial=-np.inf)]
            if not extremes[1] < np.inf:
                raise InputError("the noise is over 1e308 times the variance: check their units")
        negated_least, self.most_noise = self.group.max(extremes).tolist()
        self.least_noise: float = -negated_least
        self.trace = float(self.group.sum(matrix.diagonal.sum()))
        # How far rounding can move an eigenvalue of M.
        self.rounding = 16 * EPS * abs(self.trace)
        self.products = MatrixProducts(self.prepared, self.noise, self.least_noise)
        self.budget = Budget()
        self.series = Series.of(matrix, self.prepared.point_work)  # M, if it is a time series'

    @property
    def has_noise(self) -> bool:
        """Whether there is enough noise, at every point, for the bounds that divide by it."""
        return self.least_noise > 4 * self.rounding

    @cached_property
    def workload(self) -> Workload:
        sizes = self.n, self.layout.longest, self.group.memory, self.products.costs
        noise = self.least_noise, self.most_noise, self.has_noise
        others = self.group.size, self.products.is_fast
        series = (self.series.states, self.series.rank) if self.series else (0, 0)
        return Workload(*sizes, self.trace, self.rounding, *noise, *others, *series)

    def shifted(self, amount: float) -> "Problem":
        """Collective: the same A, with this much of the noise moved into M."""
        matrix = Shifted(self.matrix, amount)
        other = Problem(
            self.prepared.with_values(matrix, self.structure), self.given_noise, self.checkpoint
        )
        other.budget = self.budget
        return other

    @property
    def diagonal(self) -> Array:
        return self.matrix.diagonal + self.noise

    @cached_property
    def diagonal_range(self) -> tuple[float, float]:
        """Collective: the least and the largest entry of A's diagonal."""
        diagonal = self.diagonal
        negated, most = self.group.max([-diagonal.min(initial=np.inf), diagonal.max(initial=0)])
        return -float(negated), float(most)

    @property
    def has_mixed_units(self) -> bool:
        """Collective: whether A's diagonal varies so much that residuals are judged for A scaled
        to a unit diagonal. Otherwise the rows in large units would hide the errors of the rest."""
        least, most = self.diagonal_range
        return most > _MIXED_UNITS * least > 0

    def row_weights(self, diagonal: Array | None = None) -> Array | float:
        """Collective: a column that does that scaling, at most 1; or just 1 if there is none. It
        is for our rows, or for those with this `diagonal`."""
        if not self.has_mixed_units:
            return 1.0
        diagonal = self.diagonal if diagonal is None else diagonal
        return np.asarray(np.sqrt(self.diagonal_range[0] / diagonal)).reshape(-1, 1)

    def with_diagonal(self) -> "Problem":
        """Collective: the same A, for work that reads all of K anyway."""
        if self.matrix.costs.has_diagonal:
            return self
        return Problem(self.matrix.with_diagonal(), self.given_noise, self.checkpoint)

    def require_diagonal(self, what: str) -> None:
        if not self.matrix.costs.has_diagonal:
            raise InputError(f"{what} needs the diagonal of K: give it to the OperatorMatrix")

    def require_positive_diagonal(self) -> None:
        if self.matrix.is_psd and self.least_noise > 0:
            return
        with self.group.together():
            diagonal, first = self.diagonal, self.layout.mine.start
            if len(bad := np.flatnonzero(diagonal < 0)):
                raise indefinite(f"its diagonal is negative in row {first + bad[0]}")
            if len(bad := np.flatnonzero(diagonal == 0)):
                raise singular(f"its diagonal is zero in row {first + bad[0]}")

    def dots(self, a: Array, b: Array) -> Array:
        """Collective: the inner product of each column of a with that of b."""
        return self.group.sum(np.einsum("ij,ij->j", a, b))

    def units(self, columns: slice) -> Array:
        """Our rows of these columns of the identity."""
        width = columns.stop - columns.start
        return np.eye(self.layout.count, width, self.layout.mine.start - columns.start)

    def eigenvalues(self, added: Array | float) -> Array:
        """Collective: those of M + diag(added), ascending, by a dense method on the root."""
        whole: Any = self.matrix.principal(np.arange(self.n))
        diagonal = gather_to_root(self.group, np.zeros(self.layout.count) + added, self.layout)
        self.group.costs.passes += 1
        return self.group.decide(lambda: np.linalg.eigvalsh(whole + np.diag(diagonal)))
