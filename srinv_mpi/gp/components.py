"""Variance components of stored matrices, such as a heritability."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from srinv_mpi.base import (
    Array,
    Estimate,
    InputError,
    combine,
    one_of,
    positive,
    row_labels,
    whole_number,
)
from srinv_mpi.base.arrays import is_sparse
from srinv_mpi.base.choices import LIKELIHOOD, REML
from srinv_mpi.base.progress import show_stage
from srinv_mpi.files.ids import match_present_ids
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.files.store.identity import Identity, run_identity
from srinv_mpi.gp import covariates as regressors
from srinv_mpi.gp.fit import summary
from srinv_mpi.gp.fit.likelihood import GaussianLikelihood, Solved, Tolerances
from srinv_mpi.gp.fit.optimiser import MOST_STEPS, Domain, Optimum, begin, maximise, saved_optimum
from srinv_mpi.gp.fit.stages import has_converged, saved_newton_step
from srinv_mpi.gp.identifiability import require_identifiable
from srinv_mpi.gp.left_out import left_out_blups
from srinv_mpi.gp.noise_model import noise_floor
from srinv_mpi.gp.training import Observations, Training
from srinv_mpi.inverse.choice.method import DENSE_LIMIT
from srinv_mpi.inverse.covariance import PathLike
from srinv_mpi.inverse.derivatives import Derivative
from srinv_mpi.inverse.problem import indefinite
from srinv_mpi.inverse.settings import DEFAULT_TOL, Settings
from srinv_mpi.matrices.contract import RowMatrix
from srinv_mpi.matrices.matrix import MatrixSum, as_matrix
from srinv_mpi.matrices.sums import SumRows
from srinv_mpi.parallel import Group, RowBlocks, digest_rows, gather_everywhere

# The nats left to gain at which the steps end: with exact traces on few rows, and otherwise.
_ENOUGH_IF_SMALL, _ENOUGH = 1e-9, 1e-3
_PROBES = 48  # they move an estimate by about 1/√48 of its standard error
# On so few rows the likelihood can have several maxima, and further starts are cheap.
_FEW_ROWS, _MINOR_SHARE, _TRIAL_NATS = 600, 0.01, 0.01


class _Components:
    """A `ParametrizedCovariance`. A position holds what each term gives the rows' variance about
    their mean, and last the noise above its floor, over the variance of y.

    `spreads` has that for each term's K: its mean diagonal less its mean entry. A constant added
    to K changes only the mean, which the intercept takes, so it changes no position either."""

    def __init__(self, terms: list[RowMatrix], names: list[str]) -> None:
        self._terms, group, n, size = terms, terms[0].group, terms[0].n, len(terms) + 1
        self.means = np.array(
            [t.scale * float(group.sum((t.diagonal - t.shift).sum())) / n for t in terms]
        )
        if len(bad := np.flatnonzero(~(self.means > 0))):
            raise InputError(f"{names[bad[0]]} has no positive diagonal on the observed rows")
        self.spreads = self.means - [_product(term, np.ones(n)).mean() / n for term in terms]
        # Each term's part of the floor. Entries stored in float32 are rounded far more than ours.
        stored = np.array([4 * term.scale * term.uncertainty / math.sqrt(n) for term in terms])
        self._floors = noise_floor(n) * self.means + stored
        everywhere = np.ones(size, bool)
        self.domain = Domain(np.zeros(size), np.full(size, np.inf), everywhere, everywhere)
        self.is_noise = np.arange(size) == len(terms)

    def variances(self, position: Array) -> Array:
        """The multiple of each term, and last the noise."""
        multiples = position[:-1] / self.spreads
        return np.append(multiples, position[-1] + np.sum(multiples * self._floors))

    def at(self, position: Array) -> tuple[RowMatrix, float]:
        *multiples, noise = self.variances(position).tolist()
        return SumRows(self._terms, multiples), noise

    def derivative(self, position: Array, axis: int) -> Derivative:
        if self.is_noise[axis]:
            return Derivative(diagonal=1.0)
        spread = float(self.spreads[axis])
        return Derivative([(1 / spread, self._terms[axis])], self._floors[axis] / spread)


def _maximum(
    likelihood: GaussianLikelihood,
    components: _Components,
    checkpoint: Checkpoint,
    refine: int | None,
    n: int,
) -> Optimum:
    """Collective: from equal shares, and on few rows also from each component nearly alone."""
    group, size = likelihood.group, len(components.spreads) + 1
    stage = checkpoint.stage("optimum", "true")
    if state := saved_optimum(likelihood, stage):
        group.note(f"resuming the fit after {state.steps} steps")
    else:
        start = np.append(np.full(size - 1, 0.5 / (size - 1)), 0.5)
        if (saved := saved_newton_step(checkpoint)) is not None:  # which held mean diagonals
            group.note("resuming the search from its saved parameters")
            start = saved * np.append(components.spreads / components.means, 1.0)
        state = likelihood.begin(likelihood.solve(start, is_rescaled=True).position)
        if refine is None and n <= _FEW_ROWS and state.point.value is not None:
            found = []
            for at, other in enumerate([None, *(np.eye(size) + _MINOR_SHARE)]):
                own = checkpoint.stage("optimum", f"trial{at}")
                first = saved_optimum(likelihood, own)
                if first := first or (state if other is None else begin(likelihood, other)):
                    found.append(maximise(likelihood, first, _TRIAL_NATS, MOST_STEPS // 4, own))
            state = max(found, key=lambda each: each.value - _TRIAL_NATS * (each is not found[0]))
    is_small = n <= DENSE_LIMIT and state.point.value is not None
    enough = _ENOUGH_IF_SMALL if is_small else _ENOUGH
    return maximise(likelihood, state, enough, MOST_STEPS if refine is None else refine, stage)


def _name_of(matrix: Any, number: int) -> str:
    path = getattr(matrix, "path", None)
    return f"matrix {number}" + (f" ({path})" if path else "")


def _in_order(
    values: Array, labels: list[str] | None, ids: list[str] | None, n: int, name: str
) -> Array:
    """A row for each of the matrices', NaN where there is none."""
    if labels is None or ids is None or labels == ids:
        if len(values) != n:
            raise InputError(f"{name} has {len(values)} rows, but the matrices have {n}")
        return values
    order = match_present_ids(ids, labels, name)
    return np.where(order[:, None] < 0, np.nan, values[order])


