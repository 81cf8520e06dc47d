"""From observations to the sampler's `Mixture`: the grid, the posterior, and what predicts."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError, NotConverged
from srinv_mpi.base.choices import PILOT
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.files.store.identity import Identity
from srinv_mpi.gp.fit.fitting import fit
from srinv_mpi.gp.fit.specification import Specification
from srinv_mpi.gp.mcmc import subsample
from srinv_mpi.gp.mcmc.approximate import ApproximateSampler
from srinv_mpi.gp.mcmc.grid_posterior import GridPosterior
from srinv_mpi.gp.mcmc.prior import Prior
from srinv_mpi.gp.mcmc.quadrature import PredictionRules
from srinv_mpi.gp.mcmc.rows import DataRows
from srinv_mpi.gp.mcmc.sampling import Sampling
from srinv_mpi.gp.mcmc.subsample import Subsample
from srinv_mpi.gp.mcmc.true_posterior import TruePosterior
from srinv_mpi.gp.model import Inputs, Model
from srinv_mpi.gp.posterior import KernelNode, Mixture
from srinv_mpi.gp.training import Observations, Training
from srinv_mpi.inverse.choice.method import settings_for_sampler
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.kernels.grid import PAPER_GRIDS, KernelGrid
from srinv_mpi.kernels.matern import SquaredExponential
from srinv_mpi.parallel import ProcessGroup, share_whole

_BYTES_OF_A_DRAW = 320  # as a list of floats, and in the arrays of its summary
_GRID_VALUES, _VALUES_ON_PEAK = 100, 5  # of a grid from the data, at the least
_END = 0.02  # of a range from the data, in the logarithm: half the posterior there is piled up
# A residual of so many sds of the noise moves no mean by more of its own sd. A fixed tolerance
# would be beyond rounding where the variance is huge.
_RESIDUAL_IN_SDS, _RESIDUALS = 0.01, (1e-8, 1e-6)
_WIDENING = 4.0  # all the rows may favour a lengthscale this much shorter than a subsample does


def sample(
    group: ProcessGroup,
    given: Observations,
    inputs: Inputs,
    wanted: Sampling,
    settings: Settings,
    checkpoint: Checkpoint,
    has_default_grid: bool,
) -> Mixture:
    """Collective. The posterior is the true matrix's, unless a rank or FITC is asked for."""
    if inputs.lonlat:
        wanted.grid.base.check_on_sphere()
        if wanted.standardize:
            raise InputError("longitude and latitude are not standardised: distances are in km")
    needed, what = _BYTES_OF_A_DRAW * wanted.iterations, f"{wanted.iterations:,} iterations"
    group.require_memory(needed, f"a chain of {what}", "ask for fewer", spreads=False)

    def identifier(wanted: Sampling, settings: Settings, **more: Any) -> Callable[[], Identity]:
        return given.identifier(group, "mcmc", inputs, wanted, settings, **wanted.of_grid, **more)

    is_true = settings.rank is None and not wanted.fitc
    identify = identifier(wanted, settings, posterior="true" if is_true else None)
    earlier = _with_earlier_defaults(wanted, settings, has_default_grid)
    if (is_true or earlier != (wanted, settings)) and checkpoint.holds(identifier(*earlier)):
        if is_true or earlier[0] != wanted:
            group.warn(
                "this checkpoint was begun with the defaults of an earlier version, and is "
                "finished with them: the paper's approximation, and unless one was given its grid"
            )
        (wanted, settings), identify, is_true = earlier, identifier(*earlier), False
    if not is_true:
        settings = settings_for_sampler(settings, wanted.fitc)
    with checkpoint.run(identify):
        sampler = Sampler(group, given, inputs, wanted, settings, checkpoint)
        return sampler.true() if is_true else sampler.approximate()


