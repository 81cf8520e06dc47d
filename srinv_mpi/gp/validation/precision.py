"""Errors of left-out sets from the precision of the data. Arrays are whole, in the user's units.

With Q = A⁻¹ less the trend's projection, the errors of a set S are Q_SS⁻¹ (Q y)_S, and their
covariance is Q_SS⁻¹. That is what estimating the coefficients without S would give."""

from dataclasses import dataclass, field

import numpy as np

from srinv_mpi.base import Array, spans
from srinv_mpi.gp.model import Model
from srinv_mpi.gp.predict.exact import ExactPosterior
from srinv_mpi.gp.validation.sets import Sets
from srinv_mpi.parallel import gather_everywhere

# Of a combination of the regressors: the share outside a set below which it lies wholly within.
NOTHING_LEFT = 1e-10
_TOL, _HELD_ENTRIES = 1e-8, 2**22


@dataclass(frozen=True)
class LeftOut:
    """For each row: y less its prediction, and the variance of that prediction of the function.
    They are NaN where the trend cannot be estimated without the row's set, and 0 until found."""

    errors: Array
    variances: Array
    facts: dict[str, object] = field(default_factory=dict)  # for the report


@dataclass(frozen=True)
class Precision:
    """Q is A⁻¹ - Z Zᵀ for Z = `projection`, and `weights` is Q y. The columns of `regressors` are
    orthonormal. `trend` is the fitted one."""

    model: Model
    posterior: ExactPosterior
    trend: Array
    regressors: Array
    projection: Array
    weights: Array

    @classmethod
    def of(cls, model: Model, posterior: ExactPosterior) -> "Precision":
        """Collective. It solves where the model did not keep accurate solutions."""
        group, layout, kept = posterior.group, posterior.layout, model.trend_error
        with group.together():
            design, scale = model.training_design, model.evaluator().scale
        basis = model.trend.orthogonal_basis(group, design[layout.mine])[0]
        regressors, weights = design @ basis, model.weights
        if weights is None or not kept or kept.weights is None or kept.regressors is not None:
            kept = posterior.trend_error(basis, regressors[layout.mine])
            solved = posterior.solve(np.array(model.residuals[layout.mine, None]))[:, 0]
            weights = scale * gather_everywhere(group, solved, layout)
        projection = np.divide(np.asarray(kept.weights), scale)
        weights = weights / scale - projection @ ((design @ kept.root).T @ weights / scale)
        trend = model.mean + design @ model.coefficients
        return cls(model, posterior, trend, regressors / layout.n**0.5, projection, weights)

    def record(self, out: LeftOut, rows: Array, blocks: Array) -> None:
        """Local. `rows` has a row for each of some sets of one size, and `blocks` their A⁻¹."""
        own = self.projection[rows]
        blocks, is_lost = blocks - own @ own.swapaxes(1, 2), np.zeros(rows.shape, bool)
        for at in np.flatnonzero(np.sum(self.regressors[rows] ** 2, axis=(1, 2)) > 0.999):
            modes, sizes, _ = np.linalg.svd(self.regressors[rows[at]], full_matrices=False)
            null = modes[:, sizes**2 > 1 - NOTHING_LEFT]
            is_lost[at] = np.sum(null**2, axis=1) > NOTHING_LEFT
            blocks[at] += null @ null.T / self.model.evaluator().scale
        covariances = np.linalg.inv(blocks)
        errors = (covariances @ self.weights[rows][..., None])[..., 0]
        variances = np.diagonal(covariances, 0, 1, 2) - self.model.total_noise(rows)
        out.errors[rows] = np.where(is_lost, np.nan, errors)
        out.variances[rows] = np.where(is_lost, np.nan, np.maximum(variances, 0))

    def _blocks(self, rows: Array, sizes: Array) -> Array:
        """Collective: the entries of A⁻¹ within each of some sets, end to end."""
        system, layout = self.posterior.system, self.posterior.layout
        ends, entries = np.cumsum(sizes), np.zeros(int(sizes @ sizes))
        of_column = np.repeat(np.arange(len(sizes)), sizes)
        starts, (is_ours, _) = np.cumsum(sizes[of_column]) - sizes[of_column], layout.owned(rows)
        for some in spans(0, len(rows), system.batch_columns):
            solved = self.posterior.solve(1.0 * (layout.my_rows[:, None] == rows[some]), _TOL)
            for column, at in enumerate(range(some.start, some.stop)):
                own = slice(ends[of_column[at]] - sizes[of_column[at]], ends[of_column[at]])
                places = np.flatnonzero(is_ours[own])
                entries[starts[at] + places] = solved[rows[own][places] - layout.mine.start, column]
        return system.group.sum(entries)

    def by_solves(self, out: LeftOut, sets: Sets, chosen: Array) -> None:
        """Collective: exactly, with a solve for each row. Each set is recorded on one process."""
        system, group, sizes = self.posterior.system, self.posterior.group, sets.sizes[chosen]
        if len(chosen) == system.n:
            diagonal = system.inverse_diagonal(None, _TOL)
            with group.together():
                self.record(out, system.layout.my_rows[:, None], diagonal[:, :, None])
            return
        group.require_spare(
            32.0 * sizes.max() ** 2, f"a set of {sizes.max()} rows", "take smaller", False
        )
        self.posterior.expect(int(sizes.sum()), _TOL)
        batches = np.flatnonzero(np.diff(np.cumsum(sizes**2) // _HELD_ENTRIES)) + 1
        with group.progress("validate") as progress:
            for some in np.split(np.arange(len(chosen)), batches):
                rows, own = sets.rows(chosen[some]), sizes[some]
                blocks = np.split(self._blocks(rows, own), np.cumsum(own**2)[:-1])
                pairs = [*zip(np.split(rows, np.cumsum(own)[:-1]), blocks, strict=True)]
                with group.together():
                    for members, block in pairs[group.index :: group.size]:
                        self.record(out, members[None], block.reshape(1, len(members), -1))
                progress.update((some[-1] + 1) / len(chosen))
