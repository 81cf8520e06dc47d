"""The mode of a latent function's posterior, by Newton's method, and Laplace's likelihood there.

The function is f = m + K a, and the mode maximises Ψ = log p(y | f) - aᵀK a / 2. A Newton step
solves with A = K + 1/W, for the curvature W of log p. At the mode, a is the score g of log p, and

    loglik = Ψ - (log det A + Σ log W) / 2.

The distance ρ = ‖(g - a) / √W‖ bounds how far f is from the mode, in posterior standard deviations.
Everything here is collective, and on our rows.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from srinv_mpi.base import EPS, Array, Estimate, NotConverged, around, combine
from srinv_mpi.families.contract import NOISE, Responses
from srinv_mpi.files.store.stage import Piece
from srinv_mpi.inverse.system import LinearSystem
from srinv_mpi.parallel import ProcessGroup, digest_rows

NOT_BOUNDED = "Laplace's: the error is that of computing it, and its own error is not bounded"
_MOST_STEPS, _MOST_CHECKS, _MOST_LINE_STEPS = 300, 3, 60
_FAILED_BEYOND = 0.05  # the distance that rounding may leave
# A preconditioner is kept until the logarithms of W have moved this far, or it needs this many
# passes for one step. A new one gets more, and then a solver that can change its method takes over.
_STALE_BEYOND, _PASSES_IF_STALE, _PASSES_IF_FRESH = 0.7, 15, 60
_FORCING = 0.3  # a step's residual over its own length: with less, it is sure to gain


@dataclass(frozen=True)
class _Iterate:
    """f is `mean` + `effect`, and `effect` is K times `weights`."""

    weights: Array
    effect: Array
    mean: Array

    @property
    def latent(self) -> Array:
        return self.mean + self.effect

    def moved(self, step: "_Iterate", length: float = 1.0) -> "_Iterate":
        pairs = zip(vars(self).values(), vars(step).values(), strict=True)
        return _Iterate(*(ours + length * theirs for ours, theirs in pairs))


@dataclass(frozen=True)
class Mode(_Iterate):
    """`system` is K + 1/`curvature`. Work on it belongs inside `saving`."""

    responses: Responses
    curvature: Array
    system: LinearSystem
    peak: Estimate  # Ψ, with what the remaining distance may do to the whole likelihood
    scope: str

    @contextmanager
    def saving(self) -> Iterator[None]:
        """A checkpoint tells stages apart by K, and these must not pass for another noise's."""
        with self.system.problem.checkpoint.scope(self.scope):
            yield

    def left_out(self, leverages: Array) -> tuple[Array, Array]:
        """Not collective: the mean and variance of each f, without its own row's part."""
        prior = self.system.matrix.scale * self.system.matrix.diagonal
        variances = leverages / np.maximum(1 - leverages, EPS) / self.curvature
        variances = np.clip(variances, 0, prior)  # which the probes' errors may leave
        return self.latent - variances * self.weights, variances

    def loglik(self, logdet_tol: float | None = None) -> Estimate:
        """Its error is that of computing Laplace's approximation."""
        with self.saving():
            logdet = self.system.logdet(logdet_tol)
        logs = np.log(self.curvature)
        total, size = self.system.group.sum([logs.sum(), np.abs(logs).sum()]).tolist()
        return combine(0.0, (1.0, self.peak), (-0.5, logdet), (-0.5, around(total, 8 * EPS * size)))


def allowed_error(n: int, logdet_tol: float | None) -> float:
    """What the mode may add to the error of a likelihood that is found by iteration."""
    return logdet_tol / 20 if logdet_tol else max(1e-3, 1e-7 * n)


def line_maximum(slope_at: Callable[[float], float]) -> float:
    """A length at which a slope that begins positive has nearly vanished. 1 is tried first."""
    if not (first := slope_at(0.0)) > 0:
        return 1.0  # only rounding, or an indefinite K, makes a Newton step seem to lose
    low, high, length, at_low, at_high = 0.0, math.inf, 1.0, first, -math.inf
    for _ in range(_MOST_LINE_STEPS):
        if abs(slope := slope_at(length)) <= 0.1 * first:
            return length
        if slope > 0:
            low, at_low = length, slope
        else:
            high, at_high = length, slope if slope < 0 else -math.inf
        if low >= 2:
            break
        share = min(max(at_low / (at_low - at_high), 0.2), 0.8)
        length = min(low + share * (high - low), 1.5 * length)
    return low