def _with_earlier_defaults(
    wanted: Sampling, settings: Settings, has_default_grid: bool
) -> tuple[Sampling, Settings]:
    """The same run as a checkpoint of format 1 or 2 knew it, when the paper's rank and grid went
    without saying."""
    if has_default_grid:
        wanted = replace(
            wanted, grid=KernelGrid.parse(PAPER_GRIDS[wanted.grid.name], wanted.grid.base)
        )
    return wanted, replace(settings, rank=None) if settings.rank == PILOT else settings


def _across(whole: KernelGrid, found: GridPosterior) -> KernelGrid:
    """The part of the range that holds the posterior, in steps that show the shape of its peak."""
    (low, high), step = found.extent(), math.log(whole.high / whole.low) / max(whole.count - 1, 1)
    peak = step * np.count_nonzero(found.shares > found.shares.max() / 2)
    count = math.ceil(_VALUES_ON_PEAK * math.log(high / low) / peak) if peak else 1
    return whole.between(low, high, max(count, _GRID_VALUES))


class Sampler:
    """Collective throughout."""

    def __init__(
        self,
        group: ProcessGroup,
        given: Observations,
        inputs: Inputs,
        wanted: Sampling,
        settings: Settings,
        checkpoint: Checkpoint,
    ) -> None:
        self._group, self._given, self._inputs, self._wanted = group, given, inputs, wanted
        self._settings, self._checkpoint = settings, checkpoint
        self._training = training = Training(group, given, "constant", 0.0, inputs.lonlat)
        if training.is_explained:
            raise InputError("y is constant, so there is nothing to sample")
        self._prior = Prior(training.n, wanted.grid.held_variance, wanted.noise)
        self._spreads = training.spreads if wanted.standardize else None
        y = training.y_scale * training.values[:, 0]
        self._data = DataRows(group, training.layout, training.points, y, self._spreads)

    @cached_property
    def _sample(self) -> Subsample:
        return Subsample.of(self._data)

    def _whole_range(self) -> KernelGrid:
        """The user's grid, or one over all that the data can tell, far finer than any posterior."""
        grid, step = self._wanted.grid, 0.3 / math.sqrt(max(self._training.n, 1000))
        if not grid.is_from_data:
            return grid
        rows = self._sample
        return self._group.decide(lambda: grid.for_points(rows.spacing(), rows.extent, step))

    def true(self) -> Mixture:
        group, wanted, prior, rows = self._group, self._wanted, self._prior, self._sample
        whole = grid = self._whole_range()
        search = TruePosterior(self._data, whole, prior, self._settings, self._checkpoint)
        found, method = search.run(rows)
        if whole.is_from_data:
            grid = group.decide(lambda: _across(whole, found))
            found = found.on(grid.values)
        count = wanted.iterations - (wanted.burn_in or 0)
        draws = group.decide(lambda: found.draws(prior, self._settings.seed, count))
        self._judge_grid(whole, grid, draws)
        least, most = np.exp(prior.log_ratio_range)
        if least < most and np.median(draws[:, 2] / draws[:, 1]) < 2 * least:
            group.warn(
                f"the noise is {least:.1g} times the variance, the least that rounding allows: the "
                "data may have less, and the posterior holds for that bound"
            )
        rules = PredictionRules(found, prior, partial(grid.kernel_at, spreads=self._spreads))
        with group.costs.phase("core"):
            is_small = self._training.n <= subsample.ROWS
            nodes, error = group.decide(
                lambda: (rules.finest(), 0.0) if is_small else rules.cheapest(rows)
            )
        mode = group.broadcast(float(found.values[found.shares.argmax()]))
        mixture = self._mixture(grid, draws, method | {"prediction_error": error}, [], "")
        models = None if is_small else self._models(nodes, mixture.points)
        return replace(
            mixture, kernel=grid.kernel_at(mode, self._spreads), nodes=nodes, models=models
        )

    def _models(self, nodes: list[KernelNode], points: Array) -> list[Model]:
        """One for each set of parameters, solved with the true matrix. They share their points."""
        models: list[Model] = []
        length = self._training.y_scale * math.sqrt(self._training.n)
        for node in nodes:
            for variance, ratio in zip(node.variances.tolist(), node.ratios.tolist(), strict=True):
                kernel, noise = node.kernel.with_values({"variance": variance}), ratio * variance
                tol = np.clip(_RESIDUAL_IN_SDS * math.sqrt(noise) / length, *_RESIDUALS)
                held = Specification(kernel, noise, tol=float(tol))
                with self._checkpoint.scope(f"model{len(models)}"):
                    data = self._group, self._given, self._inputs
                    model = fit(*data, held, self._settings, self._checkpoint, is_scored=False)
                models.append(replace(model, points=points))
        return models

    def approximate(self) -> Mixture:
        grid = self._whole_range()
        if grid.is_from_data:
            low, high = self._checkpoint.remember(partial(self._likely_range, grid), "range")
            # Each value that the chain visits is factored, so the step is about a posterior's sd.
            count = math.ceil(math.log(high / low) * math.sqrt(self._training.n) / 4)
            grid = grid.between(low, high, max(count, _GRID_VALUES))
        wanted, settings = replace(self._wanted, grid=grid), self._settings
        components, draws, method = ApproximateSampler(
            self._training, wanted, settings, self._checkpoint
        ).run()
        self._judge_grid(grid, grid, draws)
        return self._mixture(grid, draws, method, components, settings.sketch)

    def _likely_range(self, whole: KernelGrid) -> list[float]:
        """Without the lengthscales that are far too short, at which any rank is costly and poor."""
        rows = self._sample

        def ends() -> list[float]:
            low, high = rows.posterior(whole, self._spreads, self._prior, 0.5).extent(5.0)
            if isinstance(whole.base, SquaredExponential):
                return [whole.low, min(whole.high, high * _WIDENING**2)]
            return [
                whole.low if whole.name == "nu" else max(whole.low, low / _WIDENING),
                whole.high,
            ]

        return self._group.decide(ends)

    def _judge_grid(self, whole: KernelGrid, grid: KernelGrid, draws: Array) -> None:
        """Refuses a posterior that our own range cuts off, and warns of what a given grid hides.
        `whole` is the range that was searched."""
        values, name = draws[:, 0], grid.name
        if whole.count == 1:
            return
        logs = np.log([whole.low, whole.high])
        reach = _END * (logs[1] - logs[0]) if whole.is_from_data else 1e-12
        shares = np.mean(np.abs(np.log(values)[:, None] - logs) <= reach, axis=0)
        end = f"{name} = {(whole.low, whole.high)[int(shares.argmax())]:.6g}"
        if whole.is_from_data and shares.max() > 0.5:
            cure = "take the kernel se, or " * bool(name == "nu" and shares[1] > 0.5)
            raise NotConverged(
                f"the posterior piles up at {end}, the end of the range that was chosen from the "
                f"data: {cure}give a grid that goes further, as in --grid {name}=LO:HI:COUNT"
            )
        if whole.is_from_data:
            return
        cure = f"--grid {name} chooses one from the data"
        if shares.max() > (0.5 if grid.count > 2 else 0.95):
            self._group.warn(
                f"the posterior piles up at {end}, the end of the grid, so the data may favour "
                f"values beyond it: {cure}"
            )
        elif np.mean(values == np.median(values)) > 0.95:
            self._group.warn(
                f"the grid is too coarse to show how sure {name} = {np.median(values):.6g} is, so "
                f"its sd is that of one step, and the other parameters' are for that value: {cure}"
            )

    def _mixture(
        self, grid: KernelGrid, draws: Array, method: dict[str, Any], components: Any, sketch: str
    ) -> Mixture:
        training, wanted = self._training, self._wanted
        points, y = (
            share_whole(self._group, each, training.layout)
            for each in (training.points, self._given.y[:, 0].copy())
        )
        method = method | {"seed": self._settings.seed, "fitc": wanted.fitc}
        method |= {"approximate": bool(components), "grid": grid.describe()}
        data = self._inputs, points, float(training.coefficients[0])
        return Mixture(*data, sketch, components, grid.name, draws, method, y)
