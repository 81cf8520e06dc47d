"""Passes over K: how tight a fast product each one takes, and what its error does to an answer.

The iteration takes a loose product, which only has to keep A definite. What is reported comes from
a tighter one, and is compared with exact rows. Where there is no fast product, a direct one in
float32 may be the loose one. Everything here is collective.
"""

import copy
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from srinv_mpi.base import Array, randomness
from srinv_mpi.base.choices import AUTO, DIRECT, FAST
from srinv_mpi.inverse.choice.product import choose_product
from srinv_mpi.inverse.prepared import PreparedMatrix
from srinv_mpi.matrices.products.checked import LEAST_TOLERANCE, CheckedProduct, exact_rows
from srinv_mpi.matrices.products.single import SingleProduct, has_single_product
from srinv_mpi.parallel.halo import Arrangement

# The tolerance of an entry that the iteration starts from, and what a failed check divides it by.
_LOOSEST, _TIGHTENING = 1e-7, 100.0
# Exact rows: those that a residual is compared with (four times as many where n is small), and
# those whose sums stand for the norm of M. Each costs n entries, so they are few beside a pass.
_SAMPLED_ROWS, _NORM_ROWS = 256, 32
_SAMPLING_MARGIN = 3.0  # on the error that such a sample implies for all the rows
# A product at tolerance ε moves M x by about the first of these times ε √n ‖x‖, and by at most
# the second. They only guide the choice of a tolerance.
_USUAL_SPREAD, _MOST_SPREAD = 0.003, 0.03
# float32 is taken from this many rows on, if it moves A x by at most this share of the noise. A few
# rows with far less noise only have to keep A definite: their errors meet the other rows' noise.
SINGLE_FROM_ROWS, _MOST_SINGLE_SHARE, _MOST_SINGLE_AT_WORST = 25_000, 0.02, 0.3
_SINGLE = 1.0  # stands for its tolerance
_ROWS_FOR_SINGLE_DRIFT = 1 / 40  # of all: its errors are random, and few rows would overstate them


@dataclass(frozen=True)
class Residual:
    """b - A x for our rows, and for each column how far the true one may be from it."""

    rows: Array
    allowance: Array  # in length, from a sample of exact rows
    entry_bound: Array  # in any one row, from the error of an entry


