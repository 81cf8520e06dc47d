"""The posterior covariance of the latent function, by solves with the true matrix.

Everything here is collective, and in the user's units. Queries are whole, and not yet prepared."""

from collections.abc import Callable

import numpy as np

from srinv_mpi.base import EPS, Array, NotConverged, spans
from srinv_mpi.base.choices import DENSE, DIRECT, FAST, STATESPACE
from srinv_mpi.gp.model import Model
from srinv_mpi.gp.predict.features import GroupEffects
from srinv_mpi.gp.predict.local import NEIGHBOURS, LocalKriging, Neighbourhood
from srinv_mpi.gp.trend import TrendError
from srinv_mpi.inverse.choice import memory
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.inverse.system import LinearSystem, Solution
from srinv_mpi.matrices.kernel_matrix import KernelRows
from srinv_mpi.matrices.products.cross import direct_cross_product
from srinv_mpi.parallel import Layout, ProcessGroup, gather_everywhere, redistribute

LEAST_VARIANCE = 1e-12  # over the kernel's scale: a relative error means nothing below it
_START_NEIGHBOURS, _MOST_ROUNDS = 40, 4
_ROUGH_TOL = 0.03  # about the residual that a variance needs, after that start
_TIGHT_PRODUCT, _TIGHT_COST = 1e-12, 3.0
_ACCURACY = 0.02  # of the variance of a sum, and so 1% of its sd
_AIM, _LEAST_TOL = 0.005, 1e-13  # the relative error that solves aim at, and their least residual
_EFFECTS_AIM, _EFFECTS_TOL = (
    0.1,
    1e-5,
)  # the same for the effects of groups, and their first residual
_ROUNDING = 8 * EPS  # of a prior variance, in what the data explain of it
_BLOCK_ROWS = 1024


def stacked_matrix(group: ProcessGroup, model: Model, queries: Array) -> KernelRows:
    """K of the training points and then the queries."""
    layout = Layout.even(len(model.points) + len(queries), group)
    training, asked = halves(layout, len(model.points))
    ours = np.vstack([model.points[training.mine], queries[asked.mine]])
    return KernelRows(group, ours, layout, model.kernel)


def halves(stacked: Layout, n: int) -> tuple[Layout, Layout]:
    """Of its first n rows, and of the rest."""
    ends = np.minimum(stacked.offsets, n), np.maximum(stacked.offsets, n) - n
    return Layout(tuple(ends[0].tolist()), stacked.index), Layout(
        tuple(ends[1].tolist()), stacked.index
    )


