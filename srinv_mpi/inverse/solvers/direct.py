"""What the factorisations share: their checks against the true matrix."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from srinv_mpi.base import EPS, Array, Estimate, around, randomness, spans
from srinv_mpi.base.choices import DENSE, FLOAT64
from srinv_mpi.base.errors import NotConverged, NotPositiveDefinite
from srinv_mpi.inverse.choice.memory import EXACT_RESIDUALS_UP_TO
from srinv_mpi.inverse.precond.bounds import quadratic_rounding
from srinv_mpi.inverse.problem import Problem, indefinite, singular
from srinv_mpi.inverse.settings import NO_PRODUCT, Settings
from srinv_mpi.inverse.solvers.contract import ResidualNorms, Solution, Solver, beyond_rounding

# A norm that this many normal probes show is too low by more than the margin once in 10⁷ times.
_PROBES, _MARGIN = 8, 10.0
_RESIDUAL_PROBES, _RESIDUAL_MARGIN = 64, 2.0  # and this, once in 10⁹
ENTRY_ERROR = 16 * EPS  # relative, from computing an entry, scaling it and adding the noise
NEGLIGIBLE_ERROR = 1e-6  # nats: a proven error this small is not worth a pass to measure
_CACHED_ROWS = 2**15
_EIGENVALUES_UP_TO = 1500  # rows, for the message about an indefinite matrix


def describe_direct(method: str, problem: Problem, settings: Settings) -> dict[str, Any]:
    how = {"method": method, "sketch": None, "rank": problem.n, "tree": None, **NO_PRODUCT}
    return how | {"seed": settings.seed, "assumes_psd": False, "precision": FLOAT64}


def breakdown(
    problem: Problem, row: int, failed_row_with: Callable[[Array], int | None]
) -> NotPositiveDefinite:
    """Collective. A matrix is only singular if a little more on its diagonal lets it through."""

    def where(row: int) -> str:
        return f" at row {row}, counting from 0" if row >= 0 else ""

    lift = 64 * EPS * problem.n**1.5 * problem.diagonal
    if problem.matrix.is_psd or (lifted := failed_row_with(lift)) is None:
        return singular(f"its Cholesky factorisation breaks down{where(row)}")
    least = ""
    if problem.n <= _EIGENVALUES_UP_TO:
        values = problem.eigenvalues(problem.noise)
        least = f", with least eigenvalue {problem.matrix.scale * values[0]:.3g}"
    return indefinite(
        f"it is indefinite{least}, and its Cholesky factorisation meets a negative variance"
        f"{where(lifted)}; more noise would lift that"
    )


class ResidualSketch:
    """Collective to make. For normal G, Gᵀ(b - A x) = Gᵀb - (A G)ᵀx shows the length of any
    column's scaled residual, with no further pass over K."""

    def __init__(self, problem: Problem, multiply: Callable[[Array], Array]) -> None:
        columns = range(_RESIDUAL_PROBES)
        self.probes = randomness.normal_columns(0, "residuals", problem.layout.mine, columns)
        self.probes *= problem.row_weights()
        self.images = multiply(self.probes)

    @staticmethod
    def lengths(sketched: Array) -> Array:
        """From above. `sketched` has a row for each residual."""
        return np.asarray(_RESIDUAL_MARGIN * np.sqrt(np.mean(sketched**2, axis=1)))


@dataclass(frozen=True)
class Rounding:
    """Of A scaled to a unit diagonal, so that rows in other units do not pass for a fault."""

    logdet: Estimate
    backward_error: float  # the Frobenius norm of what the factor misses of A
    relative_error: float  # of the inverse


