"""What a `Covariance` keeps from call to call: its factor, its solver and its checkpoints."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError, NotConverged, positive
from srinv_mpi.base.choices import AUTO, DCT, DENSE, SPARSE
from srinv_mpi.files.store.identity import Identity, run_identity
from srinv_mpi.inverse.borrowed import BorrowedArrays
from srinv_mpi.inverse.choice import memory
from srinv_mpi.inverse.choice.method import LEAST_RANK, choose_method
from srinv_mpi.inverse.choice.solver import Demand
from srinv_mpi.inverse.factor import Factor
from srinv_mpi.inverse.lowrank.build import build_factor, extended_factor, factor_of_rank, raised
from srinv_mpi.inverse.lowrank.low_rank import LowRank, describe_low_rank
from srinv_mpi.inverse.lowrank.pivoted import extended_sketch
from srinv_mpi.inverse.lowrank.reuse import factor_identity, is_to_be_extended, reused_factor
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.pseudo import Pseudoinverse
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.inverse.solvers.contract import Solver
from srinv_mpi.inverse.solvers.direct import describe_direct
from srinv_mpi.inverse.solvers.dispatch import Dispatcher, Result
from srinv_mpi.parallel import digest_rows


class KeptWork:
    """Collective to make, as is all but `describe`. `factor` is one to reuse, or its path."""

    def __init__(self, problem: Problem, settings: Settings, factor: Any) -> None:
        self._problem, self._settings, self._group = problem, settings, problem.group
        self._reused = None if factor is None else reused_factor(problem, settings, factor)
        self._dispatcher = Dispatcher(problem, settings)
        self._borrowed = BorrowedArrays(problem.matrix)
        self._exported: Factor | None = None
        self._calls = 0
        self.notes: dict[str, Any] = {}  # what the last call adds to the description

    @property
    def settled_method(self) -> str | None:
        """The factorisation that will be taken whatever is asked, if any."""
        solver = choose_method(self._problem.workload, self._settings).solver
        return solver if solver in (DENSE, SPARSE) and self._reused is None else None

    @property
    def has_mixed_units(self) -> bool:
        """As the latest solver saw it, which may know more of the diagonal than we do."""
        solver = self._dispatcher.solver
        return solver is not None and solver.problem.has_mixed_units

    def describe(self) -> dict[str, Any]:
        problem, settings, reused = self._problem, self._settings, self._reused
        solver, factor = self._dispatcher.solver, self._dispatcher.factor
        if solver:
            how = self._dispatcher.describe()
        elif factor:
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
        return {"reason": None} | how | self.notes | {"passes": self._group.costs.passes}

    def _identity(self, task: str, options: dict[str, Any], rows: dict[str, Array]) -> Identity:
        problem, reused = self._problem, self._reused
        rows = {"noise": problem.noise[:, None], **rows}
        inputs = {"matrix": problem.matrix.fingerprint(), "variance": problem.matrix.scale}
        inputs |= {name: digest_rows(self._group, problem.layout, v) for name, v in rows.items()}
        inputs |= {"factor": True, "reused factor": factor_identity(reused)} if reused else {}
        return run_identity(task, self._settings, **options, **inputs)

    @contextmanager
    def task(self, task: str, options: dict[str, Any], **rows: Array) -> Iterator[None]:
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
                self._calls = earlier
            raise

    def low_rank(self) -> LowRank:
        problem, settings, reused = self._problem, self._settings, self._reused
        factor = self._dispatcher.factor
        if factor is None and reused and is_to_be_extended(reused.rank, settings):
            factor = extended_factor(problem, settings, reused)
        self._dispatcher.factor = factor = factor or reused or build_factor(problem, settings)
        return factor

    def exported_factor(self) -> Factor:
        self._problem.require_diagonal("a factor")
        factor = self.low_rank()
        if self._exported is None or self._exported._columns is not factor.columns:
            self._exported = Factor._of(factor)
        return self._exported

    def _dispatch(self) -> Dispatcher:
        if self._reused and not self._dispatcher.solver:
            self._dispatcher.settings = self.low_rank().settings
        return self._dispatcher

    def solver(self, demand: Demand) -> Solver:
        return self._dispatch().ready(demand)

    def run(self, demand: Demand, work: Callable[[Solver], tuple[Result, Solver]]) -> Result:
        return self._dispatch().run(demand, work)

    def pseudoinverse(self, rcond: float) -> Pseudoinverse:
        """Unless the rank was given, it grows until what is left of K is below the cutoff."""
        problem, settings, dispatcher = self._problem, self._settings, self._dispatcher
        if self._group.max(int(np.any(problem.noise + problem.matrix.shift > 0))):
            raise InputError("a pseudo-inverse is of K alone: leave the noise out, or pseudo")
        if settings.method in (DENSE, SPARSE) or settings.approx or settings.neighbours:
            raise InputError(
                "pseudo works through Q and R: it takes no other method, approx or neighbours"
            )
        problem.require_diagonal("pseudo")
        is_free, most = (
            not settings.fixes_rank and not self._reused,
            memory.largest_rank(problem.workload),
        )
        if is_free and dispatcher.factor is None:
            named = replace(settings, sketch=DCT if settings.sketch == AUTO else settings.sketch)
            dispatcher.factor = factor_of_rank(problem, named, named.sketch, min(LEAST_RANK, most))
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
            dispatcher.factor = raised(factor, min(most, 2 * factor.rank))
        found.warn_of_rounding(self._group)
        self.notes = self.low_rank().describe() | {
            "reason": "it was asked for",
            "numerical_rank": found.rank,
        }
        return found
