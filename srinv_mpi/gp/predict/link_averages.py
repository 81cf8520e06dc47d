"""Averages of a rate or a probability over groups of points, for a link or a transform.

The mean of y is a bent function of f. Its part that is linear in f is averaged by exact solves. The
rest is uncorrelated with that, and draws tell how much of it the points have in common."""

import numpy as np

from srinv_mpi.base import Array, NotConverged, spans
from srinv_mpi.gp.predict.contract import PredictionOptions
from srinv_mpi.gp.predict.predictor import ModelPredictor
from srinv_mpi.parallel import Layout, ProcessGroup, gather_everywhere

_DRAWS = 128
_Z = np.arange(-8, 14, 0.2)  # the square of exp(f) has its weight far above f's mean
_WEIGHTS = np.exp(-(_Z**2) / 2) / np.exp(-(_Z**2) / 2).sum()


def response_averages(
    predictor: ModelPredictor,
    group: ProcessGroup,
    x: Array,
    covariates: Array,
    request: PredictionOptions,
    codes: Array,
    shares: Array,
) -> tuple[Array, Array]:
    """Collective: as `ModelPredictor.averages`, for the mean of a y of unit size or weight."""
    model, layout = predictor.model, Layout.of_blocks(len(x), group)

    def mean_at(f: Array, rows: slice) -> Array:
        """`f` has a row for each of these of our points."""
        if model.family:
            return model.family.mean(f, np.ones(1))
        return np.asarray(np.exp(f + noises[rows, None] / 2))

    located, noises = predictor.located(group, x), np.empty(len(x))
    with group.together():
        for rows in spans(0, len(x), 4096):
            noises[rows] = model.noise * model.noise_factors(located[rows], covariates[rows])
    found = predictor.moments(group, x, covariates, request, with_variance=True)
    assert found.variances is not None
    if found.shortfall:
        raise NotConverged(found.shortfall)
    sds, (means, slopes, rests) = np.sqrt(found.variances + 1e-12), np.empty((3, len(x)))
    for rows in spans(0, len(x), 4096):
        values = mean_at(found.means[rows, None] + sds[rows, None] * _Z, rows)
        means[rows], along = values @ _WEIGHTS, values @ (_WEIGHTS * _Z)
        slopes[rows] = np.maximum(along / sds[rows], 1e-150)
        rests[rows] = (values - means[rows, None] - along[:, None] * _Z) ** 2 @ _WEIGHTS

    def totals(ours: Array) -> Array:
        return group.sum(np.bincount(codes[layout.mine], ours, codes.max() + 1).astype(float))

    ours = shares[layout.mine]
    sizes, weights = totals(ours * slopes), gather_everywhere(group, ours * slopes, layout)
    linear = predictor.averages(group, x, covariates, request, codes, weights / sizes[codes])[1]
    together, apart = np.zeros((2, len(sizes)))
    for draw in predictor.draws(group, x, covariates, request, 0, _DRAWS)[0].T:
        rest = ours * (
            mean_at(draw[:, None], slice(None))[:, 0] - means - slopes * (draw - found.means)
        )
        together, apart = together + totals(rest) ** 2, apart + totals(rest**2)
    bent = totals(ours**2 * rests) * together / np.maximum(apart, 1e-300)
    return totals(ours * means), sizes**2 * linear + bent
