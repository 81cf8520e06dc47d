"""`Covariance`, which users hold: it checks their arrays, and answers in the same form."""

import copy
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from srinv_mpi.base import Array, Estimate, positive, whole_number
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.files.store.identity import Identity, run_identity
from srinv_mpi.inverse.arguments import Arguments, warn_if_tol_is_idle
from srinv_mpi.inverse.choice.method import DENSE, choose_method
from srinv_mpi.inverse.factor import Factor
from srinv_mpi.inverse.lowrank.build import build_factor, extended_factor
from srinv_mpi.inverse.lowrank.low_rank import LowRank, describe_low_rank
from srinv_mpi.inverse.lowrank.pivoted import extended_sketch
from srinv_mpi.inverse.lowrank.reuse import factor_identity, is_to_be_extended, reused_factor
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.settings import DEFAULT_TOL, Settings
from srinv_mpi.inverse.solvers import answers
from srinv_mpi.inverse.solvers.build import build_solver
from srinv_mpi.inverse.solvers.contract import Solver
from srinv_mpi.inverse.solvers.dense import describe_dense
from srinv_mpi.inverse.spectrum import Spectrum, dense_spectrum, sketched_spectrum
from srinv_mpi.matrices.matrix import Matrix
from srinv_mpi.matrices.opening import distribute
from srinv_mpi.parallel import Group, digest_rows
from srinv_mpi.parallel.backend import backend_name

PathLike = str | os.PathLike[str]
_LEAST_DIAGONAL_PROBES = 4


@dataclass(frozen=True)
class SolveInfo:
    """What a solve reached, the same on every process. Nothing here is collective.

    residual: ‖b - A x‖ / ‖b‖ for each column, recomputed; None for an approximate answer.
    iterations: the most that any column took.
    """

    residual: Array | None
    iterations: int


