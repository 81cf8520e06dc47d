"""A grid value's conditional from a pivoted factor, with certain bounds for the true matrix.

One factor serves every τ. With P = F Fᵀ + τI and t = trace(K - F Fᵀ) / τ, the true log determinant
exceeds P's by between 0 and t. For x = P⁻¹y with the true residual ρ, the true quadratic term
exceeds xᵀ(y + ρ) by between 0 and ρᵀP⁻¹ρ, so one pass over K bounds that too."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.gp.mcmc.conditional import BOUNDED, SCORES, Conditional, SpectralTerms
from srinv_mpi.gp.mcmc.prior import Prior
from srinv_mpi.inverse.choice.memory import largest_rank
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.linalg.eigenbasis import Eigenbasis
from srinv_mpi.matrices.kernel_matrix import KernelRows
from srinv_mpi.sketch.pivoted import PivotedCholesky

_FIRST_RANK, _MOST_GROWTH, _NEAR_MISS = 256, 3, 3.0
_CHECKED_SCORES = np.array([-5, -3, -1.5, -0.5, 0.5, 1.5, 3, 5])  # the columns of the pass
_NORMAL = np.exp(-(SCORES**2) / 2) / np.exp(-(SCORES**2) / 2).sum()
# The gap of a smooth kernel falls ever faster, so a forecast by a power law is this generous.
_BENEFIT_OF_DOUBT = 2.0
_RANK_BESIDE_FAST_PRODUCT = 2500


def _affordable_rank(problem: Problem) -> int:
    """Beyond it, solves at several τ are cheaper: four factorisations, or some hundred passes."""
    n, load = problem.n, problem.workload
    most = min(0.4 * n, _RANK_BESIDE_FAST_PRODUCT if load.is_fast else 40 * math.sqrt(n))
    return min(int(most), largest_rank(load))


class BoundedLikelihood:
    """Collective throughout. The matrix has unit variance, and `y` is our rows."""

    def __init__(self, matrix: KernelRows, y: Array, prior: Prior, seed: int) -> None:
        self._group, self._problem = matrix.group, Problem(matrix, 0.0)
        self._y, self._prior = y, prior
        self._most = int(-self._group.max(-_affordable_rank(self._problem)))
        self._pivoting = PivotedCholesky(matrix, seed, self._most)
        self._gram = np.empty((0, 0))  # its upper triangle, on the root

    def conditional(self, allowed: float) -> Conditional | None:
        """With an error of at most `allowed` nats, or None if that takes too much rank. A factor
        that has reached the most rank may miss by a little, since its work is done."""
        group, pivoting, gap = self._group, self._pivoting, 0.0
        while True:
            self._grow(gap, max(_FIRST_RANK, _MOST_GROWTH * pivoting.rank))
            terms, modes = self._spectrum()
            rough = group.decide(partial(terms.conditional, self._prior))
            # The middle of logdet's bounds leaves the density within t / 4.
            error = self._gap * math.sqrt(_NORMAL @ np.exp(-2 * rough.log_ratios)) / 4
            enough = allowed * (_NEAR_MISS if pivoting.rank >= self._most else 1)
            if (error := group.broadcast(error)) <= enough:
                found = self._for_true_matrix(terms, modes, rough)
                if (error := found.error) <= enough:
                    return found
            gap = 0.75 * self._gap * max(allowed / error, 1e-12)
            if group.broadcast(self._is_out_of_reach(gap)):
                return None

    @property
    def _gap(self) -> float:
        return max(self._pivoting.gaps[-1], 0.0)

    def _is_out_of_reach(self, gap: float) -> bool:
        rank, gaps = self._pivoting.rank, self._pivoting.gaps
        if rank >= self._most or self._pivoting.is_exhausted or gap <= 0:
            return True
        power = math.log2(gaps[rank // 2] / gaps[rank])
        return math.log(gaps[rank] / gap) > _BENEFIT_OF_DOUBT * power * math.log(self._most / rank)

    def _grow(self, gap: float, rank: int) -> None:
        group, pivoting, rank = self._group, self._pivoting, min(rank, self._most)
        with group.costs.phase("sketch"), group.progress("pivoting") as progress:
            while pivoting.rank < rank and not pivoting.is_exhausted:
                pivoting.grow(rank - pivoting.rank)
                progress.update((pivoting.rank / rank) ** 2, f"rank {pivoting.rank}")
                if self._gap <= gap:
                    break

    def _spectrum(self) -> tuple[SpectralTerms, Any]:
        """The factor's terms, and on the root the `Eigenbasis` of FᵀF, which is extended."""
        group, columns, done = self._group, self._pivoting.columns, self._gram.shape[1]
        with group.costs.phase("core"):
            with group.together():
                old, new = columns[:done], columns[done:]
                added = np.vstack([old @ new.T, new @ new.T])
            added, crossed = group.sum_on_root(added), group.sum(columns @ self._y)
            earlier, self._gram = self._gram, np.zeros((group.is_root * len(added), len(added)))

            def decompose() -> Eigenbasis:
                self._gram[:done, :done], self._gram[:, done:] = earlier, added
                return Eigenbasis(self._gram)

            modes: Any = group.on_root(decompose)
            found = group.decide(
                lambda: (np.maximum(modes.values, 0), modes.coordinates(crossed[:, None])[:, 0])
            )
        return SpectralTerms(self._prior.n, *found, float(group.sum(self._y @ self._y))), modes

    def _quadratic_bounds(self, terms: SpectralTerms, modes: Any, ratios: Array) -> Array:
        """The lower and the upper bound on yᵀ(K + τI)⁻¹y, for each τ."""
        group, columns, y = self._group, self._pivoting.columns, self._y[:, None]
        shrunk = 1 / (terms.eigenvalues[:, None] + ratios)

        def solved(vectors: Array) -> Array:
            crossed = group.sum(columns @ vectors)
            weights = group.decide(lambda: modes.combined(shrunk * modes.coordinates(crossed)))
            return np.asarray((vectors - columns.T @ weights) / ratios)

        with group.costs.phase("iterate"):
            x = solved(y)
            residual = y - self._problem.products.apply(x) - ratios * x
            lower = self._problem.dots(x, y + residual)
            width = np.maximum(self._problem.dots(residual, solved(residual)), 0)
        return np.stack([lower, lower + width])

    def _for_true_matrix(self, terms: SpectralTerms, modes: Any, rough: Conditional) -> Conditional:
        from scipy.interpolate import PchipInterpolator

        prior, checked = self._prior, np.interp(_CHECKED_SCORES, SCORES, rough.log_ratios)
        checked = self._group.broadcast(np.unique(checked.round(6)))
        bounds = self._quadratic_bounds(terms, modes, np.exp(checked))

        def corrected() -> Conditional:
            at, changes = terms.likely_ratios(prior), bounds / terms(checked)[1]
            if len(checked) > 1:  # the bounds' distance from the factor's own term is smooth in τ
                with np.errstate(all="ignore"):
                    changes = PchipInterpolator(checked, changes, 1)(np.clip(at, *checked[[0, -1]]))
            logdets, quadratics = terms(at)
            least, most = np.maximum(changes, 1e-3) * quadratics
            upper = prior.log_density(at, logdets, least)
            lower = prior.log_density(at, logdets + self._gap / np.exp(at), most)
            found = Conditional.tabulated(prior, at, (lower + upper) / 2, (least + most) / 2)
            errors = np.interp(found.log_ratios, at, (upper - lower) / 2)
            error = math.sqrt(_NORMAL @ errors**2)
            if not checked[0] - 1e-5 <= found.log_ratio_at(-2.5):
                error += 10.0  # the correction has moved τ away from where it was checked
            if not checked[-1] + 1e-5 >= found.log_ratio_at(2.5):
                error += 10.0
            # Along log τ, the slope of logdet's error is within its own bound, and that of the
            # quadratic term's within twice its bound. So only a broad τ feels them.
            spread = (found.log_ratio_at(1) - found.log_ratio_at(-1)) / 2
            of_logdet = self._gap * math.sqrt(_NORMAL @ np.exp(-2 * found.log_ratios)) / 4
            slope = max(2 * error - of_logdet, error)
            shift = min(error, slope * (spread + 1 / math.sqrt(prior.n)))
            return replace(found, error=error, shift=shift, source=BOUNDED, rank=len(modes.values))

        return self._group.decide(corrected)
