"""Conjugate gradients on B = Sᵀ A S, for many columns at once: each step is one pass over K.

A right-hand side b starts from Sᵀb, and x tends to A⁻¹b. A probe z starts from z itself, and its
alphas and betas are the Lanczos recurrence of B, which gives zᵀ f(B) z and f(B) z.
"""

import math
import zlib
from collections.abc import Callable

import numpy as np

from srinv_mpi.base import EPS, Array, NotConverged, randomness
from srinv_mpi.base.stopping import Interrupted
from srinv_mpi.files.store.stage import Piece, Stage
from srinv_mpi.inverse.budget import MAX_STEPS
from srinv_mpi.inverse.precond.woodbury import Preconditioner
from srinv_mpi.inverse.problem import Problem, indefinite, singular

# How far each column is from its goal, as a ratio: 1 or less is done.
StoppingRule = Callable[["BatchedCG"], Array]
# What a checkpoint holds, under these names.
_VECTORS = ("x", "residual", "split_residual", "direction")
_SMALL = ("squares", "alphas", "betas", "steps")
_NEARLY_DONE = 2.0  # as a distance


def stopping_share(distance: float) -> float:
    """The weight that a result gives to a step which was this far from done.

    One more step moves a result, so it would jump where a change of A calls for that step. With
    weights that fall smoothly from 1 to 0 as the distance grows, it does not."""
    t = min(max(1 - math.log(max(distance, 1.0)) / math.log(_NEARLY_DONE), 0.0), 1.0)
    return t**3 * (10 - 15 * t + 6 * t * t)


