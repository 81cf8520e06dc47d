"""The true Gaussian likelihood, or the restricted one, as an objective for the optimiser.

With α = A⁻¹r for the residual r of the trend, the gradient is (αᵀ ∂A α - trace(A⁻¹ ∂A)) / 2. The
curvature is the average information, (∂ᵢA α)ᵀ P (∂ⱼA α) / 2, where P is A⁻¹ with the trend
projected out (Gilmour, Thompson and Cullis, 1995). It also gives the standard errors.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from srinv_mpi.base import Array, Estimate, NotConverged, NotPositiveDefinite, combine
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.gp.fit.optimiser import Domain, Optimum, Point, first_optimum, loss_to_probes
from srinv_mpi.gp.training import Training
from srinv_mpi.gp.trend import gls_weights
from srinv_mpi.inverse.derivatives import Derivative, Differentiated
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.inverse.system import LinearSystem, Solution
from srinv_mpi.matrices.contract import RowMatrix
from srinv_mpi.parallel import ProcessGroup

# Far from the maximum, a few probes steer as well as many, or as a large dense inverse would.
_FAR_NATS, _LARGE_INVERSE_ROWS = 3.0, 6000
# Near it, probes that lose more than the first of these nats are increased to lose the second.
_MOST_LOSS, _AIMED_LOSS, _MOST_PROBES = 0.09, 0.05, 128
_CHEAP_PROBES, _CHEAP_PROBES_ROWS = 48, 5000  # few rows average less, and make probes cheap
_INFORMATION_TOL = 1e-3  # of its solves: the information then has about the square of that error
_LEAST_DERIVED = 1e-3  # of all the variances: a smaller one's derivative would be lost in the rest


class ParametrizedCovariance(Protocol):
    """A = K + noise as a function of a position, in the units of `Training`. All is collective."""

    domain: Domain
    is_noise: Array  # for each axis: whether its derivative is diagonal, and so costs nothing

    def at(self, position: Array) -> tuple[RowMatrix, Array | float]: ...

    def derivative(self, position: Array, axis: int) -> Derivative: ...


@dataclass(frozen=True)
class Tolerances:
    """Of every solve, and of the log-determinant that is reported."""

    solve: float
    logdet: float | None


@dataclass(frozen=True)
class Solved:
    """The data, solved at one position. The covariance there is `multiple` times the `system`, to
    which the other fields refer. `residuals` is y less its trend, and `solution` solves it."""

    position: Array
    system: LinearSystem
    multiple: float
    weights: Array  # of the columns of `Training.values`, that give the residuals
    residuals: Array
    solution: Solution
    solved_design: Array  # A⁻¹ times the regressors
    inverse_gram: Array  # the inverse of the regressors' Gram matrix in A⁻¹
    # What the restricted log-likelihood has more than the plain one. With GEMMA's constant, it is
    # the same in any units of the regressors.
    restriction: float
    inverse_diagonal: Array | None = None  # from probes, each entry is that of points like it

    @property
    def coefficient_covariance(self) -> Array:
        return self.multiple * self.inverse_gram

    def left_out(self) -> tuple[Array, Array]:
        """The error of each of our rows' prediction from the others, and its variance."""
        assert self.inverse_diagonal is not None
        return self.solution.x[:, 0] / self.inverse_diagonal, self.multiple / self.inverse_diagonal

    def loglik(self, logdet_tol: float | None) -> Estimate:
        """Collective: the plain log-likelihood."""
        root, (x, residual) = math.sqrt(self.multiple), (self.solution.x, self.solution.residual)
        solution = Solution(x / root, np.asarray(residual) / root)
        found = self.system.likelihood(self.residuals / root, logdet_tol, solution).total
        return combine(-self.system.n * math.log(root), (1.0, found))


def restriction(
    group: ProcessGroup, design: Array, solved_design: Array, multiple: float = 1.0
) -> tuple[Array, float]:
    """Collective: the `inverse_gram` and the `restriction` of `Solved`."""
    plain, gram = (group.sum(design.T @ each) for each in (design, solved_design))

    def both() -> tuple[Array, float]:
        logdet = np.linalg.slogdet(gram)[1] - np.linalg.slogdet(plain)[1]
        return np.linalg.inv(gram), (len(gram) * math.log(2 * math.pi * multiple) - logdet) / 2

    return group.decide(both)


