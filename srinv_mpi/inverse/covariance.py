"""`Covariance`, which users hold: it checks their arrays, and answers in the same form."""

import copy
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import astuple, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from srinv_mpi.base import Array, Estimate, InputError, positive, real_array, whole_number
from srinv_mpi.base.choices import FACTORISATIONS, GAUSSIAN
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.inverse.arguments import Arguments
from srinv_mpi.inverse.cache import SolverCache
from srinv_mpi.inverse.factor import Factor
from srinv_mpi.inverse.gls import LeastSquares, least_squares
from srinv_mpi.inverse.gradient import derivatives_of, named_parameters
from srinv_mpi.inverse.pseudo import DEFAULT_RCOND, checked_rcond
from srinv_mpi.inverse.settings import DEFAULT_TOL, Settings
from srinv_mpi.inverse.solvers import answers
from srinv_mpi.inverse.solvers.probing import MAX_PROBES
from srinv_mpi.inverse.spectrum import Spectrum, dense_spectrum, sketched_spectrum
from srinv_mpi.inverse.system import LinearSystem
from srinv_mpi.kernels.contract import Kernel
from srinv_mpi.kernels.tables import column_names
from srinv_mpi.matrices.kernel_matrix import KernelRows
from srinv_mpi.matrices.matrix import Matrix
from srinv_mpi.matrices.opening import distribute
from srinv_mpi.parallel import ProcessGroup, own_rows
from srinv_mpi.parallel.backend import backend_name

if TYPE_CHECKING:
    from srinv_mpi.inverse.laplace.calls import FamilyCall

PathLike = str | os.PathLike[str]
_LEAST_DIAGONAL_PROBES = 4


@dataclass(frozen=True)
class SolveInfo:
    """What a solve reached, the same on every process. Nothing here is collective.

    residual: ‖b - A x‖ / ‖b‖ for each column, recomputed; None for an approximate answer.
    iterations: the most that any column took.
    scaled_residual: the same as `residual` for A scaled to a unit diagonal, where A's largest
        variance is over 100 times its least; otherwise None. It then is what meets the tolerance,
        and `residual` does too unless the units put that beyond rounding.
    """

    residual: Array | None
    iterations: int
    scaled_residual: Array | None = None


def _cutoff(pseudo: bool, rcond: float | None, tol: float | None) -> float | None:
    if pseudo and tol is not None:
        raise InputError("pseudo takes no tolerance: its accuracy follows rcond and the rank")
    if rcond is not None and not pseudo:
        raise InputError("rcond applies only with pseudo")
    return checked_rcond(DEFAULT_RCOND if rcond is None else rcond) if pseudo else None


def _shrinkage(group: ProcessGroup, draws: Any, n: int, noise: Array) -> float:
    """Of the inverse of a sample covariance (Hartlap, Simon and Schneider, 2007)."""
    if draws is None:
        return 1.0
    if whole_number(draws, "estimated_from") <= n + 2:
        raise InputError(f"a covariance of {n} rows needs over {n + 2} draws, not {draws}")
    if group.tally(bool(noise.any())):
        raise InputError("estimated_from corrects a sample covariance alone, so it takes no noise")
    return float((draws - n - 2) / (draws - 1))


