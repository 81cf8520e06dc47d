"""A joint model's posterior at new points, in the units of its responses. All is collective."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from srinv_mpi.base import Array, spans
from srinv_mpi.gp.joint.stacking import in_block
from srinv_mpi.gp.model import Model
from srinv_mpi.gp.predict.contract import Moments, PredictionOptions, Predictor
from srinv_mpi.gp.predict.predictor import ModelPredictor
from srinv_mpi.gp.predict.variances import SdMethod, sampled_rows
from srinv_mpi.parallel import Layout, ProcessGroup

_BLOCK_ROWS = 4096


@dataclass(frozen=True)
class _CellRegressors:
    """Those of the cells of these `responses` at each point in turn, a slice of cells at a time."""

    models: list[Model]
    responses: list[int]
    located: Array
    covariates: Array

    def __getitem__(self, cells: slice) -> Array:
        joint, count = self.models[0].joint, len(self.responses)
        assert joint is not None
        rows, widths = (
            slice(cells.start // count, -(-cells.stop // count)),
            [b.shape[1] for b in joint.bases],
        )
        located, covariates = self.located[rows], self.covariates[rows]
        blocks = [
            in_block(self.models[at].design(located, covariates) @ joint.bases[at], at, widths)
            for at in self.responses
        ]
        whole = np.stack(blocks, axis=1).reshape(count * len(located), sum(widths))
        return whole[cells.start % count :][: cells.stop - cells.start]


class ResponsePredictor(Predictor):
    """That of one response. The calls for `all` give a list, from one set of products or draws."""

    def __init__(self, models: list[Model], response: int, cells: ModelPredictor) -> None:
        self._models, self._response, self.cells = models, response, cells
        self.model = model = models[response]
        self.inputs, self.noise = model.inputs, model.noise
        assert models[0].joint is not None
        self._scales, self._all = models[0].joint.scales, [*range(len(models))]

    def _asked(
        self, group: ProcessGroup, x: Array, covariates: Array, responses: list[int]
    ) -> tuple[Array, Any, Array]:
        """The points and the regressors of their cells, and the trend of each response."""
        located, trends = self.located(group, x), np.empty((len(responses), len(x)))
        with group.together():
            for trend, model in zip(trends, (self._models[at] for at in responses), strict=True):
                for rows in spans(0, len(x), _BLOCK_ROWS):
                    design = model.design(located[rows], covariates[rows])
                    trend[rows] = model.mean + design @ model.coefficients
        points = np.column_stack(
            [np.repeat(located, len(responses), 0), np.tile(responses, len(x))]
        )
        return points, _CellRegressors(self._models, responses, located, covariates), trends

    def _moments(
        self, group: ProcessGroup, x: Array, covariates: Array, responses: list[int], *options: Any
    ) -> list[Moments]:
        points, regressors, trends = self._asked(group, x, covariates, responses)
        found, each = self.cells.moments(group, points, regressors, *options), []
        for at, (trend, scale) in enumerate(zip(trends, self._scales[responses], strict=True)):
            own = slice(at, None, len(responses))
            variances = None if found.variances is None else scale**2 * found.variances[own]
            each.append(replace(found, means=trend + scale * found.means[own], variances=variances))
        return each

    def moments(
        self,
        group: ProcessGroup,
        x: Array,
        covariates: Array,
        request: PredictionOptions,
        with_variance: bool,
    ) -> Moments:
        return self._moments(group, x, covariates, [self._response], request, with_variance)[0]

    def all_moments(
        self, group: ProcessGroup, x: Array, covariates: Array, *options: Any
    ) -> list[Moments]:
        return self._moments(group, x, covariates, self._all, *options)

    def _draws(
        self, group: ProcessGroup, x: Array, covariates: Array, responses: list[int], *options: Any
    ) -> list[tuple[Array, float]]:
        points, regressors, trends = self._asked(group, x, covariates, responses)
        draws, lacking = self.cells.draws(group, points, regressors, *options)
        return [
            (trend[:, None] + scale * draws[at :: len(responses)], scale**2 * lacking)
            for at, (trend, scale) in enumerate(zip(trends, self._scales[responses], strict=True))
        ]

    def draws(
        self, group: ProcessGroup, x: Array, covariates: Array, *options: Any
    ) -> tuple[Array, float]:
        return self._draws(group, x, covariates, [self._response], *options)[0]

    def all_draws(
        self, group: ProcessGroup, x: Array, covariates: Array, *options: Any
    ) -> list[tuple[Array, float]]:
        return self._draws(group, x, covariates, self._all, *options)

    def covariance(
        self, group: ProcessGroup, x: Array, covariates: Array, request: PredictionOptions
    ) -> tuple[Array, Array]:
        points, regressors, (trend,) = self._asked(group, x, covariates, [self._response])
        (means, rows), scale = (
            self.cells.covariance(group, points, regressors, request),
            self._scale,
        )
        return trend + scale * means, scale**2 * rows

    @property
    def _scale(self) -> float:
        return float(self._scales[self._response])

    def averages(
        self,
        group: ProcessGroup,
        x: Array,
        covariates: Array,
        request: PredictionOptions,
        codes: Array,
        weights: Array,
    ) -> tuple[Array, Array]:
        points, regressors, (trend,) = self._asked(group, x, covariates, [self._response])
        means, variances = self.cells.averages(group, points, regressors, request, codes, weights)
        ours = Layout.of_blocks(len(x), group).mine
        trends = group.sum(
            np.bincount(codes[ours], weights[ours] * trend, len(means)).astype(float)
        )
        return trends + self._scale * means, self._scale**2 * variances

    def terms(
        self, group: ProcessGroup, x: Array, covariates: Array, request: PredictionOptions
    ) -> Array:
        points, regressors, (trend,) = self._asked(group, x, covariates, [self._response])
        found = self._scale * self.cells.terms(group, points, regressors, request)
        return np.column_stack([trend, found[:, 1:]])

    def choose_sd(
        self, group: ProcessGroup, sample: Array, total: int, request: PredictionOptions
    ) -> SdMethod:
        """For all the responses."""
        count = len(self._all)
        cells = np.column_stack([np.repeat(sample, count, 0), np.tile(self._all, len(sample))])
        picked = sampled_rows(len(cells))
        return self.cells.choose_sd(group, cells[picked], count * total, request)

    def sd_gap(self, group: ProcessGroup, whole: Array, request: PredictionOptions) -> float:
        located = self.located(group, whole)
        cells = np.column_stack([located, np.full(len(whole), self._response)])
        return self.cells.sd_gap(group, cells, request)


def response_predictors(models: list[Model]) -> list[ResponsePredictor]:
    """They share their solvers."""
    assert models[0].joint is not None
    cells = ModelPredictor(models[0].joint.cells)
    return [ResponsePredictor(models, at, cells) for at in range(len(models))]