class BatchedCG:
    """Collective, as are its methods. Right-hand sides come first, then probes.

    Its vectors are in `order`. `run` ends by putting `x` and `residual` in the
    given one."""

    def __init__(
        self,
        problem: Problem,
        preconditioner: Preconditioner,
        b: Array,
        probes: Array,
        accuracy: float | None = None,
        is_rough: bool = False,
    ) -> None:
        """`accuracy` is for results that are not recomputed: see `iteration_tolerance`."""
        self.tolerance = problem.products.iteration_tolerance(accuracy, is_rough)
        order, preconditioner = preconditioner.arranged()
        self._problem, self._preconditioner = problem, preconditioner
        self.order = order or problem.products.as_given
        given = [problem.noise[:, None], problem.diagonal[:, None], b, probes]
        if not self.order.is_as_given:
            ends = np.cumsum([1, 1, b.shape[1]])
            given = [each.copy() for each in np.hsplit(self.order.inward(np.hstack(given)), ends)]
        self._noise, self._diagonal, b, probes = given
        self.rhs, self.probes = slice(0, b.shape[1]), slice(b.shape[1], None)
        self.split_residual = np.hstack(
            [preconditioner.apply_inv_sqrt_t(b) if b.shape[1] else b, probes]
        )
        self.direction = self.split_residual.copy()
        self.x = np.zeros_like(self.direction)
        self.residual = np.hstack([b, np.zeros_like(probes)])  # b - A x, by recurrence
        self.squares = problem.dots(self.direction, self.direction)  # of the split residuals
        self.first_squares = self.squares.copy()
        width = self.x.shape[1]
        self.alphas, self.betas = np.empty((0, width)), np.empty((0, width))
        self.steps = np.zeros(width, np.int64)
        self.distances = np.full((1, width), np.inf)  # from done, after each number of steps
        self.history: list[Array] | None = None  # if a list, it gets each split residual

    def residual_lengths(self, is_scaled: bool) -> Array:
        """Of the right-hand sides during the run, by recurrence."""
        rows = self.residual[:, self.rhs]
        if is_scaled:
            rows = rows * self._problem.row_weights(self._diagonal)
        return np.asarray(np.sqrt(self._problem.dots(rows, rows)))

    def squares_after(self, steps: int) -> Array:
        """Not collective: those of the split residuals, as they were after this many steps."""
        betas = np.where(np.arange(steps)[:, None] < self.steps, self.betas[:steps], 1.0)
        return np.asarray(self.first_squares * betas.prod(axis=0))

    def blended_quadratics(self) -> list[float]:
        """Not collective. For each right-hand side, what blending in the steps that were nearly
        done adds to xᵀ(b + ρ) + ρᵀP⁻¹ρ, the estimate of bᵀA⁻¹b."""
        shifts = []
        for column, taken in enumerate(self.steps[self.rhs].tolist()):
            squares = np.cumprod([self.first_squares[column], *self.betas[:taken, column]])
            gained = np.cumsum((self.alphas[:taken, column] * squares[:-1])[::-1])[::-1]
            shift, earlier = 0.0, squares[:-1] - squares[-1] - gained
            for steps in np.flatnonzero(self.distances[:taken, column] < _NEARLY_DONE)[::-1]:
                shift += stopping_share(self.distances[steps, column]) * (earlier[steps] - shift)
            shifts.append(float(shift))
        return shifts

    def tridiagonal(self, column: int, steps: int | None = None) -> tuple[Array, Array]:
        """Lanczos's diagonal and off-diagonal, after all steps or the first few. The off-diagonal
        has one entry more than the matrix."""
        taken = min(self.steps[column], steps or MAX_STEPS)
        alphas, betas = (v[:taken, column] for v in (self.alphas, self.betas))
        diagonal = 1 / alphas
        diagonal[1:] += (betas / alphas)[:-1]
        return diagonal, -np.sqrt(betas) / alphas

    def _step(self, active: Array) -> None:
        problem, preconditioner = self._problem, self._preconditioner
        if self.history is not None:
            self.history.append(self.split_residual.copy())
        direction = self.direction[:, active]
        move = preconditioner.apply_inv_sqrt(direction)
        image = problem.products.product(move, self.tolerance, self.order)
        image += self._noise * move
        sums = [np.einsum("ij,ij->j", move, each) for each in (image, self._diagonal * move)]
        curvature, usual = problem.group.sum(sums)
        quotient = (curvature / usual).min()
        if not quotient > 16 * EPS:
            if not problem.matrix.is_psd and quotient < -64 * problem.n * EPS:
                raise indefinite("the iteration met a direction of negative variance")
            raise singular("the iteration met a direction of no variance")
        alphas = self.squares[active] / curvature
        split = self.split_residual[:, active] - alphas * preconditioner.apply_inv_sqrt_t(image)
        squares = problem.dots(split, split)
        betas = squares / self.squares[active]
        # Nothing has changed so far, so a step that is given up leaves a state that can be saved.
        self.x[:, active] += alphas * move
        self.residual[:, active] -= alphas * image
        self.split_residual[:, active] = split
        self.direction[:, active] = split + betas * direction
        self.squares[active] = squares
        if self.steps[active].max() == len(self.alphas):
            self.alphas, self.betas = (
                np.pad(v, ((0, 1), (0, 0))) for v in (self.alphas, self.betas)
            )
            self.distances = np.pad(self.distances, ((0, 1), (0, 0)), constant_values=np.inf)
        self.alphas[self.steps[active], active] = alphas
        self.betas[self.steps[active], active] = betas
        self.steps[active] += 1

    def _resume(self, label: str) -> tuple[Stage, Array]:
        """The stage, and the numbers that tie it to this preconditioner and these columns. They
        name it too, so that it is found in whatever order the work comes."""
        problem, mine = self._problem, self._problem.layout.mine
        mark = np.append(self.first_squares, self._preconditioner.logdet)
        if problem.checkpoint.is_active:
            weights = 1 + randomness.uniforms(0, "mark", self.order.rows)
            mark = np.append(mark, problem.group.sum(np.log(weights) @ self.direction))
        name = zlib.crc32(
            " ".join(f"{value:.3e}" for value in mark).encode(), problem.products.tightenings
        )
        stage = problem.checkpoint.stage(
            "iteration", f"{name:08x}", about=problem.matrix.fingerprint, size=self.x.shape[1]
        )
        if stage.state and self.history is None:  # a history is too large to save
            saved = stage.state["mark"]  # format 1 had no sums of the columns
            sizes = np.abs(np.concatenate([mark[: len(self.steps) + 1], self.first_squares**0.5]))
            if (np.abs(saved - mark[: len(saved)]) <= 1e-7 * sizes[: len(saved)]).all():
                for key in _SMALL:
                    setattr(self, key, stage.state[key])
                unknown = np.full((len(self.alphas) + 1, len(self.steps)), np.inf)
                self.distances = np.array(stage.state.get("distances", unknown))
                for key in _VECTORS:
                    rows = np.empty((problem.layout.count, len(self.steps)))
                    stage.fill(key, (mine.start, 0), rows)
                    setattr(self, key, self.order.inward(rows))
                problem.group.note(f"resuming the {label} after {self.steps.max()} passes")
        return stage, mark

    def _record(self, distance: Array) -> None:
        """A resumed run may have another goal, and its earlier distances then mean nothing."""
        places = self.steps, np.arange(len(self.steps))
        earlier = self.distances[places]
        self.distances[:, np.isfinite(earlier) & ~np.isclose(earlier, distance, 1e-3, 0)] = np.inf
        self.distances[places] = distance

    def run(self, rule: StoppingRule, label: str) -> None:
        problem, corner = self._problem, (self._problem.layout.mine.start, 0)
        stage, mark = self._resume(label)

        def save() -> None:
            if not problem.checkpoint.is_active:
                return
            pieces = [
                Piece(key, corner, self.order.outward(getattr(self, key))) for key in _VECTORS
            ]
            small = {key: getattr(self, key) for key in (*_SMALL, "distances")}
            stage.save({"mark": mark, **small}, pieces)

        with problem.group.costs.phase("iterate"), problem.group.progress(label) as progress:
            farthest, is_saved, distances = 1.0, True, list[float]()
            while True:
                distance = np.where(self.squares > 1e-40 * self.first_squares, rule(self), 0.0)
                self._record(distance)
                if not len(active := np.flatnonzero(distance > 1)):
                    break
                worst = float(np.log(min(distance.max(), 1e20)))
                farthest = max(farthest, worst)
                distances.append(min([worst, *distances[-1:]]))
                flops = problem.products.costs.pass_flops(len(active))
                flops += problem.workload.vector_flops(len(active))
                if problem.budget.charge(flops, distances) or self.steps.max() >= MAX_STEPS:
                    save()  # for a looser tolerance
                    left = np.sqrt(self.squares / np.maximum(self.first_squares, 1e-300)).max()
                    raise NotConverged(
                        f"after {self.steps.max()} passes the iteration had stalled, at a relative "
                        f"residual of {left:.2g}: use the dense method, raise the rank, add noise "
                        "(the matrix may be nearly singular), or loosen the tolerance"
                    )
                progress.update(1 - worst / farthest, f"{self.steps.max()} passes")
                try:
                    self._step(active)
                except Interrupted:
                    if not is_saved:
                        save()
                    raise
                if is_saved := stage.is_due():
                    save()
            if not is_saved:
                save()
            self.x, self.residual = self.order.outward(self.x), self.order.outward(self.residual)
