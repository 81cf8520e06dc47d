"""Conjugate gradients on B = Sᵀ A S, for many columns at once: each step is one pass over K.

A right-hand side b starts from Sᵀb, and x tends to A⁻¹b. A probe z starts from z itself, and its
step lengths are the Lanczos recurrence of B, which gives zᵀ f(B) z and f(B) z.
"""

from collections.abc import Callable

import numpy as np

from srinv_mpi.base.arrays import EPS, Array
from srinv_mpi.base.errors import NotConverged
from srinv_mpi.files.checkpoint import Piece
from srinv_mpi.inverse.preconditioner import Preconditioner
from srinv_mpi.inverse.problem import Problem, indefinite, singular

MAX_STEPS = 3000
# How far each column is from its goal, as a ratio: 1 or less is done.
Judge = Callable[["Iteration"], Array]
_VECTORS = ("x", "residual", "_split_residual", "_direction")
_SMALL = ("squares", "lengths", "ratios", "steps")


class Iteration:
    """Collective, as are its methods. Right-hand sides come first, then probes."""

    def __init__(
        self, problem: Problem, preconditioner: Preconditioner, b: Array, probes: Array
    ) -> None:
        self._problem, self._preconditioner = problem, preconditioner
        self.rhs, self.probes = slice(0, b.shape[1]), slice(b.shape[1], None)
        self._split_residual = np.hstack(
            [preconditioner.half_transpose(b) if b.shape[1] else b, probes]
        )
        self._direction = self._split_residual.copy()
        self.x = np.zeros_like(self._direction)
        self.residual = np.hstack([b, np.zeros_like(probes)])  # b - A x, by recurrence
        self.squares = problem.dots(self._direction, self._direction)  # of the split residuals
        self.first_squares = self.squares.copy()
        width = self.x.shape[1]
        self.lengths, self.ratios = np.empty((0, width)), np.empty((0, width))
        self.steps = np.zeros(width, np.int64)
        self.history: list[Array] | None = None  # if a list, it gets each split residual

    def tridiagonal(self, column: int) -> tuple[Array, Array]:
        """Lanczos's diagonal and off-diagonal; the latter has one entry more than the matrix."""
        lengths, ratios = (v[: self.steps[column], column] for v in (self.lengths, self.ratios))
        diagonal = 1 / lengths
        diagonal[1:] += (ratios / lengths)[:-1]
        return diagonal, -np.sqrt(ratios) / lengths

    def _step(self, active: Array) -> None:
        problem, preconditioner = self._problem, self._preconditioner
        if self.history is not None:
            self.history.append(self._split_residual.copy())
        direction = self._direction[:, active]
        move = preconditioner.half(direction)
        image = problem.apply(move)
        curvature = problem.dots(move, image)
        quotient = (curvature / problem.dots(move, problem.diagonal[:, None] * move)).min()
        if not quotient > 16 * EPS:
            if problem.matrix.assumes_psd and quotient < -64 * problem.n * EPS:
                raise indefinite("the iteration met a direction of negative variance")
            raise singular("the iteration met a direction of no variance")
        lengths = self.squares[active] / curvature
        self.x[:, active] += lengths * move
        self.residual[:, active] -= lengths * image
        split = self._split_residual[:, active] - lengths * preconditioner.half_transpose(image)
        squares = problem.dots(split, split)
        ratios = squares / self.squares[active]
        self._split_residual[:, active] = split
        self._direction[:, active] = split + ratios * direction
        self.squares[active] = squares
        if self.steps[active].max() == len(self.lengths):
            self.lengths, self.ratios = (
                np.pad(v, ((0, 1), (0, 0))) for v in (self.lengths, self.ratios)
            )
        self.lengths[self.steps[active], active] = lengths
        self.ratios[self.steps[active], active] = ratios
        self.steps[active] += 1

    def run(self, judge: Judge, label: str) -> None:
        """Step until `judge` is content."""
        problem, corner = self._problem, (self._problem.layout.mine.start, 0)
        stage = problem.checkpoint.stage("iteration", about=(label, self.x.shape[1]))
        # Saved state belongs to one preconditioner, and a history is too large to save.
        mark = np.append(self.first_squares, self._preconditioner.logdet)
        if stage.state and self.history is None and np.allclose(stage.state["mark"], mark, 1e-7, 0):
            for name in _SMALL:
                setattr(self, name, stage.state[name])
            for name in _VECTORS:
                stage.fill(name, corner, getattr(self, name))
            problem.group.note(f"resuming the {label} after {self.steps.max()} passes")

        def save() -> None:
            pieces = [Piece(name, corner, getattr(self, name)) for name in _VECTORS]
            stage.save({"mark": mark, **{name: getattr(self, name) for name in _SMALL}}, pieces)

        with problem.group.costs.phase("iterate"), problem.group.progress(label) as progress:
            farthest, is_saved = 1.0, True
            while True:
                distance = np.where(self.squares > 1e-40 * self.first_squares, judge(self), 0.0)
                if not (distance > 1).any():
                    break
                if self.steps.max() >= MAX_STEPS:
                    left = np.sqrt(self.squares / np.maximum(self.first_squares, 1e-300)).max()
                    raise NotConverged(
                        f"after {MAX_STEPS} passes the iteration had only reached a relative "
                        f"residual of {left:.2g}: raise the rank, add noise (the matrix may be "
                        "nearly singular), or loosen the tolerance"
                    )
                worst = float(np.log(min(distance.max(), 1e20)))
                farthest = max(farthest, worst)
                progress.update(1 - worst / farthest, f"{self.steps.max()} passes")
                self._step(np.flatnonzero(distance > 1))
                if is_saved := stage.is_due():
                    save()
            if not is_saved:
                save()