def _sum(group: ProcessGroup, values: Array) -> float:
    return float(group.sum(values.sum()))


class ModeSearch:
    """For one K and one set of responses.

    system_for: gives K plus a noise. It is called once, and later systems follow from that one.
    design: regressors whose coefficients belong to the mode, with a flat prior. It may have none.
    """

    def __init__(
        self,
        group: ProcessGroup,
        system_for: Callable[[Array], LinearSystem],
        responses: Responses,
        design: Array,
    ) -> None:
        self._group, self._system_for = group, system_for
        self._responses, self._design = responses, design
        self._system: LinearSystem
        self._prepared_for: Array | None = None  # the W of that system
        self._projection: tuple[Array, Array] | None = None
        self._scope = ""

    def _prepare(self, curvature: Array) -> None:
        """Makes K + 1/W the system, with no work on it yet."""
        if self._prepared_for is None:
            self._system = self._system_for(1 / curvature)
        else:
            self._system = self._system.with_noise(1 / curvature, keep_structure=True)
        self._prepared_for, self._projection = curvature, None
        if (checkpoint := self._system.problem.checkpoint).is_active:
            digest = digest_rows(self._group, self._system.layout, curvature[:, None])[:12]
            if self._scope not in ("", f"noise{digest}"):
                checkpoint.discard(self._scope)
            self._scope = f"noise{digest}"

    def _length(self, values: Array, weights: Array) -> float:
        return math.sqrt(_sum(self._group, np.nan_to_num(weights * values**2, nan=np.inf)))

    def _preconditioned(self, residual: Array) -> tuple[Array, Array]:
        """About A⁻¹ times what the regressors leave of a residual, and the part that they take."""
        system, design, group = self._system, self._design, self._group
        if self._projection is None:
            system.expect(1, logdet=True)
            solved = system.precondition(design) if design.shape[1] else design
            gram = group.sum(design.T @ solved)
            self._projection = solved, group.decide(lambda: np.linalg.pinv(gram, 1e-15, True))
        solved, inverse = self._projection
        taken = design @ (inverse @ group.sum(solved.T @ residual))
        return system.precondition((residual - taken)[:, None])[:, 0], taken

    def _iterated_step(
        self, here: _Iterate, gap: Array, curvature: Array, goal: float, most_passes: int
    ) -> _Iterate | None:
        """Conjugate gradients on A x = gap / W. They stop where the residual is below what the
        bend of log p will leave anyway. None if that takes too many passes."""
        group, nothing = self._group, np.zeros(len(gap))
        step, residual = _Iterate(nothing, nothing, nothing), gap / curvature
        direction, earlier = nothing, math.inf
        for _ in range(most_passes + 1):
            solved, taken = self._preconditioned(residual)
            step, residual = replace(step, mean=step.mean + taken), residual - taken
            left, there = self._length(residual, curvature), here.moved(step)
            size = _sum(group, step.weights * step.effect + curvature * step.latent**2)
            bent = self._length(self._responses.score(there.latent) - there.weights, 1 / curvature)
            square = _sum(group, residual * solved)
            if left <= max(goal / 2, min(bent / 2, _FORCING * abs(size) ** 0.5)) or not square > 0:
                return step
            direction, earlier = solved + square / earlier * direction, square
            image = self._system.steering_product(direction[:, None])[:, 0]
            whole = image + direction / curvature
            length = square / _sum(group, direction * whole)
            step = step.moved(_Iterate(direction, image, nothing), length)
            residual = residual - length * whole
        return None

    def _solved_step(self, gap: Array, curvature: Array) -> _Iterate:
        group, design = self._group, self._design
        solved = self._system.solve(np.column_stack([gap / curvature, design]), 1e-6).x
        gram = group.sum(design.T @ solved)
        coefficients = group.decide(lambda: np.linalg.lstsq(gram[:, 1:], gram[:, 0])[0])
        weights = solved[:, 0] - solved[:, 1:] @ coefficients
        self._projection = None  # the solver may have changed
        image = self._system.steering_product(weights[:, None])[:, 0]
        return _Iterate(weights, image, design @ coefficients)

    def _step(self, here: _Iterate, gap: Array, curvature: Array, goal: float) -> _Iterate:
        """Newton's, where `gap` is the score less the weights."""
        assert self._prepared_for is not None
        drifts = np.log(curvature / self._prepared_for) ** 4
        drift = (_sum(self._group, drifts) / self._system.n) ** 0.25
        scope = self._system.problem.checkpoint.scope
        if 0 < drift <= _STALE_BEYOND:
            with scope(self._scope):
                if step := self._iterated_step(here, gap, curvature, goal, _PASSES_IF_STALE):
                    return step
        if drift:
            self._prepare(curvature)
        with scope(self._scope):
            step = self._iterated_step(here, gap, curvature, goal, _PASSES_IF_FRESH)
            return step or self._solved_step(gap, curvature)

    def _along(self, here: _Iterate, step: _Iterate) -> _Iterate:
        def slope_at(length: float) -> float:
            there = here.moved(step, length)
            scores = self._responses.score(there.latent)
            return _sum(self._group, step.latent * scores - step.effect * there.weights)

        return here.moved(step, line_maximum(slope_at))

    def _value(self, at: _Iterate) -> float:
        return _sum(
            self._group, self._responses.log_density(at.latent) - at.weights * at.effect / 2
        )

    def _first(self, mean: Array, earlier: Mode | None, goal: float) -> _Iterate:
        """One step from an expansion of log p about a guess: an earlier mode, or each row's own."""
        family, y, sizes = vars(self._responses).values()
        guess = earlier.latent if earlier else family.row_modes(y, mean, 1.0, sizes)
        curvature = family.step_curvature(y, guess, sizes, caution=0.3 if earlier else 1.0)
        self._prepare(curvature)
        here = origin = _Iterate(np.zeros(len(y)), np.zeros(len(y)), mean)
        problem = self._system.problem
        self._stage = problem.checkpoint.stage("mode", about=problem.matrix.fingerprint)
        if self._stage.state is not None and not earlier:
            self._group.note("resuming the search for the mode")
            rows = np.empty((len(y), 3))
            self._stage.fill("iterate", (problem.layout.mine.start, 0), rows)
            return _Iterate(*rows.T.copy())
        if earlier:
            with self._system.problem.checkpoint.scope(self._scope):
                self._system.expect(1, logdet=True)
                effect = self._system.steering_product(earlier.weights[:, None])[:, 0]
            here = _Iterate(earlier.weights, effect, mean)
        gap = self._responses.score(guess) + curvature * (guess - here.latent) - here.weights
        here = here.moved(self._step(here, gap, curvature, goal))
        return (
            origin if self._value(origin) >= np.nan_to_num(self._value(here), nan=-np.inf) else here
        )

    def _save(self, here: _Iterate) -> None:
        corner = self._system.layout.mine.start, 0
        self._stage.save({}, [Piece("iterate", corner, np.column_stack([*vars(here).values()]))])

    def _distance(self, here: _Iterate) -> float:
        gap = self._responses.score(here.latent) - here.weights
        return self._length(gap, 1 / self._responses.curvature(here.latent))

    def _climb(self, here: _Iterate, goal: float) -> _Iterate:
        """Until the distance is within the goal, or rounding keeps it from falling."""
        (family, y, sizes), least, idle = vars(self._responses).values(), math.inf, 0
        first = 0.0
        with self._group.progress("mode") as progress:
            for _ in range(_MOST_STEPS):
                distance = self._distance(here)
                least, idle = (distance, 0) if distance < 0.9 * least else (least, idle + 1)
                if distance <= goal or (idle > 2 and distance < _FAILED_BEYOND / 100):
                    break
                if not math.isfinite(distance):
                    raise NotConverged(
                        "the search for the mode overflowed, since y is all but impossible under "
                        "this mean and variance: check their scale, which is the link's"
                    )
                first = max(first, left := math.log(distance / goal))
                progress.update(1 - left / first)
                if self._stage.is_due():
                    self._save(here)
                caution = min(3 * distance / math.sqrt(self._system.n), 1.0)
                curvature = family.step_curvature(y, here.latent, sizes, caution)
                gap = self._responses.score(here.latent) - here.weights
                here = self._along(here, self._step(here, gap, curvature, goal))
        return here

    def _sensitivity(self, here: _Iterate) -> float:
        """How far log det can move for a unit of distance, by the prior variances."""
        (family, y, sizes), matrix = vars(self._responses).values(), self._system.matrix
        prior = matrix.scale * np.abs(matrix.diagonal)
        leverages = np.minimum(prior * self._responses.curvature(here.latent), 1)
        return self._length(family.curvature_slope(y, here.latent, sizes), prior * leverages) / 2

    def _rounding(self, here: _Iterate) -> float:
        (family, y, sizes), matrix = vars(self._responses).values(), self._system.matrix
        terms = np.abs(self._responses.log_density(here.latent)) + np.abs(here.weights * here.mean)
        if family.size_name != NOISE:  # its log-density is a difference of larger terms
            counts = family.is_count * y + family.is_count * (family.link == "logit") * sizes
            terms += (counts + bool(family.parameter)) * (np.abs(here.latent) + np.log(2 + counts))
        spread = _sum(
            self._group, np.sqrt(matrix.scale * np.abs(matrix.diagonal)) * abs(here.weights)
        )
        return 16 * EPS * (_sum(self._group, terms) + spread**2)

    def find(
        self,
        mean: Array,
        distance: float = math.inf,
        error: float = math.inf,
        exact_error: float = math.inf,
        earlier: Mode | None = None,
    ) -> Mode:
        """The mode, to within this `distance`.

        mean: of f. If there are regressors, it is a start, and they move it.
        error: about what that may leave in the likelihood. With none, the mode only steers a
            search, and K a is not checked against exact rows.
        exact_error: the same, where a factorisation serves and more digits cost little.
        earlier: the mode of a nearby model, to start from.
        """
        group, unseen = self._group, 0.0
        with np.errstate(over="ignore", invalid="ignore"):
            here = self._first(mean, earlier, min(distance, math.sqrt(error)))
            error, goal = min(error, exact_error) if self._system.is_exact else error, distance
            if is_checked := error < math.inf:
                goal = min(distance, error / (self._sensitivity(here) + math.sqrt(error)))
            for _ in range(_MOST_CHECKS):
                here = self._climb(here, goal)
                if not is_checked:
                    break
                steepest = math.sqrt(
                    group.max(self._responses.curvature(here.latent).max(initial=0))
                )
                size = self._length(here.weights, np.ones(len(mean)))
                allowed = min(goal / steepest, error / (size or 1.0))
                effect, allowance = self._system.checked_product(here.weights, allowed)
                here, unseen = replace(here, effect=effect), allowance
                if self._distance(here) <= 2 * goal:
                    break
            reached, curvature = self._distance(here), self._responses.curvature(here.latent)
        if not reached <= max(_FAILED_BEYOND, 2 * goal):
            raise NotConverged(
                f"the search for the mode ended {reached:.2g} standard deviations from it: the "
                "matrix may be nearly singular beside these data, so take a rougher kernel, or a "
                "family with its own spread"
            )
        left = self._rounding(here)
        if unseen:
            reached, left = reached + steepest * unseen, left + size * unseen / 2
        peak = around(self._value(here), left + reached * (reached + self._sensitivity(here)))
        self._prepare(curvature)
        self._save(here)
        rest: dict[str, Any] = {
            "responses": self._responses,
            "curvature": curvature,
            "system": self._system,
        }
        return Mode(**vars(here) | rest, peak=peak, scope=self._scope)
