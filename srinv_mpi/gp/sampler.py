"""The paper's sampler: a grid prior on the kernel, each value with its own projection and rank.

Values are factored only when the chain proposes them, and each at most once."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields
from functools import cache, partial

import numpy as np

from srinv_mpi.base import randomness
from srinv_mpi.base.arrays import Array, positive, whole_number
from srinv_mpi.base.errors import InputError
from srinv_mpi.files.checkpoint import Checkpoint
from srinv_mpi.gp.chain import Chain
from srinv_mpi.gp.grid import Grid
from srinv_mpi.gp.grid_factor import GridFactor, Prior, reduce_factor, reduce_fitc
from srinv_mpi.gp.model import Inputs
from srinv_mpi.gp.posterior import Component, Mixture, omega_check
from srinv_mpi.gp.training import Observations, Training
from srinv_mpi.inverse import memory, nystrom
from srinv_mpi.inverse.effort import factor_flops
from srinv_mpi.inverse.growth import Growth
from srinv_mpi.inverse.pilot import farthest_points, pilot_rank
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.matrices.kernel_matrix import KernelRows
from srinv_mpi.parallel.group import Group
from srinv_mpi.sketch.families import make_projection

_CHEAP_FLOPS = 2e10  # for one factor
_ITERATIONS_BETWEEN_MEETINGS, _DRAWS_KEPT = 1000, 64


@dataclass(frozen=True)
class Sampling:
    grid: Grid
    noise: float | None = None
    iterations: int = 10_000
    burn_in: int | None = None  # by default a fifth
    fitc: bool = False
    standardize: bool = False

    def __post_init__(self) -> None:
        iterations = whole_number(self.iterations, "iterations", least=10)
        if self.burn_in is None:
            object.__setattr__(self, "burn_in", iterations // 5)
        if whole_number(self.burn_in, "the burn-in", least=0) > iterations - 4:
            raise InputError(
                f"a burn-in of {self.burn_in} leaves too few of {iterations} iterations"
            )
        if self.noise is not None:
            positive(self.noise, "the noise of a low-rank model")


def _best_index(score: Callable[[int], float], count: int) -> int:
    """The peak of a score with one peak, by golden sections."""
    low, best, high = -1, count // 2, count
    while high - low > 2:
        longer = high - best if high - best > best - low else low - best
        trial = best + int(math.copysign(max(1, round(0.382 * abs(longer))), longer))
        if score(trial) > score(best):
            best, trial = trial, best
        low, high = (trial, high) if trial < best else (low, trial)
    return best


class Sampler:
    """Collective throughout. The chain and the factors are on the root."""

    def __init__(
        self,
        group: Group,
        given: Observations,
        inputs: Inputs,
        wanted: Sampling,
        settings: Settings,
        checkpoint: Checkpoint,
    ) -> None:
        if settings.sketch == "pivoted" or (
            wanted.fitc and settings.sketch not in ("auto", "uniform")
        ):
            raise InputError("mcmc takes a projection, not pivots; and fitc takes uniform knots")
        if inputs.lonlat and (wanted.standardize or wanted.grid.base.has_several_lengthscales):
            raise InputError("longitude and latitude take one lengthscale, in km")
        self._group, self._inputs, self._wanted = group, inputs, wanted
        self._settings, self._checkpoint = settings, checkpoint
        self._sketch = (
            "uniform" if wanted.fitc else "dct" if settings.sketch == "auto" else settings.sketch
        )
        checkpoint.claim(lambda: {**given.identity(group), **asdict(wanted), **asdict(settings)})
        self._training = training = Training(group, given, "constant", 0.0, inputs.lonlat)
        if training.is_explained:
            raise InputError("y is constant, so there is nothing to sample")
        self._units = (
            np.where(training.spreads > 0, training.spreads, 1.0) if wanted.standardize else None
        )
        self._y = training.y_scale * training.values[given.layout.mine, 0]
        self._prior = Prior(training.n, wanted.grid.base.variance, wanted.noise)
        self._count = len(wanted.grid.values)
        self._chain = Chain(self._prior, self._count, settings.seed)
        self._factored: set[int] = set()
        self._pilot_rows: Array | None = None
        self._rank = cache(self._choose_rank)

    def _problem(self, index: int) -> Problem:
        training, kernel = self._training, self._wanted.grid.kernel(index, self._units)
        matrix = KernelRows(
            self._group, training.points[training.layout.mine], training.layout, kernel
        )
        return Problem(matrix, 0.0, self._checkpoint)

    def _choose_rank(self, index: int) -> int:
        if isinstance(self._settings.rank, int):
            return min(self._settings.rank, self._training.n)
        matrix = self._problem(index).matrix
        assert isinstance(matrix, KernelRows)
        with self._group.costs.phase("core"):
            if self._pilot_rows is None:  # the grid scales all distances alike
                self._pilot_rows = farthest_points(matrix)
            return pilot_rank(matrix, self._pilot_rows)

    def _seed(self, index: int) -> int:
        return int(
            randomness.words(self._settings.seed, "grid", np.array([index]))[0] >> np.uint64(16)
        )

    def _compute(self, index: int) -> GridFactor | None:
        group, tree, problem, rank = (
            self._group,
            self._settings.tree,
            self._problem(index),
            self._rank(index),
        )
        memory.require_room(problem, rank)
        if factor_flops(problem, self._sketch, rank) > _CHEAP_FLOPS:
            group.note(
                f"factoring {self._wanted.grid.name} = "
                f"{self._wanted.grid.values[index]:.4g} at rank {rank}"
            )
        omega = make_projection(self._sketch, problem.n, rank, self._seed(index))
        with self._checkpoint.scope(f"value{index}"):
            columns, core = nystrom.nystrom_columns(problem, omega, tree)
        with group.costs.phase("core"):
            if self._wanted.fitc:
                return reduce_fitc(problem, columns, core, self._y, self._prior, tree)
            triangle = nystrom.qr_triangle(group, columns, tree)
            return reduce_factor(problem, columns, core, triangle, self._y, self._prior)

    def _factor(self, index: int) -> None:
        if index in self._factored:
            return
        stage = self._checkpoint.stage(f"grid{index}of")
        factor = GridFactor(**stage.state) if stage.state else self._compute(index)
        if not stage.state:
            stage.save(
                {field.name: getattr(factor, field.name) for field in fields(GridFactor)}
                if factor
                else {}
            )
            self._checkpoint.discard(f"value{index}")
        self._factored.add(index)
        if self._group.is_root and factor:
            self._chain.factors[index] = factor

    def _evidence(self, index: int) -> float:
        self._factor(index)
        return self._group.decide(lambda: self._chain.evidence(index))

    def _scouted_evidence(self, index: int) -> float:
        """From a pivoted factor of the same rank, which reads none of the n² entries."""
        problem, rank = self._problem(index), self._rank(index)
        memory.require_room(problem, rank)
        problem.checkpoint = Checkpoint(self._group)
        growth = Growth(problem, self._settings.seed, rank, None)
        growth.extend(lambda: rank)
        triangle = nystrom.pivoted_triangle(self._group, growth.columns, self._settings.tree)
        factor = reduce_factor(
            problem, growth.columns, np.eye(growth.rank), triangle, self._y, self._prior
        )
        scout = Chain(self._prior, 1, 0, {0: factor} if factor else {})
        return self._group.decide(lambda: scout.evidence(0))

    def _start_and_reach(self) -> tuple[int, int]:
        """Begin at the mode, since a walk there would factor every value on the way, and propose
        steps about as long as the posterior is wide."""
        problem, rank = self._problem(self._count // 2), self._rank(self._count // 2)
        ours, pivoted = (
            factor_flops(problem, sketch, rank) for sketch in (self._sketch, "pivoted")
        )
        if self._wanted.fitc or ours > max(2 * pivoted, _CHEAP_FLOPS):
            score = cache(
                lambda index: self._checkpoint.remember(
                    f"scout{index}of", partial(self._scouted_evidence, index)
                )
            )
        else:
            score = cache(self._evidence)
        start, reach = _best_index(score, self._count), 1
        while any(
            0 <= i < self._count and score(i) > score(start) - 2
            for i in (start - reach, start + reach)
        ):
            reach *= 2
        return start, min(reach, max(1, self._count - 1))

    def run(self) -> Mixture:
        group, chain, total = self._group, self._chain, self._wanted.iterations
        start, reach = self._start_and_reach()
        self._factor(start)
        stage = self._checkpoint.stage("chain")
        chain.draws = stage.state["draws"].tolist() if stage.state else []
        for index in stage.state["factored"] if stage.state else ():
            self._factor(index)
        done = len(chain.draws)
        with group.progress("chain") as progress:
            while done < total:
                until = min(total, done + _ITERATIONS_BETWEEN_MEETINGS)
                with group.costs.phase("iterate"):
                    needed = group.decide(partial(chain.advance, start, reach, until))
                if needed is None:
                    done = until
                    progress.update(done / total)
                else:
                    self._factor(needed)
                if stage.is_due():
                    stage.save({"draws": np.array(chain.draws), "factored": sorted(self._factored)})
        components, draws = group.decide(self._summarise)
        method = {
            "method": "lowrank",
            "sketch": self._sketch,
            "tree": self._settings.tree,
            "seed": self._settings.seed,
        }
        method |= {
            "rank": max(len(part.eigenvalues) for part in components),
            "factored": len(self._factored),
            "fitc": self._wanted.fitc,
        }
        training = self._training
        mean = float(training.coefficients[0])
        return Mixture(
            self._inputs,
            training.points,
            mean,
            self._sketch,
            components,
            self._wanted.grid.name,
            draws,
            method,
        )

    def _summarise(self) -> tuple[list[Component], Array]:
        draws, grid = np.array(self._chain.draws)[self._wanted.burn_in :], self._wanted.grid
        indices, ratios, variances = draws[:, 0].astype(int), np.exp(draws[:, 1]), draws[:, 2]
        components = []
        for index in np.unique(indices).tolist():
            factor, visits = self._chain.factors[index], np.flatnonzero(indices == index)
            kept, seed = visits[:: -(-len(visits) // _DRAWS_KEPT)], self._seed(index)
            omega = make_projection(self._sketch, self._training.n, len(factor.eigenvalues), seed)
            basis = factor.eigenvalues, factor.projections, factor.transform
            used, mode, left = ratios[kept], math.exp(factor.mode), factor.gap / self._training.n
            if self._wanted.fitc:  # its basis is the mode's, and every point's noise scales alike
                used = mode * (used + left) / (mode + left)
            kernel, share = grid.kernel(index, self._units), len(visits) / len(draws)
            components.append(
                Component(share, kernel, seed, *basis, variances[kept], used, omega_check(omega))
            )
        self._warn(indices)
        return components, np.stack([grid.values[indices], variances, variances * ratios], axis=1)

    def _warn(self, indices: Array) -> None:
        chain, grid, n = self._chain, self._wanted.grid, self._training.n
        best = int(np.bincount(indices).argmax())
        if self._count > 1 and (indices == best).all():
            self._group.warn(
                f"the chain never left {grid.name} = {grid.values[best]:.6g}: the "
                "posterior is narrower "
                "than the grid's spacing, or the low-rank error hides its shape"
            )
        factor = chain.factors[best]
        error = n * math.log1p(factor.gap / n / math.exp(factor.mode)) / 2
        steps = [
            abs(chain.evidence(i) - chain.evidence(best))
            for i in (best - 1, best + 1)
            if i in chain.factors
        ]
        if steps and error > max(min(steps), 0.01):
            self._group.warn(
                f"the low-rank error of the log-likelihood (up to {error:.3g} from "
                "logdet alone) exceeds "
                "its difference between neighbouring grid values "
                f"({min(steps):.3g}): the posterior "
                "is that of the approximation; raise the rank"
            )
