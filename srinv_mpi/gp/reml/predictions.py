"""Each component's effect on each row of the matrices, given the data, with its standard error.

With G the prior covariance of the effects, and P = A⁻¹ less the trend's projection, the prediction
is G P y. Its errors have the covariance G - G P G. Everything here is collective."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from srinv_mpi.base import Array, randomness, spans
from srinv_mpi.base.progress import show_stage
from srinv_mpi.gp.fit.likelihood import Solved
from srinv_mpi.matrices.contract import RowMatrix
from srinv_mpi.matrices.coupled import Cells, Spreading
from srinv_mpi.matrices.labels import LabelRows
from srinv_mpi.parallel import gather_everywhere

SE_TOL = 0.05  # the relative error that probes may leave in a standard error, at 95% of the rows
_BATCH, _EXACT_BATCH, _EXACT_UP_TO = 32, 512, 1024  # columns, columns and rows
_EXACT_TOL, _PROBE_TOL = 1e-7, 1e-4


@dataclass(frozen=True)
class Effect:
    """`term` is K on all the rows, and `coupling` its covariance between the traits."""

    term: RowMatrix
    coupling: Array


class Predictions:
    """In the units of `Training`. Results are whole, with an axis for the effects, one for the rows
    and one for the traits. `owners` has the row of each of the cells' sites."""

    def __init__(self, effects: list[Effect], solved: Solved, cells: Cells, owners: Array) -> None:
        self._effects, self._solved, self._cells, self._group = effects, solved, cells, cells.group
        self._layout, (sites, traits) = effects[0].term.layout, cells.whole
        self._whole = Spreading(owners[sites], self._layout.n, np.eye(cells.count)[traits])
        self._our_rows = owners[sites[cells.layout.mine]]

    def _to_rows(self, on_cells: Array) -> Array:
        """Our rows of the sums over their cells, by trait."""
        sums = self._whole.to_sites(gather_everywhere(self._group, on_cells, self._cells.layout))
        return sums[self._layout.mine].reshape(-1, self._cells.count, on_cells.shape[1])

    def _to_cells(self, effect: Effect, trait: int, images: Array) -> Array:
        """The covariances with our cells, from our rows of K times some vectors of one trait."""
        whole = gather_everywhere(self._group, images, self._layout)
        return np.asarray(
            effect.coupling[self._cells.responses, trait, None] * whole[self._our_rows]
        )

    def _projected(self, vectors: Array, tol: float) -> Array:
        """P V"""
        solved = self._solved
        along = solved.inverse_gram @ self._group.sum(solved.solved_design.T @ vectors)
        found = solved.system.unrefined_solve(vectors, tol).x - solved.solved_design @ along
        return np.asarray(found / solved.multiple)

    @staticmethod
    def _times(effect: Effect, vectors: Array) -> Array:
        return effect.term.scale * effect.term.product(np.ascontiguousarray(vectors))

    def means(self) -> Array:
        weights = self._to_rows(self._solved.solution.x[:, :1] / self._solved.multiple)[:, :, 0]
        ours = [self._times(each, weights @ each.coupling) for each in self._effects]
        return np.array([gather_everywhere(self._group, each, self._layout) for each in ours])

    def _exact_variances(self, trait: int) -> Array:
        """Of each effect and last of their sum, by a solve for each row and effect."""
        group, layout, effects = self._group, self._layout, self._effects
        priors = np.transpose(
            [e.coupling[trait, trait] * e.term.scale * e.term.diagonal for e in effects]
        )
        found = gather_everywhere(group, np.column_stack([priors, priors.sum(axis=1)]), layout).T
        for some in spans(0, layout.n, _EXACT_BATCH):
            rows = np.arange(some.start, some.stop)
            columns = (e.term.scale * e.term.columns(rows)(layout.mine).T for e in effects)
            crossed = [
                self._to_cells(e, trait, each) for e, each in zip(effects, columns, strict=True)
            ]
            solved = [self._projected(each, _EXACT_TOL) for each in crossed]
            pairs = zip([*crossed, sum(crossed)], [*solved, sum(solved)], strict=True)
            found[:, some] -= group.sum([np.einsum("ij,ij->j", *each) for each in pairs])
        return np.maximum(found, 0)

    def _errors_times(self, effects: list[Effect], trait: int, probes: Array) -> Array:
        """Our rows of the covariance of the errors of these effects' sum, times the probes."""
        images = [self._times(each, probes) for each in effects]
        crossed = sum(self._to_cells(e, trait, own) for e, own in zip(effects, images, strict=True))
        weights = self._to_rows(self._projected(np.asarray(crossed), _PROBE_TOL))
        found = np.zeros_like(probes)
        for each, own in zip(effects, images, strict=True):
            found += each.coupling[trait, trait] * own - self._times(
                each, each.coupling[trait] @ weights
            )
        return found

    def _probed_variances(
        self, effects: list[Effect], trait: int, seed: int
    ) -> tuple[Array, float] | None:
        """With the relative error of their roots, at 95% of the rows. One row speaks for all that
        share its label. None if that would take more probes than there are rows."""
        layout, term = self._layout, effects[0].term
        is_shared = isinstance(term, LabelRows) and not effects[1:]
        speakers = term.firsts[term.levels] if is_shared else np.arange(layout.n)  # type: ignore[attr-defined]
        is_probed, sums = (
            (speakers[layout.mine] == layout.my_rows)[:, None],
            np.zeros((layout.count, 2)),
        )
        for count in itertools.count(_BATCH, _BATCH):
            columns = range(count - _BATCH, count)
            probes = is_probed * randomness.sign_columns(seed, "errors", layout.mine, columns)
            samples = probes * self._errors_times(effects, trait, probes)
            sums += np.column_stack([samples.sum(axis=1), (samples**2).sum(axis=1)])
            means, squares = gather_everywhere(self._group, sums / count, layout)[speakers].T
            spreads = np.sqrt(np.maximum(squares - means**2, 0) / (count - 1))
            relative = spreads / np.maximum(means, spreads + 1e-300) / 2
            if (error := 2 * math.sqrt(np.mean(relative**2))) <= SE_TOL:
                break
            if not count * (error / SE_TOL) ** 2 < layout.n:
                return None
            show_stage(f"standard errors of the predictions, within {error:.0%}")
        return np.where(means >= 0, means, np.nan), error

    def _variances(self, trait: int, seed: int) -> tuple[Array, float]:
        effects, found = self._effects, []
        if self._solved.system.is_exact or self._layout.n <= _EXACT_UP_TO:
            return self._exact_variances(trait), 0.0
        for own in [[each] for each in effects] + [effects] * bool(effects[1:]):
            if not (probed := self._probed_variances(own, trait, seed)):
                return self._exact_variances(trait), 0.0
            found.append(probed)
        variances, errors = zip(*found, strict=True)
        return np.array([*variances[: len(effects)], variances[-1]]), max(errors)

    def standard_errors(self, seed: int) -> tuple[Array, float]:
        """Of each effect and last of their sum, and their relative error, which is 0 where they are
        exact."""
        found = [self._variances(trait, seed) for trait in range(self._cells.count)]
        variances, errors = zip(*found, strict=True)
        return np.sqrt(np.stack(variances, axis=2)), max(errors)