def _with_gaps(values: Any, name: str) -> Array:
    if isinstance(values, RowBlocks):
        raise InputError(f"{name} must be whole, and not in RowBlocks")
    values = values.toarray() if is_sparse(values) else values
    try:
        array: Array = np.ma.filled(np.ma.asarray(getattr(values, "values", values), float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers: {error}") from None
    if array.ndim not in (1, 2) or np.isinf(array).any():
        raise InputError(f"{name} must have a row for each individual, and nothing infinite")
    return np.asarray(array.reshape(len(array), -1))


def _table_in_order(
    group: Group, y: Any, covariates: Any, n: int, ids: list[str] | None, similar: str | None
) -> tuple[Array, regressors.Coded]:
    """Collective: y beside the coded covariates, with a row for each of the matrices'."""
    coded = regressors.Coded(np.empty((n, 0)), None, [])
    if covariates is not None:
        coded = regressors.coded(group, covariates, similar)
    with group.together():
        table = _in_order(_with_gaps(y, "y"), row_labels(y), ids, n, "y")
        if table.shape[1] != 1:
            raise InputError(f"a model has one y, not {table.shape[1]}: fit each on its own")
        if covariates is not None:
            extra, labels = _with_gaps(coded.values, "covariates"), row_labels(covariates)
            table = np.hstack([table, _in_order(extra, labels, ids, n, "covariates")])
    group.require_same(table.tobytes(), "y and the covariates")
    return table, coded


class VarianceComponents:
    """y ~ N(Xβ, Σ vᵢKᵢ + noise · I), with an intercept. `fit` is collective.

    After it: `parameters_`, `shares_` and `coefficient_table_`, with standard errors;
    `restricted_loglik_`, `loglik_`, `aic_`, `gain_left_`, `converged_`, `n_samples_fit_`,
    `n_missing_covariate_` (rows with a y that were left out) and `info_`. For every row there are
    `ids_`, each component's prediction in `blups_` ("blup1", ...), and their sum, `blup_`.

    matrices: each a `Matrix` or an array. The rows are those of the first that has ids.
    objective: "reml" or "likelihood".
    refine: the most Newton steps. By default it goes on until it has converged, and raises
        `NotConverged` if it cannot.
    leave_one_out: also give `loo_blup_`, each observed row's blup from the other rows, and
        `adjusted_y_`, which is y less Xβ. Both are NaN elsewhere. Without a dense factorisation,
        the first is known only at 512 random rows.
    similar_labels: as in `KernelMatrix`, for the labels of covariates.
    method, sketch, rank, tree, tol, logdet_tol, seed, comm, threads, memory, checkpoint,
        checkpoint_every, progress: as in `Covariance` and its `loglik`.
    """

    # For pickles from before these options.
    leave_one_out: bool = False
    similar_labels: str | None = None

    def __init__(
        self,
        matrices: Sequence[Any],
        objective: str = REML,
        *,
        refine: int | None = None,
        leave_one_out: bool = False,
        similar_labels: str | None = None,
        method: str = "auto",
        sketch: str = "auto",
        rank: int | None = None,
        tree: str = "butterfly",
        tol: float = DEFAULT_TOL,
        logdet_tol: float | None = None,
        seed: int = 0,
        comm: Any = None,
        threads: int | None = None,
        memory: int | str | None = None,
        checkpoint: PathLike | None = None,
        checkpoint_every: float | None = None,
        progress: bool = False,
    ) -> None:
        self.matrices, self.objective, self.refine = matrices, objective, refine
        self.leave_one_out, self.similar_labels = leave_one_out, similar_labels
        self.method, self.sketch, self.rank, self.tree = method, sketch, rank, tree
        self.tol, self.logdet_tol, self.seed = tol, logdet_tol, seed
        self.comm, self.threads, self.memory, self.progress = comm, threads, memory, progress
        self.checkpoint, self.checkpoint_every = checkpoint, checkpoint_every

    def fit(self, y: Any, covariates: Any = None) -> Self:
        """Collective: estimates the variances, from the rows whose y and covariates are known.

        y: whole, with NaN where it was not observed. With an index, it is matched by id.
        covariates: further regressors, likewise. Text and categories become indicators.
        """
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        group = Group.of(
            self.comm, threads=self.threads, memory=self.memory, progress=self.progress
        )
        with group.call():
            with group.together():
                listed = (
                    self.matrices if isinstance(self.matrices, list | tuple) else [self.matrices]
                )
                if not listed:
                    raise InputError("variance components need at least one matrix")
                total = MatrixSum(tuple(map(as_matrix, listed)), (1.0,) * len(listed))
                settings = Settings.of(vars(self))
                steps = None if self.refine is None else whole_number(self.refine, "refine", 0)
                one_of(self.objective, (REML, LIKELIHOOD), "objective")
                logdet_tol = self.logdet_tol and positive(self.logdet_tol, "logdet_tol")
                checkpoint = Checkpoint.of(group, self.checkpoint, self.checkpoint_every)
                tol = positive(self.tol, "tol")
            options = settings, steps, self.objective, tol, logdet_tol, self.leave_one_out
            group.require_same(options, "the options")
            n, ids = group.decide(lambda: (total.n, total.ids))
            table, coded = _table_in_order(group, y, covariates, n, ids, self.similar_labels)
            if not len(observed := np.flatnonzero(~np.isnan(table).any(axis=1))):
                raise InputError("no row has both its y and its covariates")
            with group.costs.phase("read"):
                terms = total.distributed_terms(
                    group, True, observed if len(observed) < n else None
                )
            layout, ours = terms[0].layout, table[observed][terms[0].layout.mine]
            levels = regressors.levels_in_use(group, ours[:, 1:], coded.levels)
            given = Observations(
                layout,
                ours[:, :0],
                ours[:, :1],
                regressors.indicators(ours[:, 1:], levels),
                ours[:, :0],
            )
            training = Training(group, given, "constant", 0.0, lonlat=False)
            training.require_spare_rows()
            if training.is_explained:
                raise InputError(
                    "y does not vary about its mean and covariates, so it has no variance to share"
                )

            def identify() -> Identity:
                matrices = {
                    str(at): {**t.fingerprint(), "scale": t.scale} for at, t in enumerate(terms)
                }
                data = digest_rows(group, layout, np.hstack([given.y, given.covariates]))
                return run_identity(
                    "reml", settings, objective=self.objective, matrices=matrices, y=data
                )

            names = [_name_of(term, number) for number, term in enumerate(total.terms, 1)]
            components, values = _Components(terms, names), training.values
            require_identifiable(terms, values[:, 1:], names)
            if len(bad := np.flatnonzero(~(components.spreads > 0))):
                raise indefinite(f"the mean entry of {names[bad[0]]} is above its mean diagonal")

            def for_every_row(ours: Array, elsewhere: float) -> Array:
                whole = np.full(n, elsewhere)
                whole[observed] = gather_everywhere(group, ours, layout)
                return whole

            likelihood = GaussianLikelihood(
                *(training, components, settings, checkpoint, Tolerances(tol, logdet_tol)),
                is_restricted=self.objective == REML,
                probes=_PROBES,
            )
            with checkpoint.run(identify), group.progress("reml").in_stages():
                show_stage(likelihood.label)
                optimum = _maximum(likelihood, components, checkpoint, steps, layout.n)
                converged = has_converged(group, optimum, is_limited=steps is not None)
                solved, unit = likelihood.solved_at(optimum.position), training.y_scale
                loglik = likelihood.loglik(solved, is_final=True)
                if self.leave_one_out:
                    show_stage("leaving rows out")
                    if solved.system.has_exact_traces:
                        solved = likelihood.with_inverse_diagonal(solved)
                    self.adjusted_y_ = for_every_row(unit * solved.residuals[:, 0], np.nan)
                    self.loo_blup_ = for_every_row(unit * left_out_blups(solved, values), np.nan)
            self.converged_, self.info_ = converged, solved.system.describe()
            self._summarise_variances(training, components, optimum)
            self._summarise_model(
                training, solved, loglik, regressors.regressor_names(coded.names, levels)
            )
            self.info_["passes"] = group.costs.passes
            self.n_missing_covariate_ = int(np.isfinite(table[:, 0]).sum()) - len(observed)
            weights = for_every_row(solved.solution.x[:, 0] / solved.multiple, 0.0)
            multiples = (unit * components.variances(optimum.position)[:-1]).tolist()
            del solved, likelihood, components
            if len(observed) < n:
                with group.costs.phase("read"):
                    terms = total.distributed_terms(group, True, None)
            blups = [each * _product(t, weights) for each, t in zip(multiples, terms, strict=True)]
            self.blups_ = {f"blup{number}": blup for number, blup in enumerate(blups, 1)}
            self.ids_, self.blup_ = ids, np.sum(blups, axis=0)
        return self

    def _summarise_variances(
        self, training: Training, components: _Components, optimum: Optimum
    ) -> None:
        group, position = training.group, optimum.position
        is_free, own = position > 0, [f"variance{at}" for at in range(1, len(position))]
        covariance, self.info_["blur"] = group.decide(
            lambda: (optimum.point.covariance(is_free), optimum.point.blur(is_free))
        )

        def variances(at: Array) -> Array:
            return training.y_scale**2 * components.variances(at)

        def shares(at: Array) -> Array:
            total = at[:-1].sum()
            return np.append(at[:-1], total) / (total + components.variances(at)[-1])

        errors = np.where(is_free, summary.delta_errors(variances, position, covariance), np.nan)
        table = summary.entries([*own, "noise"], variances(position), errors)
        self.parameters_ = {name: entry | {"held": False} for name, entry in table.items()}
        errors = summary.delta_errors(shares, position, covariance)
        is_known = np.append(is_free[:-1], is_free[:-1].any()) & (errors > 1e-9)
        self.shares_ = summary.entries(
            [*own, "total"], shares(position), np.where(is_known, errors, np.nan)
        )
        self.gain_left_ = optimum.gain_left
        if at_bound := [name for name, free in zip(table, is_free, strict=True) if not free]:
            group.warn(
                f"the estimate of {', '.join(at_bound)} is at its bound, "
                "so it has no standard error"
            )

    def _summarise_model(
        self, training: Training, solved: Solved, loglik: Estimate, names: list[str]
    ) -> None:
        """`loglik` is in the units of `training`."""
        self.coefficient_table_ = training.coefficient_table(
            ["intercept", *names], solved.weights, solved.coefficient_covariance
        )
        log_unit, self.n_samples_fit_ = math.log(training.y_scale), training.n
        self.loglik_ = combine(-training.n * log_unit, (1.0, loglik))
        restricted = combine(
            solved.restriction + training.regressors * log_unit, (1.0, self.loglik_)
        )
        self.restricted_loglik_ = restricted if self.objective == REML else None
        self.aic_ = summary.aic(self.loglik_.value, len(self.parameters_) + training.regressors)


def _product(matrix: RowMatrix, vector: Array) -> Array:
    """Collective: K v, whole."""
    ours = vector[matrix.layout.mine]
    image = matrix.product(ours[:, None].copy())[:, 0] - matrix.shift * ours
    return gather_everywhere(matrix.group, matrix.scale * image, matrix.layout)
