"""`Covariance`, which users hold: it checks their arrays, and answers in the same form."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from srinv_mpi.base.arrays import Array, positive, whole_number
from srinv_mpi.base.errors import InputError
from srinv_mpi.base.estimate import Estimate
from srinv_mpi.files.checkpoint import Checkpoint
from srinv_mpi.inverse.arguments import checked_noise, per_point, refuse_other_order
from srinv_mpi.inverse.engine import Engine
from srinv_mpi.inverse.factor import Factor
from srinv_mpi.inverse.inversion import inverse_blocks
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.inverse.spectrum import Spectrum
from srinv_mpi.matrices.opening import distribute
from srinv_mpi.parallel.backend import backend_name
from srinv_mpi.parallel.group import Group
from srinv_mpi.parallel.layout import gather_everywhere
from srinv_mpi.parallel.rows import Given

DEFAULT_TOL = 1e-8
PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class SolveInfo:
    """`residual` is ‖b - A x‖ / ‖b‖ for each column, recomputed; None for an approximate answer."""

    residual: Array | None
    iterations: int


class Covariance:
    """A = variance · K + noise, where `noise` is a variance, or one for each point.

    K is a `KernelMatrix`, the result of `open_matrix`, or a dense or sparse array. Every process
    makes the same calls. Arrays in and out are whole, unless passed as `RowBlocks`. Answers are for
    the true A, unless `approx` asks for those of its low-rank approximation. The factor is made
    when first needed, and then kept. docs/python.md lists the options.
    """

    def __init__(
        self,
        K: Any,
        noise: Any = 0.0,
        rank: int | str | None = None,
        rank_tol: float | None = None,
        sketch: str = "auto",
        tree: str = "butterfly",
        approx: bool = False,
        factor: Factor | PathLike | None = None,
        seed: int = 0,
        comm: Any = None,
        *,
        variance: float = 1.0,
        norm: str = "trace",
        neighbours: int | None = None,
        threads: int | None = None,
        memory: int | str | None = None,
        checkpoint: PathLike | None = None,
        checkpoint_every: float | None = None,
        progress: bool = False,
    ) -> None:
        group = Group(comm, threads=threads, memory=memory, progress=progress)
        with group.call():
            with group.together():
                settings = Settings(
                    sketch, rank, rank_tol, norm, tree, bool(approx), neighbours, seed
                )
                variance = positive(variance, "variance")
                saves = Checkpoint(group, checkpoint, checkpoint_every)
            group.require_same((settings, variance), "the options")
            backend_name(group)
            with group.costs.phase("read"):
                matrix = distribute(group, K, variance)
            refuse_other_order(matrix, noise, "noise")
            problem = Problem(matrix, checked_noise(group, matrix.layout, noise), saves)
            self._group = group
            self._problem = problem
            self._engine = Engine(problem, settings, factor)
            if factor is not None:
                self._engine.factoring  # noqa: B018  (a factor that does not fit is refused now)

    @property
    def n(self) -> int:
        return self._problem.n

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, self.n

    @property
    def info(self) -> dict[str, Any]:
        """How the answers so far were reached: method, sketch, rank, tree, seed,
        assumes_psd, passes."""
        return {**self._engine.describe(), "passes": self._group.costs.passes}

    @contextmanager
    def _task(self, *call: Any, **data: Array) -> Iterator[None]:
        """A public call. Its checkpoint is deleted when it ends."""
        with self._group.call():
            self._group.require_same(call, "the call and its options")
            self._problem.checkpoint.claim(lambda: {"call": call, **self._engine.identity(**data)})
            yield
            self._problem.checkpoint.finish()
            self._problem.checkpoint.next_call()

    def _given(self, values: Any, name: str) -> Given:
        with self._group.call():
            refuse_other_order(self._problem.matrix, values, name)
            return Given(self._group, values, name, self._problem.layout)

    def _means(self, mean: Any, columns: int) -> Array:
        refuse_other_order(self._problem.matrix, mean, "mean")
        means = per_point(self._group, self._problem.layout, mean, "mean")
        if means.shape[1] not in (1, columns):
            raise InputError(f"mean has {means.shape[1]} columns, but the data {columns}")
        return means

    def _minus_mean(self, given: Given, mean: Any) -> Array:
        return given.rows - self._means(mean, given.rows.shape[1])

    def _like_the_matrix(self, rows: Array) -> Array:
        if self._problem.matrix.given_in_blocks:
            return rows
        return gather_everywhere(self._group, rows, self._problem.layout)

    @property
    def factor(self) -> Factor:
        """Collective: the low-rank factor of variance · K."""
        with self._task("factor"):
            return self._engine.factor

    def solve(
        self, b: Any, tol: float = DEFAULT_TOL, return_info: bool = False, mean: Any = 0.0
    ) -> Any:
        """A⁻¹(b - mean), shaped like b (n, or n x m); with `return_info`, also a `SolveInfo`.

        Raises `NotConverged` unless every column's true relative residual is at most `tol`."""
        given = self._given(b, "b")
        rows = self._minus_mean(given, mean)
        with self._task("solve", positive(tol, "tol"), b=rows):
            solution = self._engine.solve(rows, tol)
            x = given.alike(solution.x)
        return (
            (x, SolveInfo(solution.relative_residuals, solution.iterations)) if return_info else x
        )

    def logdet(self, tol: float | None = None) -> Estimate:
        """log det A. With `tol`, work goes on until the error is at most that many nats."""
        with self._task("logdet", tol is None or positive(tol, "tol")):
            return self._engine.warn_if_coarse("logdet", self._engine.logdet(tol))

    def loglik(self, y: Any, mean: Any = 0.0, logdet_tol: float | None = None) -> Estimate:
        """log N(y; mean, A), summed over the columns of y."""
        rows = self._minus_mean(self._given(y, "y"), mean)
        with self._task("loglik", logdet_tol is None or positive(logdet_tol, "logdet_tol"), y=rows):
            return self._engine.warn_if_coarse("loglik", self._engine.loglik(rows, logdet_tol))

    def sample(
        self, count: int = 1, seed: int | None = None, mean: Any = 0.0, tol: float = DEFAULT_TOL
    ) -> Array:
        """Draws from N(mean, A), as the columns of an n x count array. Without `seed`,
        fresh ones."""
        count, tol = whole_number(count, "count"), positive(tol, "tol")
        with self._task("sample", count, seed is None or whole_number(seed, "seed", least=0), tol):
            means = self._means(mean, count)
            self._group.require_memory(16 * self.n * count, f"{count} draws", "draw fewer")
            seed = self._engine.fresh_seed() if seed is None else int(seed)
            return self._like_the_matrix(means + self._engine.draw(seed, range(count), tol))

    def inverse(self, tol: float = DEFAULT_TOL) -> Array:
        """A⁻¹, whole. The `invert` command streams one that is too large for memory."""
        with self._task("inverse", positive(tol, "tol")):
            self._group.require_memory(8 * self.n**2, "the whole inverse", "use `srinv invert`")
            whole = np.empty(self.shape)
            for rows, block in inverse_blocks(self._engine, tol):
                if self._group.is_root:
                    whole[rows] = block
            self._group.broadcast_into(whole)
        return whole[self._problem.layout.mine] if self._problem.matrix.given_in_blocks else whole

    def inverse_diagonal(self, probes: int | None = None, tol: float = DEFAULT_TOL) -> Any:
        """The diagonal of A⁻¹, which takes n solves. With `probes`, it takes that many, and returns
        an estimate and each entry's error."""
        with self._task("inverse_diagonal", probes, positive(tol, "tol")):
            columns = self._like_the_matrix(self._engine.inverse_diagonal(probes, tol))
        return columns[:, 0] if probes is None else (columns[:, 0], columns[:, 1])

    def spectrum(self) -> Spectrum:
        """The leading eigenvalues of variance · K, and the error of their subspace."""
        with self._task("spectrum"):
            return self._engine.spectrum()

    def preconditioner(self) -> Any:
        """An approximate inverse of A, as a SciPy `LinearOperator`. Applying it is collective."""
        from scipy.sparse.linalg import LinearOperator

        with self._task("preconditioner"):
            solver = self._engine.solver

        def apply(vectors: Array) -> Array:
            given = self._given(vectors, "the vector")
            with self._group.call():
                return given.alike(solver.precondition(given.rows) / self._problem.matrix.scale)

        return LinearOperator(self.shape, apply, apply, apply, np.float64, apply)