class ExactPosterior:
    """The posterior's variances and covariances, k(x, x') - k(x, X) A⁻¹ k(X, x'), for the true A.

    It keeps its `system` from call to call. `tol` is the residual of a covariance's solves, unless
    a small variance needs less."""

    def __init__(
        self, group: ProcessGroup, model: Model, local: LocalKriging, settings: Settings, tol: float
    ) -> None:
        self.group, self.layout = group, Layout.even(len(model.points), group)
        self._model, self._local, self._tol, mine = model, local, tol, self.layout.mine
        self._kernel, self._ours = local.kernel, local.geometry.ours
        points, self._settings = model.points[mine], settings
        matrix = KernelRows(group, points, self.layout, model.kernel, geometry=local.geometry)
        self.system = LinearSystem(matrix, model.total_noise(mine), settings)
        self._flops_of_one: float | None = None  # variance, as the iteration has shown them

    def _cross(self, prepared: Array) -> Array:
        """Our rows of K(training points, these), over the kernel's scale."""
        with self.group.together():
            return self._kernel.block(self._ours, prepared)

    def _batches(self, count: int, tol: float | None = None) -> list[slice]:
        """Of this many columns, once the solver for all of them has been chosen."""
        self.expect(count, tol)
        return [*spans(0, count, self.system.batch_columns)]

    def solve(self, b: Array, tol: float | None = None) -> Array:
        """A⁻¹b, for our rows."""
        return self.system.unrefined_solve(b, tol or self._tol).x

    def _judged(self, b: Array, prior: Array, found: Solution) -> tuple[Array, Array]:
        """The variances prior - bᵀA⁻¹b, and how far the iteration may have left them off.

        For any x with residual ρ, bᵀA⁻¹b = xᵀ(b + ρ) + ρᵀA⁻¹ρ. The last term is left out."""
        system, x, residual = self.system, found.x, found.residual
        # A sum along a contiguous row is pairwise, and so rounds far less.
        terms = np.multiply(x.T, (b if residual is None else b + residual).T, order="C")
        variances = prior - self.group.sum(terms.sum(axis=1))
        if residual is None:
            return variances, np.zeros(len(prior))
        assert found.norms is not None
        longest = found.norms.plain * np.sqrt(system.dots(b, b))
        unseen = np.maximum(longest - np.sqrt(system.dots(residual, residual)), 0)
        left_out = 10 * system.dots(residual, system.precondition(residual))
        if system.has_noise:
            left_out = np.minimum(left_out, longest**2 / system.least_noise)
        return variances, left_out + unseen * np.sqrt(system.dots(x, x))

    def _conditioned(
        self, b: Array, prior: Array, floor: Array, tol: float, aim: float = _AIM
    ) -> tuple[Solution, Array, Array]:
        """Solves for the quantities whose covariances with the data are b. It also gives their
        posterior variances v and the errors of those. Accuracy is relative to v + `floor`.

        v may be a tiny part of the prior, and then needs a smaller residual ρ than `tol`. Since the
        noise adds xᵀNx to v, ‖ρ‖ ≤ aim √(v noise) leaves each correlation within `aim`."""
        system, found = self.system, self.system.unrefined_solve(b, tol)
        variances, errors = self._judged(b, prior, found)
        noise = max(system.least_noise, 0)
        while found.norms is not None and tol > _LEAST_TOL:
            lengths = np.maximum(np.sqrt(system.dots(b, b)), 1e-150)
            enough = aim * np.sqrt((np.maximum(variances, 0) + floor) * noise) / lengths
            if not len(short := enough[found.norms.plain > enough]):
                break
            tol = max(min(short.min(), tol) / 2, _LEAST_TOL)
            try:
                found = system.unrefined_solve(b, tol)
            except NotConverged:  # the last solution may still pass, by its error of second order
                break
            variances, errors = self._judged(b, prior, found)
        return found, variances, errors

    @staticmethod
    def _require_accuracy(what: str, sizes: Array, errors: Array, prior: Array) -> None:
        if len(missed := np.flatnonzero(~(errors <= _ACCURACY * sizes))):
            share = max(sizes[missed[0]], errors[missed[0]]) / prior[missed[0]]
            raise NotConverged(
                f"the sd of {what} cannot be found within 1%, since the data leave only about "
                f"{share:.0e} of its prior variance: fit with more noise"
                ", or with the dense method if that was not used"
            )

    def expect(self, columns: int, tol: float | None = None) -> None:
        """Chooses the solver for this many solves, which may then come in batches."""
        self.system.expect(columns, tol or self._tol)

    def _flops(self, count: int) -> tuple[float, float]:
        """Of this many variances, by the dense factor and by the iteration."""
        system = self.system
        entries = system.n * self._kernel.entry_flops(system.matrix.costs.dim or 1)
        dense = system.dense_whitening_flops(count) + count * entries
        if system.is_exact:
            return dense, np.inf
        if self._flops_of_one:
            return dense, count * self._flops_of_one
        return dense, system.iteration_flops(count, _ROUGH_TOL)

    def variance_flops(self, count: int) -> float:
        return min(self._flops(count))

    def prepare_variances(self, count: int) -> str:
        """Takes the cheaper solver for this many, and gives its name."""
        if self.system.series:
            return STATESPACE
        dense, iterating = self._flops(count)
        if dense <= iterating:
            self.hold_dense_factor()
        self.expect(min(count, memory.MOST_COLUMNS), _ROUGH_TOL)
        return DENSE if self.system.is_exact else "solves"

    def hold_dense_factor(self) -> None:
        """Makes a dense factorisation serve all later solves. It is refused if it cannot fit."""
        if not self.system.is_exact:
            self.system = self.system.with_settings(Settings(method=DENSE))
            self.expect(1)

    def free_dense_factor(self) -> None:
        """Goes back to the method that was asked for, and frees any factorisation's memory."""
        if self.system.is_exact and not self.system.series:
            self.system = self.system.with_settings(self._settings)

    def _corrected(self, queries: Array, accuracy: float) -> Array:
        """Kriging from neighbours, with weights w, errs by ρᵀA⁻¹ρ for ρ = k - A w. That is small,
        so a few passes find it."""
        kernel, local, layout = self._kernel, self._local, self.layout
        near, weights, variances = local.weights(queries, _START_NEIGHBOURS)
        residuals = self._cross(queries)
        with self.group.together():
            for column, (rows, w) in enumerate(zip(near, weights, strict=True)):
                residuals[:, [column]] -= direct_cross_product(
                    kernel, local.points(rows), w[:, None], self._ours, self.group.threads
                )
                is_ours, places = layout.owned(rows)
                residuals[places, column] -= w[is_ours] * local.noise(rows[is_ours])
        spent = self.system.spent_flops
        # The accuracy is relative to the result, which may be far less. Knots guess it better.
        share, guide = Layout.even(len(queries), self.group), Neighbourhood(NEIGHBOURS, False, True)
        guesses = local.variances(queries[share.mine], guide)
        found = np.minimum(variances, gather_everywhere(self.group, guesses, share))
        for _ in range(_MOST_ROUNDS):
            sizes = np.maximum(found, 0) + LEAST_VARIANCE
            found = variances - sizes * self.system.rough_quadratics(
                residuals * np.sqrt(kernel.scale / sizes), accuracy, _ROUGH_TOL
            )
            if self.group.broadcast((found + LEAST_VARIANCE > sizes / 4).all()):
                break
            found = np.maximum(found, accuracy * sizes)
        self._flops_of_one = (self.system.spent_flops - spent) / len(queries) + (
            2 * _START_NEIGHBOURS * layout.n * kernel.entry_flops(queries.shape[1])
        )
        return np.asarray(found)

    def variances(self, queries: Array, accuracy: float) -> Array:
        """`accuracy` is relative, and matters only to an iteration."""
        if series := self.system.series:
            share = Layout.even(len(queries), self.group)
            return gather_everywhere(self.group, series.variances(queries[share.mine]), share)
        kernel, out = self._kernel, np.empty(len(queries))
        with self.group.together():
            queries = kernel.prepare(queries)
            prior = kernel.diagonal(queries)

        system, done = self.system, 0
        with self.group.progress("sd") as progress:
            while done < len(queries):
                self.expect(min(len(queries), memory.MOST_COLUMNS), _ROUGH_TOL)
                some = slice(done, done := min(done + system.batch_columns, len(queries)))
                if system.is_exact:
                    whitened = system.whiten(self._cross(queries[some]))
                    out[some] = prior[some] - kernel.scale * system.dots(whitened, whitened)
                else:
                    out[some] = self._corrected(queries[some], accuracy)
                progress.update(done / len(queries))
        return kernel.scale * np.maximum(out, 0)  # only rounding can go below

    def _posterior(
        self,
        out: Array,
        cross: Callable[[slice], Array],
        explained: Callable[[Array, int], Array],
        tol: float,
        aim: float = _AIM,
    ) -> Array:
        """Overwrites the prior covariance of some quantities with their posterior one. `cross`
        gives our rows of their covariances with the data. `explained` multiplies our rows of some
        vectors by the transpose of those, from the given quantity on."""
        group, prior = self.group, self.group.broadcast(np.diagonal(out).copy())
        for some in self._batches(len(out), tol):
            floor = LEAST_VARIANCE * prior[some] + 1e-300
            found, variances, errors = self._conditioned(cross(some), prior[some], floor, tol, aim)
            self._require_accuracy("a point", np.maximum(variances, 0) + floor, errors, prior[some])
            with group.together():
                part = explained(found.x, some.start)
                if found.residual is not None:
                    part[: some.stop - some.start] += found.x.T @ found.residual
            out[some.start :, some] -= group.sum(part)
        for row in range(len(out)):
            out[row, row], out[row, row + 1 :] = max(out[row, row], 0), out[row + 1 :, row]
        return np.asarray(group.broadcast(out))

    def covariance(self, queries: Array) -> Array:
        kernel, group, m = self._kernel, self.group, len(queries)
        group.require_spare(
            32.0 * m * m, f"the covariance of {m} points", "take fewer, or draw", spreads=False
        )
        with group.together():
            queries = kernel.prepare(queries)
            prior = kernel.block(queries, queries)
            prior *= kernel.scale

        def explained(x: Array, first: int) -> Array:
            sums = direct_cross_product(kernel, self._ours, x, queries[first:], group.threads)
            return kernel.scale * sums

        return self._posterior(
            prior, lambda some: kernel.scale * self._cross(queries[some]), explained, self._tol
        )

    def effects_covariance(self, effects: GroupEffects) -> Array:
        """The posterior covariance of the standardised effects of the groups."""
        ours, root = self._ours, np.sqrt(self._kernel.scale)
        blocks = [*spans(0, len(ours), _BLOCK_ROWS)] or [slice(0, 0)]

        def cross(some: slice) -> Array:
            with self.group.together():
                return np.vstack([root * effects.at(ours[rows])[:, some] for rows in blocks])

        def explained(x: Array, first: int) -> Array:
            return np.asarray(root * sum(effects.at(ours[r])[:, first:].T @ x[r] for r in blocks))

        return self._posterior(np.eye(effects.rank), cross, explained, _EFFECTS_TOL, _EFFECTS_AIM)

    def _images_directly(self, queries: Array, weights: Array, groups: list[slice]) -> Array:
        """Our rows of K(training points, queries) w for each group, and below them our part of its
        prior variance."""
        kernel, threads = self._kernel, self.group.threads
        out = np.zeros((len(self._ours) + 1, len(groups)))
        with self.group.together():
            for at, rows in enumerate(groups):
                own, w = kernel.prepare(queries[rows]), weights[rows, None]
                share = Layout.even(len(own), self.group).mine
                both = np.vstack([self._ours, own[share]])
                image = direct_cross_product(kernel, own, w, both, threads)[:, 0]
                out[:-1, at] = image[: len(self._ours)]
                out[-1, at] = w[share, 0] @ image[len(self._ours) :]
        return kernel.scale * out

    def _images_together(
        self, queries: Array, weights: Array, groups: list[slice]
    ) -> tuple[Array, float]:
        """The same by one fast pass, and the error of an entry of K in it."""
        first, n = groups[0].start, self.layout.n
        matrix = stacked_matrix(self.group, self._model, queries[first : groups[-1].stop])
        training, asked = halves(matrix.layout, n)
        rows = first + np.arange(asked.mine.start, asked.mine.stop)
        vectors = np.zeros((matrix.layout.count, len(groups)))
        columns = np.searchsorted([each.stop for each in groups], rows, "right")
        vectors[training.count + np.arange(len(rows)), columns] = weights[rows]
        images, error = LinearSystem(matrix, 0.0, Settings(product=FAST)).bounded_product(
            vectors, _TIGHT_PRODUCT
        )
        ours = redistribute(self.group, images[: training.count], training, self.layout)
        return np.vstack([ours, np.einsum("ij,ij->j", vectors, images)]), error

    def _is_quicker_together(self, groups: list[slice]) -> bool:
        costs, sizes = self.system.matrix.costs, np.array([g.stop - g.start for g in groups])
        if costs.fast is None or self._settings.product == DIRECT:
            return False
        n, entry = self.layout.n, self._kernel.entry_flops(costs.dim or 1)
        one = costs.fast.product + costs.fast.column * len(groups)
        fast = costs.fast.set_up + _TIGHT_COST * one * (1 + sizes.sum() / n)
        return bool(
            self._settings.product == FAST or fast < 2 * entry * float(sizes @ (n + sizes + 0.0))
        )

    def _of_sums(self, both: Array, entry_error: float = 0.0) -> tuple[Array, Array, Array]:
        """The variances, their errors and the prior ones, from images whose weights add up to 1."""
        system, images, prior = self.system, both[:-1], self.group.sum(both[-1])
        largest = system.matrix.scale * self.group.max(system.matrix.diagonal.max(initial=0))
        size = np.maximum(prior, largest)
        found, variances, errors = self._conditioned(images, prior, EPS * size, self._tol)
        errors += _ROUNDING * size * (1 + system.dots(found.x, found.x))
        errors += entry_error * (1 + 2 * self.group.sum(np.abs(found.x).sum(axis=0)))
        # Without noise, a sum over training points is known exactly.
        floor = 0.0 if system.least_noise > 0 else LEAST_VARIANCE * size
        variances = np.maximum(variances, 0)
        return variances, np.where(prior > 0, np.maximum(errors - floor, 0), 0), prior

    def variances_of_sums(self, queries: Array, weights: Array, starts: Array) -> Array:
        """Of the weighted average of f over each group of consecutive queries. `starts` ends with
        their number."""
        groups = list(map(slice, starts[:-1].tolist(), starts[1:].tolist()))
        out = np.empty(len(groups))
        with self.group.progress("averages") as progress:
            for some in self._batches(len(groups)):
                given, is_done = (queries, weights, groups[some]), False
                if self._is_quicker_together(groups[some]):
                    variances, errors, prior = self._of_sums(*self._images_together(*given))
                    is_done = bool((errors <= _ACCURACY * variances).all())
                if not is_done:
                    variances, errors, prior = self._of_sums(self._images_directly(*given))
                self._require_accuracy("an average", variances, errors, prior)
                out[some] = variances
                progress.update(some.stop / len(groups))
        return out

    def trend_error(self, basis: Array, regressors: Array) -> TrendError:
        """From our rows of the regressors, which are the design times `basis`."""
        solved = self.solve(regressors) if basis.size else regressors
        scale = self._kernel.scale
        return TrendError.of(self.group, self.layout, basis, regressors, solved, scale)