class ProbeCount:
    """How many estimate the traces. It begins at `least`, and grows near the maximum."""

    def __init__(self, least: int, n: int) -> None:
        self.count = max(least, _CHEAP_PROBES) if n <= _CHEAP_PROBES_ROWS else least

    def grow_for(self, group: ProcessGroup, point: Point, domain: Domain) -> bool:
        """Collective: whether they lose too much at this point, and so have been increased."""
        gain, loss = group.decide(partial(_gain_and_loss, point, domain))
        if is_short := gain <= _FAR_NATS and loss > _MOST_LOSS and self.count < _MOST_PROBES:
            self.count = min(8 * math.ceil(self.count * loss / _AIMED_LOSS / 8), _MOST_PROBES)
        return is_short


class GaussianLikelihood:
    """An `Objective`. It keeps the latest position solved, and starts the next solve from it.

    probes: the least that estimate the traces, where they are not exact."""

    is_cheap, label = False, "true likelihood"
    # Fisher's, at a position. If there is one, its mean with the average information serves. That
    # alone can be ten times off along a direction on which only a few of the data's modes bear.
    expected_information: Callable[[Array], Array | None] | None = None

    def __init__(
        self,
        training: Training,
        covariance: ParametrizedCovariance,
        settings: Settings,
        checkpoint: Checkpoint,
        tolerances: Tolerances,
        is_restricted: bool,
        probes: int = 16,
    ) -> None:
        self.group, self.domain = training.group, covariance.domain
        self._values, self._covariance, self._settings = training.values, covariance, settings
        self._checkpoint, self._tolerances = checkpoint, tolerances
        self._is_restricted, self._probes = is_restricted, ProbeCount(probes, training.n)
        self._system: LinearSystem | None = None
        self.start: Array | None = None  # a guess at the next solution
        self.factor: Array | None = None  # for the first system, as `use_columns` takes it
        self._latest: Solved | None = None
        self._solved_at, self._scope = np.empty(0), ""

    def _next_system(self, position: Array) -> LinearSystem:
        self._scope = self._checkpoint.scope_at(position, self._scope)
        self._latest, self._solved_at = None, position
        if self._system is None:
            values = self._covariance.at(position)
            self._system = LinearSystem(*values, self._settings, self._checkpoint)
            if self.factor is not None:
                self._system.use_columns(self.factor, "lanczos")
        else:
            parent = self._system
            self._system = parent.with_values(*self._covariance.at(position))
            parent.release()
        return self._system

    def solve(self, position: Array, is_rescaled: bool = False, is_last: bool = False) -> Solved:
        """Collective. If it `is_rescaled`, the variances then move to their best common multiple.
        If it `is_last`, the log-determinant shares its passes."""
        group, values, tolerances = self.group, self._values, self._tolerances
        system = self._next_system(position)
        with self._checkpoint.scope(self._scope):
            system.expect(values.shape[1], tolerances.solve, True, tolerances.logdet)
            with_logdet = is_last or system.is_exact  # which makes the residuals exact
            found = system.solve(values, tolerances.solve, self.start, with_logdet)
        self.start = None if system.is_exact else found.x
        weights, solved_design = gls_weights(group, values, found.x), found.x[:, 1:]
        residuals = values @ weights
        solution = Solution(found.x @ weights, np.asarray(found.residual) @ weights)
        multiple = 1.0
        if is_rescaled and self.domain.is_scale.any():
            freedom = system.n - solved_design.shape[1] * self._is_restricted
            multiple = max(float(system.dots(residuals, solution.x)[0]) / freedom, 1e-100)
        self._latest = Solved(
            self.domain.rescaled(position, multiple),
            *(system, multiple, weights, residuals, solution, solved_design),
            *restriction(group, values[:, 1:], solved_design, multiple),
        )
        return self._latest

    def loglik(self, solved: Solved, is_final: bool = False) -> Estimate:
        """Collective: the plain log-likelihood of the latest position."""
        with self._checkpoint.scope(self._scope):
            return solved.loglik(self._tolerances.logdet if is_final else None)

    def at(self, position: Array) -> Point | None:
        if self.domain.is_scale.any() and not position[self.domain.is_scale].any():
            return None
        try:
            return self._point(self.solve(position, is_rescaled=True))
        except (NotPositiveDefinite, NotConverged):
            return None

    def _point(self, solved: Solved) -> Point:
        value = None
        if solved.system.is_exact:
            value = self.loglik(solved).value + self._is_restricted * solved.restriction
        return Point.of_value(solved.position, self.group.broadcast(value))

    def solved_at(self, position: Array) -> Solved:
        """Collective: the latest solution if it is that of this position, or else a new one."""
        if self._latest and np.array_equal(self._latest.position, position):
            return self._latest
        return self.solve(position, is_last=True)

    def _basis(self, solved: Solved) -> tuple[list[Derivative], Array]:
        """Derivatives of the system, and the combinations of them that give those along each axis.
        A common multiple's takes no pass over K, so it stands in for the largest variance's."""
        position, is_scale, size = self._solved_at, self.domain.is_scale, len(self._solved_at)
        costly, combinations = position * (is_scale & ~self._covariance.is_noise), np.eye(size)
        derived = None
        if costly.max(initial=0) > _LEAST_DERIVED * position[is_scale].sum():
            derived = int(costly.argmax())
            combinations[derived] = -position * is_scale / position[derived]
            combinations[derived, derived] = 1 / position[derived]
        derivatives = [
            Derivative(of_whole=1.0) if at == derived else self._covariance.derivative(position, at)
            for at in range(size)
        ]
        return derivatives, combinations * np.where(is_scale, 1 / solved.multiple, 1.0)[:, None]

    def _information(self, solved: Solved, images: list[Array]) -> Array:
        changes = np.stack([image[:, 0] for image in images], axis=1)
        along = self.group.sum(solved.solved_design.T @ changes)
        form = solved.system.quadratic(changes, _INFORMATION_TOL)
        form = form - along.T @ solved.inverse_gram @ along
        return np.asarray(form + form.T) / 4

    def _differentiate(self, point: Point, solved: Solved) -> Point:
        group, system, root = self.group, solved.system, math.sqrt(solved.multiple)
        derivatives, turn = self._basis(solved)
        kept = slice(None if self._is_restricted else 1)
        vectors = np.hstack([solved.solution.x / root, solved.solved_design])[:, kept]
        given = np.hstack([solved.residuals / root, self._values[:, 1:]])[:, kept]
        is_dense = system.has_exact_traces and not system.series
        is_rough, information = is_dense and system.n > _LARGE_INVERSE_ROWS, None

        expected = self.expected_information(point.position) if self.expected_information else None

        def with_derivatives(parts: Differentiated, forms: Array, information: Array) -> Point:
            squares = forms[:, 0, 0]
            if self._is_restricted:
                squares = squares + np.sum(forms[:, 1:, 1:] * solved.inverse_gram, axis=(1, 2))
            information = turn @ information @ turn.T
            return replace(
                point,
                gradient=turn @ (squares - parts.traces) / 2,
                information=information if expected is None else (information + expected) / 2,
                gradient_covariance=turn @ parts.covariance @ turn.T / 4,
            )

        while True:
            parts = system.differentiate(derivatives, vectors, given, is_rough, self._probes.count)
            if information is None:
                information = self._information(solved, parts.images)
            forms = group.sum(np.array([vectors.T @ image for image in parts.images]))
            found = group.decide(partial(with_derivatives, parts, forms, information))
            diagonal = None if is_rough else parts.inverse_diagonal
            self._latest = replace(solved, inverse_diagonal=diagonal)
            if not parts.probes:
                return found
            if is_rough:
                is_rough = group.decide(partial(_gain_and_loss, found, self.domain))[0] > _FAR_NATS
                if is_rough:
                    return found
            elif not self._probes.grow_for(group, found, self.domain):
                return found

    def differentiated(self, point: Point) -> Point | None:
        try:
            solved = self.solved_at(point.position)
            with self._checkpoint.scope(self._scope):
                return self._differentiate(point, solved)
        except (NotPositiveDefinite, NotConverged):
            return None

    def begin(self, position: Array) -> Optimum:
        """Collective: the state of a search at the position that was solved for last. Unlike
        `optimiser.begin`, it raises what a failure there means."""
        point = self._point(solved := self.solved_at(position))
        with self._checkpoint.scope(self._scope):
            point = self._differentiate(point, solved)
        return self.group.decide(lambda: first_optimum(point, self.domain))

    def with_inverse_diagonal(self, solved: Solved) -> Solved:
        """Collective: the latest solution, with the diagonal that leave-one-out errors need."""
        if solved.inverse_diagonal is not None:
            return solved
        with self._checkpoint.scope(self._scope):
            parts = solved.system.differentiate([], solved.solution.x, solved.residuals)
        return replace(solved, inverse_diagonal=parts.inverse_diagonal)


def _gain_and_loss(point: Point, domain: Domain) -> tuple[float, float]:
    return first_optimum(point, domain).gain_left, loss_to_probes(point, domain)
