"""Learning how the noise varies, and how heavy its tails are, before the true likelihood is used.

Each round fits a Gaussian model on the cheap objectives, and predicts each row from its neighbours.
The residuals give the noise at each row for the next round, in which outliers also count less."""

import math
from dataclasses import dataclass

import numpy as np

from srinv_mpi.base import Array, randomness
from srinv_mpi.base.choices import LIKELIHOOD, VARYING
from srinv_mpi.base.progress import show_stage
from srinv_mpi.families.student import StudentT
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.gp.fit.noise_regression import MOST_KNOTS, Residuals, fit_noise_function
from srinv_mpi.gp.fit.search import InitialSearch
from srinv_mpi.gp.fit.specification import Specification
from srinv_mpi.gp.noise_function import NoiseFunction
from srinv_mpi.gp.noise_model import NoiseModel, noise_floor
from srinv_mpi.gp.training import Training
from srinv_mpi.inverse.problem import singular
from srinv_mpi.kernels.columns import trend_columns
from srinv_mpi.parallel import Layout, gather_to_root

_MOST_ROWS, _FIRST_DF = 50_000, 5.0
_LEAST_ROUNDS, _MOST_ROUNDS, _SETTLED = 2, 5, 0.15  # the change in the logarithm of the noise


@dataclass(frozen=True)
class LearnedNoise:
    """In the units of `Training`. At each of our rows, the noise is about `level` times its share
    times `factors`. For Student's t that is the squared scale."""

    function: NoiseFunction | None
    factors: Array
    level: float
    df: float | None
    position: Array  # of the kernel's axes


def _regressed(
    training: Training, wanted: Specification, table: Array, dim: int, seed: int, rows: Array
) -> tuple[NoiseFunction | None, float, float | None]:
    """From a sample of our `rows`, for which `table` has the arrays of `Residuals`, then `dim`
    coordinates, and the regressors. It gives the function, the level and the df."""
    group, family = training.group, wanted.distribution
    most = min(_MOST_ROWS, group.memory // (100 * (MOST_KNOTS + table.shape[1])))
    keys = randomness.uniforms(seed, "noise", rows)
    table = np.column_stack([keys, table])[keys * group.tally(len(rows)) < most]
    table = gather_to_root(group, table, Layout.of_blocks(len(table), group))

    def regress() -> tuple[NoiseFunction | None, float, float | None]:
        columns, coordinates, regressors = np.hsplit(table[table[:, 0].argsort(), 1:], [3, 3 + dim])
        is_free, function = bool(family and family.parameter is None), None
        (errors, known, shares), df = columns.T, family.parameter or _FIRST_DF if family else None
        residuals = Residuals(errors, known, shares, df)
        if wanted.noise_model != VARYING:
            residuals, level = residuals.with_best_level(0.0, is_free)
            return None, math.exp(level), residuals.df
        level = residuals.with_best_level(0.0, False)[1]
        function = fit_noise_function(residuals, coordinates, regressors, level)
        logs = np.log(function.at(coordinates, regressors))
        residuals, level = residuals.with_best_level(logs, is_free)
        return function, math.exp(level), residuals.df

    return group.decide(regress)


def learn_noise(
    training: Training, wanted: Specification, regressors: Array, seed: int, checkpoint: Checkpoint
) -> LearnedNoise:
    """Collective. `regressors` are our rows of the covariates'."""
    group, given, floor = training.group, training.noise, noise_floor(training.n)
    with group.together():
        coordinates = trend_columns(wanted.kernel, training.points)
    ones = np.ones(training.layout.count)
    learned, trust = LearnedNoise(None, ones, 1.0, None, np.empty(0)), ones.copy()
    for turn in range(_MOST_ROUNDS):
        shares = given.slopes() * learned.factors / trust
        working = training.with_noise(NoiseModel(given.known / trust, shares))
        space = wanted.space(working, None, floor)
        search = InitialSearch(working, space, LIKELIHOOD, seed, checkpoint)
        search.require_room()
        with checkpoint.scope(f"round{turn}"), group.costs.phase("search"):
            starts = [np.append(learned.position, learned.level * working.usual_share)][
                : bool(turn)
            ]
            # Outliers may have hidden the best maximum from the first round.
            position = search.rough_maxima(starts)[0] if turn < 2 else starts[0]
            position = search.fine_maximum(position).position if turn else position
            show_stage("learning the noise")
            is_drawn, errors, variances = search.left_out_rows(position)
            if not group.tally(len(errors)):
                raise singular("some points are determined by their neighbours")
            noise = group.decide(lambda: space.at(position).noise) / training.y_scale**2  # noqa: B023
            known = np.maximum(variances - working.noise[is_drawn].variances(noise), 0)
            known += given.known[is_drawn]
            inputs = given.slopes()[is_drawn], coordinates[is_drawn], regressors[is_drawn]
            table, rows = np.column_stack([errors, known, *inputs]), training.layout.my_rows
            function, level, df = _regressed(
                training, wanted, table, coordinates.shape[1], seed, rows[is_drawn]
            )
            with group.together():
                factors = function.at(coordinates, regressors) if function else ones
        change = np.log(level * factors / learned.level / learned.factors)
        learned = LearnedNoise(function, factors, level, df, position[:-1])
        if turn + 1 >= _LEAST_ROUNDS and group.sum(change @ change) < _SETTLED**2 * training.n:
            break
        if df is not None:
            squares = known + level * (given.slopes() * factors)[is_drawn]
            trust[is_drawn] = squares * StudentT(df).row_weights(errors, squares)
    return learned