class MatrixProducts:
    """Multiplies by A = M + diag(`noise`), or by M alone, as tightly as each use needs.

    The fast products that it makes stay with the prepared matrix, for any other noise."""

    def __init__(
        self, prepared: PreparedMatrix, noise: Array | None = None, least_noise: float = 0.0
    ) -> None:
        matrix, asked, self._prepared = prepared.matrix, prepared.product, prepared
        noise = np.zeros(matrix.layout.count) if noise is None else noise
        self._matrix, self._noise, self._least_noise = matrix, noise[:, None], least_noise
        self._group, self._is_forced = matrix.group, asked == FAST
        way, self.costs = choose_product(matrix.costs, asked)
        self._products: dict[float, CheckedProduct] = {}
        self.as_given = self._order = Arrangement(matrix.group, matrix.layout)
        self.ceiling = _LOOSEST if way == FAST else 0.0  # on every tolerance; 0 is the direct way
        self._largest_variance = float(self._group.max(matrix.diagonal.max(initial=0)))
        self._too_costly = 0.0  # at this tolerance and below, the direct product is the cheaper
        self.tightenings, self.count = 0, 0
        self._may_be_single = asked == AUTO and way == DIRECT and matrix.n >= SINGLE_FROM_ROWS
        self._single: SingleProduct | None = None
        self._single_deviation = self._single_share = 0.0  # the second is over the usual noise

    @property
    def is_fast(self) -> bool:
        return self.ceiling > self._too_costly

    def describe(self) -> dict[str, Any]:
        """Not collective. The error is that of the tightest product, on which answers rest."""
        errors = [each.error for each in self._products.values() if each.error is not None]
        error = min(errors) / self._largest_variance if errors else None
        if self._single and not errors:
            error = self._single_error
        return {
            "product": FAST if errors or (self.is_fast and not self.count) else DIRECT,
            "product_error": error,
        }

    def without_noise(self) -> "MatrixProducts":
        """The same passes for M alone, where a huge noise would drown it. Not collective."""
        other = copy.copy(self)
        other._noise = np.zeros_like(self._noise)
        return other

    def release(self) -> None:
        """Lets go of the fast products. Not collective."""
        self._products = {}

    def tighten(self, tolerance: float, reason: str) -> None:
        """From now on, no product is as loose as this one."""
        if tolerance == _SINGLE:
            self._single, self._may_be_single = None, False
            self.tightenings += 1
            self._group.note(f"passes in float32 {reason}, so float64 takes over")
            return
        is_tightest = tolerance < 2 * LEAST_TOLERANCE
        self.ceiling = 0.0 if is_tightest else max(tolerance / _TIGHTENING, LEAST_TOLERANCE)
        self.tightenings += 1
        then = (
            "the direct product takes over"
            if is_tightest
            else f"it is tightened to {self.ceiling:.0e}"
        )
        self._group.warn(f"at a tolerance of {tolerance:.0e} the fast product {reason}, so {then}")

    def _tolerance(self, wanted: float) -> float:
        """A power of ten, or that of a product which exists and will do."""
        wanted = min(max(wanted, LEAST_TOLERANCE), self.ceiling)
        if not wanted:
            return 0.0
        held = [each for each in self._products if each <= 1.01 * wanted]
        tolerance = max(held, default=float(f"1e{math.floor(math.log10(wanted) + 0.01)}"))
        return tolerance if held or tolerance > self._too_costly else 0.0

    @cached_property
    def _stable_tolerance(self) -> float:
        """One that moves no eigenvalue by much of the noise. Row sums stand for the norm of M."""
        rows = randomness.subset(0, "norm", self._matrix.n, _NORM_ROWS)
        sums = self._exact_rows(rows, np.ones((self._matrix.layout.count, 1)))
        own = 0.3 * self._least_noise / max(float(np.abs(sums).max()), 1.0)
        kept = self._prepared.structure.keep("stable tolerance", lambda: own)
        return kept if own > kept / 2 else own

    @property
    def _single_error(self) -> float:
        """That of a typical entry."""
        return self._single_deviation / math.sqrt(self._matrix.n)

    def has_single(self) -> bool:
        """Whether rough passes are in float32."""
        geometry, group = self._matrix.geometry, self._group
        if self._may_be_single and self._single is None:
            self._may_be_single = False
            if (
                geometry
                and self._least_noise > 0
                and not group.tally(not has_single_product(geometry))
            ):
                single = SingleProduct(geometry)
                self._single_deviation = single.deviation()
                usual = self._matrix.n / float(group.sum(np.sum(1 / self._noise)))
                self._single_share = self._single_deviation / usual
                worst = self._single_share * math.sqrt(usual / self._least_noise)
                is_close = self._single_share <= _MOST_SINGLE_SHARE
                if group.broadcast(is_close and worst <= _MOST_SINGLE_AT_WORST):
                    self._single, self._may_be_single = single, True
        return self._may_be_single

    def iteration_tolerance(self, accuracy: float | None = None, is_rough: bool = False) -> float:
        """With an `accuracy`, the iteration's own results are to have that relative error.

        is_rough: they may have float32's random errors, since they are refined or averaged.
        """
        if not self.is_fast:
            return _SINGLE if is_rough and self.has_single() else 0.0
        spread = _MOST_SPREAD * math.sqrt(self._matrix.n)
        return self._tolerance(
            min(
                self._stable_tolerance,
                (accuracy or math.inf) * max(self._least_noise, 1e-300) / spread,
            )
        )

    def reach(self, tolerance: float) -> float:
        """The residual, over ‖x‖, below which an iteration at this tolerance gains nothing."""
        if tolerance == _SINGLE and self._single:
            return self._single_deviation
        return _USUAL_SPREAD * tolerance * math.sqrt(self._matrix.n)

    def _fast_product(self, tolerance: float) -> CheckedProduct:
        """One in the current order. Those in any other are dropped, for their memory."""
        held, geometry = self._prepared.work.products, self._matrix.geometry
        assert geometry is not None
        order = None if self._order.is_as_given else self._order
        for key in [key for key in held if key[1] is not order]:
            del held[key]
        if (tolerance, order) not in held:
            arranged = geometry.arranged(self._order)
            held[tolerance, order] = CheckedProduct(arranged, tolerance, not self._is_forced)
        return held[tolerance, order]

    def _multiply(
        self, vectors: Array, wanted: float, order: Arrangement | None = None
    ) -> tuple[Array, float]:
        """M V, and the error of an entry. Fast products keep to the last `order` that was not the
        given one."""
        matrix, order = self._matrix, order or self.as_given
        self._group.costs.passes += 1
        self.count += 1
        if not order.is_as_given and order is not self._order:
            self._order, self._products = order, {}
        if wanted == _SINGLE and self._single:
            return order.inward(self._single.apply(order.outward(vectors))), self._single_error
        while wanted and (tolerance := self._tolerance(wanted)):
            if tolerance not in self._products:
                if not (made := self._fast_product(tolerance)).is_fast:
                    self._too_costly = tolerance
                    break
                self._products[tolerance] = made
            product = self._products[tolerance]
            if order is self._order:
                out = product.apply(vectors)
            else:
                out = self._order.outward(product.apply(self._order.inward(vectors)))
            if not product.has_failed:
                return out, product.error or 0.0
            del self._products[tolerance]
            self._prepared.work.products.clear()
            self.tighten(tolerance, f"failed its check, with an error of {product.error:.1e}")
        return order.inward(matrix.product(order.outward(vectors))), 0.0

    def product(
        self, vectors: Array, tolerance: float = LEAST_TOLERANCE, order: Arrangement | None = None
    ) -> Array:
        """M V, which is one pass over K. The rows of both are in `order`, if there is one."""
        return self._multiply(vectors, tolerance, order)[0]

    def apply(self, vectors: Array, tolerance: float = LEAST_TOLERANCE) -> Array:
        """A V, over the scale."""
        out = self.product(vectors, tolerance)
        out += self._noise * vectors
        return out

    def _exact_rows(self, rows: Array, vectors: Array) -> Array:
        assert self._matrix.geometry is not None
        return exact_rows(self._matrix.geometry, rows, vectors)

    def _deviations(self, x: Array, image: Array) -> tuple[Array, Array, int]:
        """Some of our rows, `image` - A x there, and the number of such rows on all processes."""
        layout = self._matrix.layout
        count = _SAMPLED_ROWS + _SAMPLED_ROWS * (layout.n < 2**16) * 3
        count = max(count, int(_ROWS_FOR_SINGLE_DRIFT * layout.n) * bool(self._single))
        rows = randomness.subset(0, "check", layout.n, count)
        is_ours, local = layout.owned(rows)
        exact = self._exact_rows(rows, x)[is_ours] + self._noise[local] * x[local]
        return local, image[local] - exact, len(rows)

    def _lengths(self, vectors: Array) -> Array:
        return np.asarray(np.sqrt(self._group.sum(np.einsum("ij,ij->j", vectors, vectors))))

    def _is_direct_cheap(self, columns: int) -> bool:
        """Whether a direct pass costs less than setting a fast one up. It then certifies."""
        costs = self._matrix.costs
        return costs.fast is None or costs.pass_flops(columns) <= costs.fast.set_up

    def residual(
        self, b: Array, x: Array, goal: Array, last: tuple[Residual, Array] | None = None
    ) -> Residual:
        """With an allowance of at most `goal`. `last` is an earlier residual and the step in x
        since then: a small step needs only a loose product."""
        n, nothing = self._matrix.n, np.zeros(b.shape[1])
        start, step = last or (Residual(b, nothing, nothing), x)
        wanted = 0.0 if self._is_direct_cheap(b.shape[1]) else math.inf
        while wanted and self.is_fast:
            spread = _MOST_SPREAD * math.sqrt(n) * self._lengths(step)
            wanted = min(
                wanted, float(np.divide(goal, spread, out=nothing + 1, where=spread > 0).min())
            )
            if not (tolerance := self._tolerance(wanted)):
                break
            image, error = self._multiply(step, tolerance)
            rows = start.rows - image - self._noise * step
            _, deviations, sampled = self._deviations(x, b - rows)
            # A sample would miss an error that lies in a few rows.
            allowance = _SAMPLING_MARGIN * math.sqrt(n / sampled) * self._lengths(deviations)
            allowance += error * self._lengths(step)
            if not error and step is x:  # it turned out to be a direct pass
                return Residual(rows, nothing, nothing)
            if (allowance <= goal).all():
                bound = start.entry_bound + error * self._group.sum(np.abs(step).sum(axis=0))
                return Residual(rows, allowance, bound)
            if step is x and tolerance < 2 * LEAST_TOLERANCE:
                self._group.warn(
                    "the fast product is too coarse for this tolerance, so a direct pass checks "
                    "the answer"
                )
                break
            wanted = tolerance / _TIGHTENING if step is x else math.inf
            start, step = Residual(b, nothing, nothing), x
        return Residual(b - self.apply(x, 0.0), nothing, nothing)

    def drift(self, spread: Array, x: Array, image: Array) -> float:
        """How far the product's error E may have moved an estimate of log det A, which to first
        order is by trace(A⁻¹E). The mean of `spread` xᵀ is A⁻¹, and `image` is (A + E) x."""
        local, deviations, sampled = self._deviations(x, image)
        terms, n = np.mean(spread[local] * deviations, axis=1), self._matrix.n
        total, squares = self._group.sum([terms.sum(), terms @ terms])
        second_order = n * self._single_share**2 / 2 * bool(self._single)
        return (
            float(n / sampled * (abs(total) + _SAMPLING_MARGIN * math.sqrt(squares))) + second_order
        )