class Covariance:
    """A = variance · K + noise. Making one is collective, as is every method.

    Answers are for the true A, with their errors. Arrays in and out are whole, unless passed as
    `RowBlocks`. Work is done when first needed, and kept for later calls. A pickle holds the
    arguments, and none of the work.

    K: a `Matrix`, such as a `KernelMatrix` or the result of `open_matrix`; or a dense or sparse
        array. A dense one is not copied, and a call after it has changed is refused.
    noise: a variance, or one for each point.
    rank: the columns of the factor, or "pilot" for the paper's rule.
    rank_tol, norm: in place of a rank, the least with ‖K - K̂‖ ≤ rank_tol ‖K‖.
    sketch, tree: how the factor is made and reduced. `CHOICES` lists the values.
    approx: answer for K̂ + noise, with no further pass over K.
    factor: a `Factor` of the same K, or its path. It is tested against K, then reused.
    seed: of the sketch and the probes.
    comm: an mpi4py communicator; by default the world under a launcher.
    variance: multiplies K.
    method: "dense" or "sparse" (Cholesky factorisations), "statespace" (for a time series),
        "iterative", or the one of least work.
    precision: of a dense factorisation: "float64", or "mixed", which factors in float32 and
        corrects each answer against the true matrix. By default a large one is mixed if it can be.
    neighbours: of each point, in the preconditioner; by default where they pay.
    product: "direct", "fast" (linear in n, for a kernel in up to 3 dimensions) or the cheaper.
    threads, memory: for each process; by default its share of the node.
    checkpoint, checkpoint_every: a folder for restart state, and the seconds between saves.
    progress: report long work on stderr.
    estimated_from: K is the sample covariance of so many draws, N. A⁻¹ is then multiplied by
        (N - n - 2)/(N - 1) wherever it appears, which makes it unbiased. log det A stays as it is.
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
        method: str = "auto",
        precision: str = "auto",
        neighbours: int | None = None,
        product: str = "auto",
        threads: int | None = None,
        memory: int | str | None = None,
        checkpoint: PathLike | None = None,
        checkpoint_every: float | None = None,
        progress: bool = False,
        estimated_from: int | None = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name != "self"}
        self._group = group = ProcessGroup.of(
            comm, threads=threads, memory=memory, progress=progress
        )
        with group.call():
            with group.together():
                self._settings, variance = Settings.of(given), positive(variance, "variance")
                if (method := self._settings.method) in FACTORISATIONS and tree != Settings.tree:
                    raise InputError(f"the {method} method takes no tree: that is a sketch's")
                saves = Checkpoint.of(group, checkpoint, checkpoint_every)
            group.require_same((self._settings, variance, estimated_from), "the options")
            backend_name(group)
            matrix = distribute(group, K).scaled(variance)
            self._arguments = Arguments(K, matrix)
            noises = self._arguments.noise(noise)
            self._shrinkage = _shrinkage(group, estimated_from, matrix.n, noises)
            system = LinearSystem(matrix, noises, self._settings, saves, allows_mixed=True)
            self._problem, self._work = (
                system.problem,
                SolverCache(system, factor, draws=estimated_from),
            )
        self._given: dict[str, Any] = given
        self._changes: dict[str, Any] = {}  # to the kernel, by `with_values`
        with suppress(TypeError):  # an HDF5 dataset, say, which cannot be pickled either
            given["K"] = K._snapshot() if isinstance(K, Matrix) else K
            given["noise"] = copy.deepcopy(noise)

    def __getstate__(self) -> dict[str, Any]:
        return {"_given": self._given} | ({"_changes": self._changes} if self._changes else {})

    def __getattr__(self, name: str) -> Any:
        """Unpickling is not collective, so a copy is set up at its first use."""
        if name.startswith("__") or vars(self).keys() - {"_changes"} != {"_given"}:
            raise AttributeError(f"'Covariance' object has no attribute {name!r}")
        made, changes = Covariance(**self._given), vars(self).get("_changes")
        vars(self).update(vars(made.with_values(changes) if changes else made))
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
        return self._work.describe()

    @property
    def factor(self) -> Factor:
        """The low-rank `Factor` of variance · K."""
        with self._work.task("factor", {}):
            return self._work.exported_factor()

    def with_values(self, values: Mapping[str, Any]) -> "Covariance":
        """The covariance of the same points with other values, for a loop such as an optimiser's.

        It keeps this one's method, order, pivots, neighbours and probes for as long as they serve.
        Its answers are for its own true matrix, with their own errors, and vary smoothly with the
        values. This one is unchanged.

        values: by the names of `loglik_gradient`. The "noise" may have one for each point.
        """
        group, matrix, noise = self._group, self._problem.matrix, self._problem.given_noise
        other = object.__new__(type(self))
        vars(other).update(vars(self), _given=dict(self._given))
        with group.call():
            with group.together():
                kernel, changes = self._changed_kernel(values)
            group.require_same((sorted(values), changes.get("variance")), "the values")
            if kernel:
                assert isinstance(matrix, KernelRows)
                matrix, now = matrix.with_kernel(kernel), kernel.parameters()
                whole = (key.partition("[")[0] for key in changes)
                other._changes = self._changes | {key: now[key] for key in whole}
                other._given["factor"] = None  # it is of another K
            elif changes:
                matrix = matrix.scaled(changes["variance"] / self._given["variance"])
                other._given["variance"] = changes["variance"]
            if "noise" in values:
                self._refuse_estimated("noise")
                other._arguments = copy.copy(self._arguments)
                noise = other._arguments.noise(values["noise"])
                with suppress(TypeError):
                    other._given["noise"] = copy.deepcopy(values["noise"])
            system = self._work.system.with_values(matrix, noise)
            other._problem, other._work = system.problem, SolverCache(system, parent=self._work)
        return other

    def _refuse_estimated(self, what: str) -> None:
        if self._shrinkage != 1:
            raise InputError(f"{what} does not go with estimated_from")

    def _shrunk(self, values: Any, power: float = 1.0) -> Any:
        """Times this power of what `estimated_from` multiplies A⁻¹ by."""
        return values if self._shrinkage == 1 else self._shrinkage**power * values

    def _changed_kernel(self, values: Mapping[str, Any]) -> tuple[Kernel | None, dict[str, Any]]:
        """K's kernel with these values, if it has one and they change it; and all but the noise."""
        if not isinstance(values, Mapping):
            raise InputError(f"values must map names to numbers, not be a {type(values).__name__}")
        named = named_parameters(self._problem.matrix, self._arguments.column_names)
        kernel, keys = named or (None, {"variance": "variance"})
        known = {*keys, *keys.values(), *(key.partition("[")[0] for key in keys.values())}
        changes: dict[str, Any] = {}
        for name, value in values.items():
            if name == "noise":
                continue
            if name not in known:
                raise InputError(f"there is no parameter {name}: give {', '.join(keys)} or noise")
            numbers = real_array(value, name)
            changes[keys.get(name, name)] = (
                tuple(numbers.tolist()) if numbers.ndim else float(numbers)
            )
        if kernel is None and changes:
            changes["variance"] = positive(changes["variance"], "variance")
        return kernel.with_values(changes) if kernel and changes else None, changes

    def __matmul__(self, v: Any) -> Array:
        """A v, shaped like v."""
        given, rows = self._arguments.centred(v, "v", 0.0)
        with self._work.counting():
            return given.alike(self._work.system.multiply(rows))

    def solve(
        self,
        b: Any,
        tol: float = DEFAULT_TOL,
        return_info: bool = False,
        mean: Any = 0.0,
        *,
        pseudo: bool = False,
        rcond: float | None = None,
    ) -> Any:
        """A⁻¹(b - mean), shaped like b.

        b: n long, or n x m.
        tol: `NotConverged` is raised unless each column's true relative residual is at most this.
            Rows in very different units are first scaled alike: see `SolveInfo`.
        return_info: also return a `SolveInfo`.
        mean: a number, or one for each row.
        pseudo: for a singular K with no noise, K̂⁺(b - mean), whose residual need not be small.
        rcond: with pseudo, eigenvalues below this (by default 1e-10) times the largest are zero.
        """
        given, rows = self._arguments.centred(b, "b", mean)
        if pseudo:
            self._refuse_estimated("pseudo")
        rcond = _cutoff(pseudo, rcond, None if tol == DEFAULT_TOL else tol)
        with self._work.task("solve", {"tol": positive(tol, "tol"), "rcond": rcond}, b=rows):
            if rcond:
                found = answers.pseudo_solve(self._problem, self._work.pseudoinverse(rcond), rows)
            else:
                found = self._work.system.solve(rows, tol)
            x = given.alike(self._shrunk(found.x))
            plain, scaled = astuple(found.norms) if found.norms else (None, None)
            is_scaled = not rcond and self._work.system.has_mixed_units
        info = SolveInfo(plain, found.iterations, scaled if is_scaled else None)
        return (x, info) if return_info else x

    def logdet(
        self, tol: float | None = None, *, pseudo: bool = False, rcond: float | None = None
    ) -> Estimate:
        """log det A.

        tol: work goes on until the error is at most this many nats.
        pseudo, rcond: sum the logarithms of only those eigenvalues that count, as in `solve`.
        """
        rcond = _cutoff(pseudo, rcond, tol)
        with self._work.task("logdet", {"tol": tol, "rcond": rcond}):
            if rcond:
                return self._work.pseudoinverse(rcond).logdet()
            system = self._work.system
            return system.warn_if_coarse("logdet", system.logdet(tol))

    def loglik(
        self,
        y: Any,
        mean: Any = 0.0,
        logdet_tol: float | None = None,
        tol: float | None = None,
        *,
        per_column: bool = False,
        return_chi2: bool = False,
        family: str = GAUSSIAN,
        trials: Any = None,
        exposure: Any = None,
        shape: float | None = None,
        df: float | None = None,
    ) -> Any:
        """log N(y; mean, A) as an `Estimate`, summed over the columns of y.

        y, mean: as b and mean in `solve`.
        logdet_tol: work goes on until the error of log det A is at most this many nats.
        tol: solve for y to this residual; by default only as far as the likelihood needs.
        per_column: return a list, with an estimate for each column.
        return_chi2: also return (y - mean)ᵀA⁻¹(y - mean), in the same form.
        family: for another than "gaussian", Laplace's approximation where a function with this mean
            and the covariance variance · K lies behind y. The error is that of computing it. Only
            "student-t" takes noise, which is its squared scale.
        trials, exposure: one number or one for each row, as the family takes them.
        shape, df: the family's own parameter.
        """
        own = {"trials": trials, "exposure": exposure, "shape": shape, "df": df}
        if call := self._family_call(y, mean, family=family, **own):
            if return_chi2:
                raise InputError(f"χ² is a Gaussian model's, and not one of {family}")
            options = {"logdet_tol": logdet_tol, "tol": tol, **call.options}
            with self._work.task("loglik", options, **call.rows):
                each, self._work.notes = call.logliks(self._work.system, logdet_tol, tol)
            return each if per_column else sum(each)
        _, rows = self._arguments.centred(y, "y", mean)
        with self._work.task("loglik", {"logdet_tol": logdet_tol, "tol": tol}, y=rows):
            found = self._work.system.likelihood(self._shrunk(rows, 0.5), logdet_tol, tol=tol)
            self._work.system.warn_if_coarse("loglik", found.total)
        loglik = [found.of_columns([each]) for each in found.chi2] if per_column else found.total
        return (loglik, found.chi2 if per_column else sum(found.chi2)) if return_chi2 else loglik

    def loglik_gradient(
        self,
        y: Any,
        mean: Any = 0.0,
        tol: float = DEFAULT_TOL,
        *,
        family: str = GAUSSIAN,
        trials: Any = None,
        exposure: Any = None,
        shape: float | None = None,
        df: float | None = None,
    ) -> dict[str, Estimate]:
        """That of `loglik`, by each of the kernel's parameters and by "noise", in their own units.
        A K with no `Kernel` has one parameter, the "variance" that multiplies it.

        y, mean, tol: as b, mean and tol in `solve`.
        family, trials, exposure, shape, df: as in `loglik`. The result then also has the family's
            own parameter, and "mean" for a constant that is added to the mean.
        """
        self._refuse_estimated("a gradient")
        own = {"trials": trials, "exposure": exposure, "shape": shape, "df": df}
        call, options = (
            self._family_call(y, mean, family=family, **own),
            {"tol": positive(tol, "tol")},
        )
        rows = call.rows if call else {"y": self._arguments.centred(y, "y", mean)[1]}
        with self._work.task("gradient", options | (call.options if call else {}), **rows):
            derivatives = derivatives_of(
                self._problem.matrix, self._given["variance"], self._arguments.column_names
            )
            if call is None:
                return self._work.system.loglik_gradient(rows["y"], derivatives, tol)
            found, self._work.notes = call.gradient(self._work.system, derivatives, tol)
        return found

    def _family_call(self, y: Any, mean: Any, **options: Any) -> "FamilyCall | None":
        """None for a plain Gaussian call, which is spared the import and the checks."""
        if (
            sum(value is not None for value in options.values()) == 1
            and options["family"] == GAUSSIAN
        ):
            return None
        from srinv_mpi.inverse.laplace.calls import FamilyCall

        if options["family"] != GAUSSIAN:
            self._refuse_estimated("a family")
        return FamilyCall.of(self._work.system, self._arguments, y, mean, **options)

    def gls(
        self, y: Any, X: Any, tol: float = DEFAULT_TOL, logdet_tol: float | None = None
    ) -> LeastSquares:
        """Generalised least squares: the fit of y ~ N(X β, A), as a `LeastSquares`.

        y: n long.
        X: a column for each regressor. For an intercept, it needs a column of ones.
        tol, logdet_tol: as in `solve` and `loglik`.
        """
        rows, design = (
            self._arguments.centred(y, "y", 0.0)[1],
            self._arguments.centred(X, "X", 0.0)[1],
        )
        if rows.shape[1] != 1:
            raise InputError(f"least squares take one y, not {rows.shape[1]}")
        names = column_names(own_rows(X)) or map(str, range(design.shape[1]))
        tolerances = {"tol": positive(tol, "tol"), "logdet_tol": logdet_tol}
        with self._work.task("gls", tolerances, y=rows, X=design):
            given = rows, design, [*names], (tol, logdet_tol), self._shrinkage
            return least_squares(self._work.system, *given)

    def quadratic(self, B: Any, tol: float = DEFAULT_TOL) -> Any:
        """BᵀA⁻¹B, whole: m x m, or a number for a vector.

        B, tol: as b and tol in `solve`.
        """
        given, rows = self._arguments.centred(B, "B", 0.0)
        with self._work.task("quadratic", {"tol": positive(tol, "tol")}, b=rows):
            form = self._shrunk(self._work.system.quadratic(rows, tol))
        return float(form[0, 0]) if given.is_vector else form

    def whiten(self, B: Any, tol: float = DEFAULT_TOL) -> Array:
        """W B, shaped like B, for one W with WᵀW = A⁻¹. It is the same W in every call.

        B: as b in `solve`.
        tol: the relative accuracy of each column, where it is found by iteration.
        """
        given, rows = self._arguments.centred(B, "B", 0.0)

        with self._work.task("whiten", {"tol": positive(tol, "tol")}, b=rows):
            return given.alike(self._shrunk(self._work.system.whiten(rows, tol), 0.5))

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
        needed = self._arguments.result_bytes(count, in_blocks)
        group.require_memory(needed, f"{count} draws", "draw fewer")
        means = self._arguments.means(mean, count)
        options = {"count": count, "seed of the draws": seed, "tol": positive(tol, "tol")}
        with self._work.task("sample", options, **{"mean of the draws": means}):
            if seed is None:
                remember = self._problem.checkpoint.remember
                seed = remember(lambda: group.broadcast(secrets.randbits(48)), "seed")
            self._work.notes = {"seed": seed}
            draws = self._work.system.draw(seed, count, tol)
            return self._arguments.result(means + draws, in_blocks)

    def inverse_blocks(self, tol: float = DEFAULT_TOL) -> Iterator[tuple[slice, Array]]:
        """A⁻¹, a slice of its rows at a time. Every process iterates, and process 0 gets the rows.

        tol: as in `solve`.
        """
        with self._work.task("inverse", {"tol": positive(tol, "tol")}):
            for rows, block in self._work.system.inverse_blocks(tol):
                yield rows, self._shrunk(block)

    def inverse(self, tol: float = DEFAULT_TOL) -> Array:
        """A⁻¹: whole, or this process's rows if K was in `RowBlocks`.

        tol: as in `solve`.
        """
        self._group.require_memory(8 * self.n**2, "the whole inverse", "use inverse_blocks")
        with self._work.task("inverse", {"tol": positive(tol, "tol")}):
            whole = self._shrunk(self._work.system.inverse(tol))
        return whole[self._problem.layout.mine] if self._arguments.is_in_blocks else whole

    def inverse_diagonal(
        self, probes: int | None = None, tol: float = DEFAULT_TOL, *, in_blocks: bool | None = None
    ) -> Any:
        """The diagonal of A⁻¹. By iteration, that takes n solves.

        probes: take only this many, and return an estimate and each entry's error.
        tol: as in `solve`.
        in_blocks: as in `sample`.
        """
        if probes is not None:
            probes = whole_number(probes, "probes", least=_LEAST_DIAGONAL_PROBES)
            if probes > max(self.n, MAX_PROBES):
                raise InputError(
                    f"{probes} probes would take longer than the exact diagonal, which is "
                    f"{self.n} solves: leave probes out"
                )
        with self._work.task("inverse_diagonal", {"probes": probes, "tol": positive(tol, "tol")}):
            rows = self._shrunk(self._work.system.inverse_diagonal(probes, tol))
            columns = self._arguments.result(rows, in_blocks)
        return columns[:, 0] if probes is None else (columns[:, 0], columns[:, 1])

    def spectrum(
        self,
        vectors: bool = False,
        count: int | None = None,
        tol: float | None = None,
        *,
        in_blocks: bool | None = None,
    ) -> Spectrum:
        """The leading eigenvalues of variance · K, and the error of their subspace.

        vectors: also their eigenvectors. A `count` implies it.
        count: how many; by default 10.
        tol: the relative residual that each is refined to; by default 1e-8.
        in_blocks: as in `sample`.
        """
        if vectors or count is not None:
            count = whole_number(min(10, self.n) if count is None else count, "count")
            with self._work.task("eigenvectors", {"count": count, "tol": tol}):
                found = self._work.eigenpairs(count, tol or DEFAULT_TOL)
                return replace(
                    found, vectors=self._arguments.result(np.asarray(found.vectors), in_blocks)
                )
        if tol is not None:
            raise InputError("tol is that of the eigenvectors: ask for vectors")
        with self._work.task("spectrum", {}):
            if self._work.takes_all_eigenvalues:
                return dense_spectrum(self._problem)
            return sketched_spectrum(self._work.low_rank(), self._work.exported_factor())

    def preconditioner(self) -> Any:
        """An approximate inverse of A, as a SciPy `LinearOperator`. Applying it is collective."""
        from scipy.sparse.linalg import LinearOperator

        with self._work.task("preconditioner", {}):
            precondition = self._work.system.preconditioner()

        def apply(vectors: Array) -> Array:
            given, rows = self._arguments.centred(vectors, "the vector", 0.0)
            with self._group.call():
                return given.alike(precondition(rows))

        return LinearOperator(self.shape, apply, apply, apply, np.float64, apply)
