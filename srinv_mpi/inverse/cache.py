"""What a `Covariance` keeps from call to call: its factor, its solver and its checkpoints."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError, NotConverged, positive
from srinv_mpi.base.choices import AUTO, DCT, DENSE, FACTORISATIONS, PIVOTED
from srinv_mpi.files.store.identity import Identity, run_identity
from srinv_mpi.inverse.borrowed import BorrowedArrays
from srinv_mpi.inverse.choice import memory
from srinv_mpi.inverse.choice.method import choose_method
from srinv_mpi.inverse.choice.solver import settled_choice
from srinv_mpi.inverse.costs.factor import LEAST_RANK
from srinv_mpi.inverse.eigenvectors import block_width, leading_eigenpairs
from srinv_mpi.inverse.factor import Factor
from srinv_mpi.inverse.lowrank.build import extended_factor, factor_of_rank, raised
from srinv_mpi.inverse.lowrank.low_rank import LowRank, describe_low_rank
from srinv_mpi.inverse.lowrank.pivoted import extended_sketch
from srinv_mpi.inverse.pseudo import Pseudoinverse
from srinv_mpi.inverse.reuse import factor_identity, is_to_be_extended, reused_factor
from srinv_mpi.inverse.solvers.direct import describe_direct
from srinv_mpi.inverse.spectrum import Spectrum
from srinv_mpi.inverse.system import LinearSystem
from srinv_mpi.parallel import digest_rows
from srinv_mpi.sketch.families import make_projection
from srinv_mpi.sketch.sketch_pass import sketch_pass


@dataclass
class _Counts:
    """Of a `Covariance` and all that descend from it by `with_values`."""

    calls: int = 0
    descendants_passes: int = 0


class SolverCache:
    """The `LinearSystem` of a `Covariance`, with what only public calls need: checkpoints, the
    check of borrowed arrays, and factors to reuse or to give out.

    Collective to make, as is all but `describe`. `factor` is one to reuse, or its path. `draws`
    are those that K was estimated from."""

    def __init__(
        self,
        system: LinearSystem,
        factor: Any = None,
        parent: "SolverCache | None" = None,
        draws: int | None = None,
    ) -> None:
        self._draws: int | None = parent._draws if parent else draws
        self._system, self._problem, self._settings = system, system.problem, system.settings
        self._group = system.group
        self._reused = (
            None if factor is None else reused_factor(system.problem, system.settings, factor)
        )
        self._borrowed: BorrowedArrays = (
            parent._borrowed if parent else BorrowedArrays(system.matrix)
        )
        self._counts: _Counts = parent._counts if parent else _Counts()
        self._own_passes = 0 if parent else None  # the first one has all that are left
        self._exported: Factor | None = None
        self.notes: dict[str, Any] = {}  # what the last call adds to the description

    @property
    def system(self) -> LinearSystem:
        """With the factor that is to be reused, once that has been extended as the options ask."""
        if self._reused and not self._system.has_solver:
            self._system.use_factor(self.low_rank(), with_settings=True)
        return self._system

    @contextmanager
    def counting(self) -> Iterator[None]:
        """A public call, whose passes count as ours and not as those of our relatives."""
        before = self._group.costs.passes
        try:
            with self._group.call():
                yield
        finally:
            if self._own_passes is not None:
                self._own_passes += self._group.costs.passes - before
                self._counts.descendants_passes += self._group.costs.passes - before

    @property
    def settled_method(self) -> str | None:
        """The factorisation that will be taken whatever is asked, if any."""
        choice = None if self._reused else settled_choice(self._problem.workload, self._settings)
        return choice.solver if choice and choice.solver in FACTORISATIONS else None

    @property
    def takes_all_eigenvalues(self) -> bool:
        """Whether a spectrum comes from the whole matrix, and not from a sketch."""
        solver = choose_method(self._problem.workload, self._settings).solver
        return solver == DENSE and self._reused is None

    def describe(self) -> dict[str, Any]:
        problem, settings, reused = self._problem, self._settings, self._reused
        if self._system.has_solver:
            how = self._system.describe()
        elif factor := self._system.factor:
            how = factor.describe()
        elif reused and is_to_be_extended(reused.rank, settings):
            rank = min(settings.rank, problem.n) if isinstance(settings.rank, int) else None
            how = describe_low_rank(problem, settings, extended_sketch(reused.sketch), rank)
        elif reused:
            how = reused.describe()
        elif method := self.settled_method:
            how = describe_direct(method, problem, settings)
        else:
            how = describe_low_rank(problem, settings)
        passes = self._own_passes
        if passes is None:
            passes = self._group.costs.passes - self._counts.descendants_passes
        return {"reason": None} | how | self.notes | {"passes": passes} | problem.matrix.describe()

    def _identity(self, task: str, options: dict[str, Any], rows: dict[str, Array]) -> Identity:
        problem, reused = self._problem, self._reused
        rows = {"noise": problem.noise[:, None], **rows}
        inputs = {"matrix": problem.matrix.fingerprint(), "variance": problem.matrix.scale}
        inputs |= {name: digest_rows(self._group, problem.layout, v) for name, v in rows.items()}
        inputs |= {"factor": True, "reused factor": factor_identity(reused)} if reused else {}
        return run_identity(task, self._settings, **options, **inputs, estimated_from=self._draws)

    @contextmanager
    def task(self, task: str, options: dict[str, Any], **rows: Array) -> Iterator[None]:
        """A public call. A script that is run again repeats its earlier calls, so each has a
        checkpoint folder of its own. One that fails leaves its folder to the next try."""
        earlier = self._counts.calls
        subfolder = f"call{earlier + 1}" if earlier else ""
        self._counts.calls += 1  # now, since an iterator may never be run to its end
        try:
            with self.counting():
                self._group.require_same((task, options), "the call and its options")
                for name in ("tol", "logdet_tol"):
                    if options.get(name) is not None:
                        positive(options[name], name)
                if task != "logdet":
                    self._settings.refuse_idle_tol(options.get("tol"))
                self._borrowed.require_unchanged()
                with self._problem.checkpoint.run(
                    lambda: self._identity(task, options, rows), subfolder
                ):
                    self.notes = {}
                    yield
        except BaseException as error:
            if not isinstance(error, GeneratorExit):
                self._counts.calls = earlier
            raise

    def low_rank(self) -> LowRank:
        if self._system.factor is None and (factor := self._reused):
            if is_to_be_extended(factor.rank, self._settings):
                factor = extended_factor(self._problem, self._settings, factor)
            self._system.use_factor(factor)
        return self._system.low_rank()

    def exported_factor(self) -> Factor:
        self._problem.require_diagonal("a factor")
        factor = self.low_rank()
        if self._exported is None or self._exported._columns is not factor.columns:
            self._exported = Factor._of(factor)
        return self._exported

    def eigenpairs(self, count: int, tol: float) -> Spectrum:
        """With our rows of the vectors. They start from the factor that the options ask for, and
        otherwise from a narrow sketch."""
        problem, settings, matrix = self._problem, self._settings, self._problem.matrix
        if count > problem.n:
            raise InputError(f"K has {problem.n} rows, and so no {count} eigenvectors")
        if self._reused or settings.fixes_rank or settings.sketch == PIVOTED:
            start, self.notes = self.low_rank().columns, self.low_rank().describe()
        else:
            sketch, rank = (
                DCT if settings.sketch == AUTO else settings.sketch,
                block_width(count, problem.n),
            )
            with self._group.costs.phase("sketch"):
                omega = make_projection(sketch, problem.n, rank, settings.seed)
                start = sketch_pass(matrix, omega, problem.checkpoint)
            self.notes = describe_low_rank(problem, settings, sketch, rank)
        values, vectors, residuals = leading_eigenpairs(problem, settings, start.T, count, tol)
        self.notes |= problem.products.describe() | {"reason": None}
        gap = max(problem.trace - problem.n * matrix.mean_shift - float(values.sum()), 0.0)
        return Spectrum(matrix.scale * values, matrix.scale * gap, None, None, vectors, residuals)

    def pseudoinverse(self, rcond: float) -> Pseudoinverse:
        """Unless the rank was given, it grows until what is left of K is below the cutoff."""
        problem, settings, system = self._problem, self._settings, self._system
        if self._group.max(int(np.any(problem.noise + problem.matrix.shift > 0))):
            raise InputError("a pseudo-inverse is of K alone: leave the noise out, or pseudo")
        if settings.method in FACTORISATIONS or settings.approx or settings.neighbours:
            raise InputError(
                "pseudo works through Q and R: it takes no other method, approx or neighbours"
            )
        problem.require_diagonal("pseudo")
        is_free, most = (
            not settings.fixes_rank and not self._reused,
            memory.largest_rank(problem.workload),
        )
        if is_free and system.factor is None:
            named = replace(settings, sketch=DCT if settings.sketch == AUTO else settings.sketch)
            system.use_factor(factor_of_rank(problem, named, named.sketch, min(LEAST_RANK, most)))
        while not (found := self.exported_factor()._pseudoinverse(rcond)).is_complete:
            factor, trace = self.low_rank(), problem.trace * problem.matrix.scale
            share = self.exported_factor().trace_gap / trace
            left = f"rank {factor.rank} leaves {share:.2g} of the trace of K, too much for rcond"
            if not is_free or factor.is_exhausted:
                self._group.warn(f"{left}: the answer is that of the factor")
                break
            if factor.rank >= most:
                raise NotConverged(
                    f"{left}, and no higher rank fits in memory: raise rcond, or add noise"
                )
            self._exported = None
            system.use_factor(raised(factor, min(most, 2 * factor.rank)))
        found.warn_of_rounding(self._group)
        self.notes = self.low_rank().describe() | {
            "reason": "it was asked for",
            "numerical_rank": found.rank,
        }
        return found