@dataclass(frozen=True)
class DirectSolver(Solver):
    """`precondition` applies the factor's inverse. It serves once it is `checked`."""

    method: ClassVar[str] = DENSE
    most_refinements: ClassVar[int] = 2  # further ones gain nothing that rounding does not hide
    settings: Settings
    most_columns: int  # that may be solved for at once
    pivots: Array  # our share of them

    @property
    def batch(self) -> int:
        return self.most_columns

    def describe(self) -> dict[str, Any]:
        return describe_direct(self.method, self.problem, self.settings)

    @abstractmethod
    def colour(self, normals: Array) -> Array:
        """C z, for one C with C Cᵀ = A."""

    @abstractmethod
    def whole_diagonal(self) -> Array:
        """Our rows of the diagonal of A⁻¹."""

    def _image(self, vectors: Array) -> Array:
        """A V, by the true entries."""
        return self.problem.products.apply(vectors, 0.0)

    @cached_property
    def proven_error(self) -> float:
        """A small bound on the error of logdet that needs no pass over K; or infinity."""
        return math.inf

    def checked(self) -> Self:
        """Refuses a matrix that is singular to working precision."""
        if math.isinf(self.proven_error):
            _ = self.rounding
        return self

    def _logdet(self, error: float) -> Estimate:
        parts = (np.log(self.pivots[rows]) for rows in spans(0, len(self.pivots), _CACHED_ROWS))
        sums = np.reshape([(logs.sum(), np.abs(logs).sum()) for logs in parts], (-1, 2))
        value, size = self.problem.group.sum([math.fsum(each) for each in sums.T])
        return around(value, error + 16 * EPS * size)

    @cached_property
    def rounding(self) -> Rounding:
        """As probes measure it, in one pass over K.

        For the factored P and E = I - A P⁻¹, logdet errs by about trace E. That is at most √n
        times the Frobenius norm of E, which the residuals of normal probes give."""
        problem, units = self.problem, np.sqrt(self.problem.diagonal)[:, None]
        probes = randomness.normal_columns(0, "rounding", problem.layout.mine, range(_PROBES))
        with problem.group.costs.phase("core"), np.errstate(all="ignore"):
            solved = units * self.precondition(units * probes)
            images = self._image(np.hstack([solved, probes]) / units) / units
            missed, images = probes - images[:, :_PROBES], images[:, _PROBES:]
            pairs = [(v, v) for v in (missed, solved, images)] + [
                (probes, solved),
                (probes, images),
            ]
            means = problem.group.sum([np.sum(a * b) for a, b in pairs]) / _PROBES
            of_error, of_inverse, norm = np.sqrt(means[:3])
            inverse_top, top = means[1:3] / means[3:]  # Rayleigh quotients
        if not (inverse_top > 0 and 4 * EPS * norm * inverse_top < 1):
            condition = top * inverse_top if 0 < inverse_top < 1e300 else math.inf
            raise singular(f"its condition number is about {condition:.0e}")
        if problem.matrix.uncertainty / math.sqrt(problem.n) * inverse_top > 1:
            problem.group.warn(
                "the matrix is singular within the rounding of its stored entries, which this "
                "answer takes as exact: add noise, or use pseudo"
            )
        root = math.sqrt(problem.n)
        error = _MARGIN * (root * of_error + ENTRY_ERROR * norm * of_inverse)
        relative_error = max(2 * EPS * top * inverse_top, of_error / root)
        return Rounding(self._logdet(error), root * of_error / of_inverse, relative_error)

    @property
    def relative_error(self) -> float:
        """About that of the inverse."""
        return self.rounding.relative_error

    def _may_err_beyond(self, tol: float) -> bool:
        """Whether the relative error of the inverse may be so large."""
        return self.proven_error / math.sqrt(self.problem.n) > tol and self.relative_error > tol

    def _residual(self, b: Array, x: Array, tol: float, is_refined: bool) -> Array:
        """b - A x. It takes more care where rounding may matter to this tolerance."""
        if not (is_refined or self._may_err_beyond(tol)):
            return b - self._image(x)
        self.problem.group.costs.passes += 1
        return self.problem.matrix.residual(b - self.problem.noise[:, None] * x, x)

    def _refined(self, b: Array, x: Array, tol: float) -> tuple[Array, Array, ResidualNorms, int]:
        """x, its residual and that one's norms, and the refinements that it took."""
        problem = self.problem
        for refinements in range(self.most_refinements + 1):
            residual = self._residual(b, x, tol, refinements > 0)
            norms = ResidualNorms.of(problem, residual, b)
            if (norms.pursued <= tol).all() or refinements == self.most_refinements:
                break
            x = x + self.precondition(residual) * (norms.pursued > tol)
        return x, residual, norms, refinements

    def solve(
        self, b: Array, tol: float, with_logdet: bool = False, start: Array | None = None
    ) -> tuple[Solution, Self]:
        """Recomputing very many residuals would cost as much as the solve, so they are sketched,
        unless a likelihood needs them or they have two norms. Those that may be too long are
        still recomputed."""
        problem, width, steps = self.problem, b.shape[1], 0
        is_sketched = width > EXACT_RESIDUALS_UP_TO and not (with_logdet or problem.has_mixed_units)
        with problem.group.costs.phase("iterate"):
            x, norms = self.precondition(b), ResidualNorms.unknown(width)
            residual = None if is_sketched else np.empty_like(b)
            if is_sketched:
                sketch, lengths = ResidualSketch(problem, self._image), np.sqrt(problem.dots(b, b))
                sketched = problem.group.sum(b.T @ sketch.probes - x.T @ sketch.images)
                relative = sketch.lengths(sketched) / np.where(lengths > 0, lengths, 1.0)
                norms.record(slice(None), ResidualNorms(relative, relative))
            doubtful = np.flatnonzero(~(norms.scaled <= tol))
            for some in spans(0, len(doubtful), min(self.batch, EXACT_RESIDUALS_UP_TO)):
                columns = doubtful[some]
                first = np.ascontiguousarray(x[:, columns])
                x[:, columns], left, reached, taken = self._refined(b[:, columns], first, tol)
                norms.record(columns, reached)
                steps = max(steps, taken)
                if residual is not None:
                    residual[:, columns] = left
        if not (norms.scaled <= tol).all():
            raise beyond_rounding(norms.scaled, tol)
        return Solution(x, residual, norms, steps), self

    def _bounded_logdet(self, tol: float | None) -> Estimate:
        """With the quickest bound on its error that may meet the tolerance."""
        if self.proven_error < (math.inf if tol is None else tol / 2):
            return self._logdet(self.proven_error)
        return self.rounding.logdet

    def logdet(self, tol: float | None) -> tuple[Estimate, Self]:
        if (found := self._bounded_logdet(tol)).error > (tol or math.inf):
            raise NotConverged(
                f"rounding leaves an error of {found.error:.2g} in logdet, above the tolerance "
                f"{tol:g}: loosen the tolerance, or add noise"
            )
        return found, self

    def quadratics(
        self, y: Array, solution: Solution | None, logdet_tol: float | None
    ) -> tuple[list[Estimate], Self]:
        problem = self.problem
        with problem.group.costs.phase("iterate"):
            x = self.precondition(y) if solution is None else solution.x
            values, errors = self._quadratics_at(y, x)
        return list(map(around, values, errors + quadratic_rounding(problem, y, x))), self

    def _quadratics_at(self, y: Array, x: Array) -> tuple[Array, Array]:
        """With their errors. x solves a matrix A + E exactly, which moves yᵀx by about xᵀE x. Each
        E[i, j] is at most 3 n + 1 roundings of the root of A[i, i] A[j, j] (Higham, 2002, theorem
        10.4). Where that says too little, a residual or the measured rounding says more."""
        problem = self.problem
        if self.proven_error < math.inf:
            weighted = problem.group.sum(np.sqrt(problem.diagonal) @ np.abs(x))
            if (proven := 2 * problem.n * EPS * weighted**2).max(initial=0) <= NEGLIGIBLE_ERROR:
                return problem.dots(y, x), proven
            if y.shape[1] <= _PROBES:  # with the residual ρ, it is xᵀ(y + ρ) + ρᵀA⁻¹ρ
                left = y - self._image(x)
                return problem.dots(x, y + left), problem.dots(left, left) / problem.least_noise
        sizes = problem.dots(x, problem.diagonal[:, None] * x)
        return problem.dots(y, x), 2 * self.rounding.backward_error * sizes

    def draw(self, seed: int, columns: range, tol: float) -> Array:
        with self.problem.group.costs.phase("iterate"):
            mine = self.problem.layout.mine
            return self.colour(randomness.normal_columns(seed, "draws", mine, columns))

    def inverse_probes(self, count: int, tol: float) -> tuple[Array, Array, Array]:
        signs = randomness.sign_columns(
            self.settings.seed, "traces", self.problem.layout.mine, range(count)
        )
        spread = self.precondition(self.colour(signs))
        return spread, spread, 1 / self.problem.diagonal

    def probed_inverse_diagonal(self, probes: int, tol: float) -> tuple[Array, Array]:
        found = self.whole_diagonal()
        return found, 16 * self.relative_error * found

    def inverse_diagonal(self, tol: float) -> Array:
        if self._may_err_beyond(tol):
            raise NotConverged(
                f"rounding leaves a relative error of about {self.relative_error:.1g} in "
                f"the diagonal, above the tolerance {tol:g}: loosen the tolerance, or add noise"
            )
        return self.whole_diagonal()