class Covariance:
    """A = variance · K + noise. Making one is collective, as is every method.

    Answers are for the true A, with their errors. Arrays in and out are whole, unless passed as
    `RowBlocks`. Work is done when first needed, and kept for later calls. A pickle holds the
    arguments, and none of the work.

    K: a `Matrix`, such as a `KernelMatrix` or the result of `open_matrix`; or a dense or sparse
        array, which must stay unchanged while this is in use.
    noise: a variance, or one for each point.
    rank: the columns of the factor, or "pilot" for the paper's rule.
    rank_tol, norm: in place of a rank, the least with ‖K - K̂‖ ≤ rank_tol ‖K‖.
    sketch, tree: how the factor is made and reduced. `CHOICES` lists the values.
    approx: answer for K̂ + noise, with no further pass over K.
    factor: a `Factor` of the same K, or its path. It is tested against K, then reused.
    seed: of the sketch and the probes.
    comm: an mpi4py communicator; by default the world under a launcher.
    variance: multiplies K.
    neighbours: of each point, in the preconditioner; by default where they pay.
    product: "direct", "fast" (linear in n, for a kernel in up to 3 dimensions) or the cheaper.
    threads, memory: for each process; by default its share of the node.
    checkpoint, checkpoint_every: a folder for restart state, and the seconds between saves.
    progress: report long work on stderr.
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
        product: str = "auto",
        threads: int | None = None,
        memory: int | str | None = None,
        checkpoint: PathLike | None = None,
        checkpoint_every: float | None = None,
        progress: bool = False,
    ) -> None:
        given = {name: value for name, value in locals().items() if name != "self"}
        self._group = group = Group.of(comm, threads=threads, memory=memory, progress=progress)
        with group.call():
            with group.together():
                self._settings, variance = Settings.of(given), positive(variance, "variance")
                saves = Checkpoint.of(group, checkpoint, checkpoint_every)
            group.require_same((self._settings, variance), "the options")
            backend_name(group)
            matrix = distribute(group, K).scaled(variance)
            self._arguments = Arguments(K, matrix)
            self._problem = problem = Problem(matrix, self._arguments.noise(noise), saves, product)
            self._reused = (
                None if factor is None else reused_factor(problem, self._settings, factor)
            )
        self._given: dict[str, Any] = given
        with suppress(TypeError):  # an HDF5 dataset, say, which cannot be pickled either
            given["K"] = K._snapshot() if isinstance(K, Matrix) else K
            given["noise"] = copy.deepcopy(noise)
        self._factor: LowRank | None = None
        self._solver: Solver | None = None
        self._public_factor: Factor | None = None
        self._calls = 0
        self._seed_of_draws: int | None = None
        if self._is_dense and tree != Settings.tree:
            group.warn("the tree has no effect on a matrix this small, unless a sketch is named")

    def __getstate__(self) -> dict[str, Any]:
        return {"_given": self._given}

    def __getattr__(self, name: str) -> Any:
        """Unpickling is not collective, so a copy is set up at its first use."""
        if name.startswith("__") or vars(self).keys() != {"_given"}:
            raise AttributeError(f"'Covariance' object has no attribute {name!r}")
        vars(self).update(vars(Covariance(**self._given)))
        return getattr(self, name)

    @property
    def n(self) -> int:
        """The number of rows. Not collective."""
        return self._problem.n

    @property
    def shape(self) -> tuple[int, int]:
        """(n, n). Not collective."""
        return self.n, self.n

    @property
    def info(self) -> dict[str, Any]:
        """How the answers so far were reached, under the keys of the command's JSON. After
        `sample`, `seed` is that of the draws. Not collective."""
        settings, reused = self._settings, self._reused
        if made := self._solver or self._factor:
            how = made.describe()
        elif reused and is_to_be_extended(reused.rank, settings):
            rank = min(settings.rank, self.n) if isinstance(settings.rank, int) else None
            how = describe_low_rank(self._problem, settings, extended_sketch(reused.sketch), rank)
        elif reused:
            how = reused.describe()
        else:
            describe = describe_dense if self._is_dense else describe_low_rank
            how = describe(self._problem, settings)
        seed = how["seed"] if self._seed_of_draws is None else self._seed_of_draws
        return how | {"seed": seed, "passes": self._group.costs.passes}

    @property
    def _is_dense(self) -> bool:
        method = choose_method(self._problem.workload, self._settings)
        return method.solver == DENSE and self._reused is None

    def _identity(self, task: str, options: dict[str, Any], rows: dict[str, Array]) -> Identity:
        problem, reused = self._problem, self._reused
        rows = {"noise": problem.noise[:, None], **rows}
        inputs = {"matrix": problem.matrix.fingerprint(), "variance": problem.matrix.scale}
        inputs |= {name: digest_rows(self._group, problem.layout, v) for name, v in rows.items()}
        inputs |= {"factor": True, "reused factor": factor_identity(reused)} if reused else {}
        return run_identity(task, self._settings, **options, **inputs)

    @contextmanager
    def _task(self, task: str, options: dict[str, Any], **rows: Array) -> Iterator[None]:
        """A public call. A script that is run again repeats its earlier calls, so each has a
        checkpoint folder of its own. One that fails leaves its folder to the next try."""
        earlier = self._calls
        subfolder = f"call{earlier + 1}" if earlier else ""
        self._calls += 1  # now, since an iterator may never be run to its end
        try:
            with self._group.call():
                self._group.require_same((task, options), "the call and its options")
                for name in ("tol", "logdet_tol"):
                    if options.get(name) is not None:
                        positive(options[name], name)
                with self._problem.checkpoint.run(
                    lambda: self._identity(task, options, rows), subfolder
                ):
                    self._seed_of_draws = None
                    yield
        except BaseException as error:
            if not isinstance(error, GeneratorExit):
                self._calls = earlier
            raise

    def _low_rank(self) -> LowRank:
        problem, settings, reused = self._problem, self._settings, self._reused
        if self._solver and self._solver.factor:
            self._factor = self._solver.factor
        elif self._factor is None and reused and is_to_be_extended(reused.rank, settings):
            self._factor = extended_factor(problem, settings, reused)
        self._factor = self._factor or reused or build_factor(problem, settings)
        return self._factor

    def _ready(
        self, tol: float | None = None, logdet_tol: float | None = None, for_logdet: bool = False
    ) -> Solver:
        warn_if_tol_is_idle(self._group, self._settings, tol)
        if self._solver is None:
            factor = self._low_rank() if self._reused else self._factor
            settings = factor.settings if factor else self._settings
            self._solver = build_solver(self._problem, settings, factor, logdet_tol, for_logdet)
        return self._solver

    def _exported_factor(self) -> Factor:
        factor = self._low_rank()
        if self._public_factor is None or self._public_factor.rank != factor.rank:
            self._public_factor = Factor._of(factor)
        return self._public_factor

    @property
    def factor(self) -> Factor:
        """The low-rank `Factor` of variance · K."""
        with self._task("factor", {}):
            return self._exported_factor()

    def solve(
        self, b: Any, tol: float = DEFAULT_TOL, return_info: bool = False, mean: Any = 0.0
    ) -> Any:
        """A⁻¹(b - mean), shaped like b.

        b: n long, or n x m.
        tol: `NotConverged` is raised unless each column's true relative residual is at most this.
        return_info: also return a `SolveInfo`.
        mean: a number, or one for each row.
        """
        given, rows = self._arguments.centred(b, "b", mean)
        with self._task("solve", {"tol": positive(tol, "tol")}, b=rows):
            found, self._solver = answers.solve(self._ready(tol), rows, tol)
            x = given.alike(found.x)
        return (x, SolveInfo(found.relative_residuals, found.iterations)) if return_info else x

    def logdet(self, tol: float | None = None) -> Estimate:
        """log det A.

        tol: work goes on until the error is at most this many nats.
        """
        with self._task("logdet", {"tol": tol}):
            found, self._solver = answers.logdet(self._ready(None, tol, for_logdet=True), tol)
            return answers.warn_if_coarse(self._solver, "logdet", found)

    def loglik(
        self, y: Any, mean: Any = 0.0, logdet_tol: float | None = None, tol: float | None = None
    ) -> Estimate:
        """log N(y; mean, A), summed over the columns of y.

        y, mean: as b and mean in `solve`.
        logdet_tol: work goes on until the error of log det A is at most this many nats.
        tol: solve for y to this residual; by default only as far as the likelihood needs.
        """
        _, rows = self._arguments.centred(y, "y", mean)
        with self._task("loglik", {"logdet_tol": logdet_tol, "tol": tol}, y=rows):
            solver, solution = self._ready(tol, logdet_tol, for_logdet=True), None
            if tol is not None:
                solution, solver = answers.solve(solver, rows, tol, with_logdet=True)
            found, self._solver = answers.loglik(solver, rows, logdet_tol, solution)
            return answers.warn_if_coarse(self._solver, "loglik", found)

    def sample(
        self,
        count: int = 1,
        seed: int | None = None,
        mean: Any = 0.0,
        tol: float = DEFAULT_TOL,
        *,
        in_blocks: bool | None = None,
    ) -> Array:
        """Draws from N(mean, A), as the columns of an n x `count` array.

        seed: by default a fresh one, which `info` then gives.
        mean: a number, or one for each row.
        tol: the relative accuracy of each draw.
        in_blocks: give only this process's rows; by default if K was in `RowBlocks`.
        """
        group, count = self._group, whole_number(count, "count")
        seed = None if seed is None else whole_number(seed, "seed", least=0)
        means = self._arguments.means(mean, count)
        options = {"count": count, "seed of the draws": seed, "tol": positive(tol, "tol")}
        with self._task("sample", options, **{"mean of the draws": means}):
            needed = self._arguments.result_bytes(count, in_blocks)
            group.require_memory(needed, f"{count} draws", "draw fewer")
            if seed is None:
                remember = self._problem.checkpoint.remember
                seed = remember(lambda: group.broadcast(secrets.randbits(48)), "seed")
            draws, self._seed_of_draws = answers.draw(self._ready(tol), seed, count, tol), seed
            return self._arguments.result(means + draws, in_blocks)

    def inverse_blocks(self, tol: float = DEFAULT_TOL) -> Iterator[tuple[slice, Array]]:
        """A⁻¹, a slice of its rows at a time. Every process iterates, and process 0 gets the rows.

        tol: as in `solve`.
        """
        with self._task("inverse", {"tol": positive(tol, "tol")}):
            yield from answers.inverse_blocks(self._ready(tol), tol)

    def inverse(self, tol: float = DEFAULT_TOL) -> Array:
        """A⁻¹: whole, or this process's rows if K was in `RowBlocks`.

        tol: as in `solve`.
        """
        self._group.require_memory(8 * self.n**2, "the whole inverse", "use inverse_blocks")
        whole = np.empty(self.shape)
        for rows, block in self.inverse_blocks(tol):
            if self._group.is_root:
                whole[rows] = block
        self._group.broadcast_into(whole)
        return whole[self._problem.layout.mine] if self._arguments.is_in_blocks else whole

    def inverse_diagonal(
        self, probes: int | None = None, tol: float = DEFAULT_TOL, *, in_blocks: bool | None = None
    ) -> Any:
        """The diagonal of A⁻¹, which takes n solves.

        probes: take only this many, and return an estimate and each entry's error.
        tol: as in `solve`.
        in_blocks: as in `sample`.
        """
        if probes is not None:
            probes = whole_number(probes, "probes", least=_LEAST_DIAGONAL_PROBES)
        with self._task("inverse_diagonal", {"probes": probes, "tol": positive(tol, "tol")}):
            rows = answers.inverse_diagonal(self._ready(tol), probes, tol)
            columns = self._arguments.result(rows, in_blocks)
        return columns[:, 0] if probes is None else (columns[:, 0], columns[:, 1])

    def spectrum(self) -> Spectrum:
        """The leading eigenvalues of variance · K, and the error of their subspace."""
        with self._task("spectrum", {}):
            if self._is_dense:
                return dense_spectrum(self._problem)
            return sketched_spectrum(self._low_rank(), self._exported_factor())

    def preconditioner(self) -> Any:
        """An approximate inverse of A, as a SciPy `LinearOperator`. Applying it is collective."""
        from scipy.sparse.linalg import LinearOperator

        with self._task("preconditioner", {}):
            solver = self._ready()

        def apply(vectors: Array) -> Array:
            given, rows = self._arguments.centred(vectors, "the vector", 0.0)
            with self._group.call():
                return given.alike(solver.precondition(rows) / self._problem.matrix.scale)

        return LinearOperator(self.shape, apply, apply, apply, np.float64, apply)
