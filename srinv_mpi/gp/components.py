"""Variance components of stored matrices, such as a heritability."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from srinv_mpi.base import Array, InputError, combine, one_of, positive, whole_number
from srinv_mpi.base.choices import GAUSSIAN, LIKELIHOOD, REML
from srinv_mpi.base.progress import show_stage
from srinv_mpi.families.catalogue import family_of, given_sizes
from srinv_mpi.families.contract import NOISE, Family
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.files.store.identity import Identity, run_identity
from srinv_mpi.gp.design import Design
from srinv_mpi.gp.fit import summary
from srinv_mpi.gp.fit.family_fit import FamilyData
from srinv_mpi.gp.fit.likelihood import Tolerances
from srinv_mpi.gp.identifiability import require_identifiable
from srinv_mpi.gp.left_out import left_out_blups
from srinv_mpi.gp.observations import choose_covariates
from srinv_mpi.gp.reml.covariance import Components, whole_product
from srinv_mpi.gp.reml.search import Maximum, SearchOptions, gaussian_maximum, laplace_maximum
from srinv_mpi.gp.reml.table import TraitTable
from srinv_mpi.gp.training import Observations, Training
from srinv_mpi.inverse.covariance import PathLike
from srinv_mpi.inverse.laplace.mode import NOT_BOUNDED
from srinv_mpi.inverse.problem import indefinite
from srinv_mpi.inverse.settings import DEFAULT_TOL, Settings
from srinv_mpi.matrices.contract import RowMatrix
from srinv_mpi.matrices.matrix import MatrixSum, as_matrix
from srinv_mpi.parallel import Group, digest_rows, gather_everywhere


def _name_of(matrix: Any, number: int) -> str:
    path = getattr(matrix, "path", None)
    return f"matrix {number}" + (f" ({path})" if path else "")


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
    family, shape, df: as in `GaussianProcess`. The components are then on the link's scale, and
        `shares_` count what the family itself varies there. `classes_` has any two labels of y.
    covariates: formulas of the columns of `fit`'s covariates, such as "poly(age,2), sex".
    similar_labels: as in `KernelMatrix`, for the labels of covariates.
    method, sketch, rank, tree, tol, logdet_tol, seed, comm, threads, memory, checkpoint,
        checkpoint_every, progress: as in `Covariance` and its `loglik`.
    """

    # For pickles from before these options.
    leave_one_out: bool = False
    similar_labels: str | None = None
    family: str = GAUSSIAN
    shape: float | None = None
    df: float | None = None
    covariates: Any = None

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
        family: str = GAUSSIAN,
        shape: float | None = None,
        df: float | None = None,
        covariates: Any = None,
    ) -> None:
        self.family, self.shape, self.df, self.covariates = family, shape, df, covariates
        self.matrices, self.objective, self.refine = matrices, objective, refine
        self.leave_one_out, self.similar_labels = leave_one_out, similar_labels
        self.method, self.sketch, self.rank, self.tree = method, sketch, rank, tree
        self.tol, self.logdet_tol, self.seed = tol, logdet_tol, seed
        self.comm, self.threads, self.memory, self.progress = comm, threads, memory, progress
        self.checkpoint, self.checkpoint_every = checkpoint, checkpoint_every

    def _checked(self, group: Group) -> tuple[MatrixSum, Family | None, SearchOptions]:
        with group.together():
            listed = self.matrices if isinstance(self.matrices, list | tuple) else [self.matrices]
            if not listed:
                raise InputError("variance components need at least one matrix")
            total = MatrixSum(tuple(map(as_matrix, listed)), (1.0,) * len(listed))
            settings, family = Settings.of(vars(self)), family_of(self.family, self.shape, self.df)
            steps = None if self.refine is None else whole_number(self.refine, "refine", 0)
            is_restricted = one_of(self.objective, (REML, LIKELIHOOD), "objective") == REML
            logdet_tol = self.logdet_tol and positive(self.logdet_tol, "logdet_tol")
            checkpoint = Checkpoint.of(group, self.checkpoint, self.checkpoint_every)
            tolerances = Tolerances(positive(self.tol, "tol"), logdet_tol)
        options = settings, family, steps, is_restricted, tolerances, self.leave_one_out
        group.require_same(options, "the options")
        return total, family, SearchOptions(settings, checkpoint, tolerances, is_restricted, steps)

    def _identity(
        self, terms: list[RowMatrix], given: Observations, family: Family | None, settings: Settings
    ) -> Identity:
        matrices = {str(at): {**t.fingerprint(), "scale": t.scale} for at, t in enumerate(terms)}
        columns = [given.y, given.covariates, *([] if given.sizes is None else [given.sizes])]
        data = digest_rows(terms[0].group, given.layout, np.column_stack(columns))
        own = family.describe() if family else {}
        return run_identity(
            "reml", settings, objective=self.objective, matrices=matrices, y=data, **own
        )

    def fit(
        self, y: Any, covariates: Any = None, *, trials: Any = None, exposure: Any = None
    ) -> Self:
        """Collective: estimates the variances, from the rows whose y and covariates are known.

        y: whole, with NaN where it was not observed. With an index, it is matched by id.
        covariates: further regressors, likewise. Text and categories become indicators.
        trials, exposure: likewise, for the families that take them.
        """
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        group = Group.of(
            self.comm, threads=self.threads, memory=self.memory, progress=self.progress
        )
        with group.call():
            total, family, options = self._checked(group)
            with group.together():
                sizes = given_sizes(self.family, trials, exposure)
            n, ids = rows = group.decide(lambda: (total.n, total.ids))
            if self.covariates is not None and covariates is None:
                raise InputError("the option covariates has formulas, so fit needs their columns")
            table = TraitTable.of(group, (y, covariates, sizes), rows, family, self.similar_labels)
            chosen = choose_covariates(group, None, covariates, self.covariates, None)
            table = replace(table, terms=chosen.terms)
            if not len(observed := table.observed):
                raise InputError("no row has both its y and its covariates")
            with group.costs.phase("read"):
                terms = total.distributed_terms(
                    group, True, observed if len(observed) < n else None
                )
            labels = [_name_of(term, number) for number, term in enumerate(total.terms, 1)]
            weights = self._estimate(terms, labels, table, family, options)
            if len(observed) < n:
                del terms
                with group.costs.phase("read"):
                    terms = total.distributed_terms(group, True, None)
            variances = [each["value"] for each in self.parameters_.values()]
            blups = [
                v * whole_product(term, weights) for v, term in zip(variances, terms, strict=False)
            ]
            self.blups_ = {f"blup{number}": blup for number, blup in enumerate(blups, 1)}
            self.ids_, self.blup_, self.classes_ = ids, np.sum(blups, axis=0), table.classes
            is_lost = np.isfinite(table.y[:, 0]) & np.isnan(table.covariates).any(axis=1)
            self.n_missing_covariate_ = int(is_lost.sum())
        return self

    def _estimate(
        self,
        terms: list[RowMatrix],
        labels: list[str],
        table: TraitTable,
        family: Family | None,
        options: SearchOptions,
    ) -> Array:
        """Sets all that needs only the observed rows. It gives A⁻¹ times their residuals, whole, in
        the units of y."""
        group, layout, observed = terms[0].group, terms[0].layout, table.observed
        ours, nothing = observed[layout.mine], np.empty((layout.count, 0))
        design = Design.of(group, table.coded, table.covariates[ours], table.terms)
        with group.together():
            rows = design.at(table.covariates[ours])
        sizes = None if table.sizes is None else table.sizes[ours]
        given = Observations(layout, nothing, table.y[ours], rows, nothing, None, sizes)
        names = ["intercept", *design.labels]
        data = FamilyData.of(group, given, family, names) if family else None
        training = data.training if data else Training(group, given, "constant", 0.0, lonlat=False)
        training.require_spare_rows()
        if training.is_explained:
            raise InputError(
                "y does not vary about its mean and covariates, so it has no variance to share"
            )
        has_noise = family is None or family.size_name == NOISE
        components = Components(terms, labels, has_noise)
        # One trial, or a shape, leaves as little room for a term like the identity as noise does.
        require_identifiable(
            terms, training.values[:, 1:], labels, self.family not in ("poisson", "binomial")
        )
        if len(bad := np.flatnonzero(~(components.spreads > 0))):
            raise indefinite(f"the mean entry of {labels[bad[0]]} is above its mean diagonal")

        def for_every_row(ours: Array, elsewhere: float) -> Array:
            whole = np.full(len(table.y), elsewhere)
            whole[observed] = gather_everywhere(group, ours, layout)
            return whole

        with (
            options.checkpoint.run(lambda: self._identity(terms, given, family, options.settings)),
            group.progress("reml").in_stages(),
        ):
            found = (
                laplace_maximum(data, components, options)
                if data
                else gaussian_maximum(training, components, options)
            )
            solved, unit = found.solved, training.y_scale
            if self.leave_one_out:
                show_stage("leaving rows out")
                self.adjusted_y_ = for_every_row(unit * solved.residuals[:, 0], np.nan)
                self.loo_blup_ = for_every_row(
                    unit * left_out_blups(solved, training.values), np.nan
                )
        self.converged_, self.info_ = found.converged, solved.system.describe()
        self.info_ |= {"passes": group.costs.passes} | (
            {"approximation": NOT_BOUNDED} if family else {}
        )
        covariance = self._summarise_variances(training, components, found)
        self._summarise_model(training, found, covariance, names)
        return for_every_row(solved.solution.x[:, 0] / solved.multiple / unit, 0.0)

    def _summarise_variances(
        self, training: Training, components: Components, found: Maximum
    ) -> Array:
        """It gives the covariance of the position."""
        group, optimum, count = training.group, found.optimum, len(components.spreads)
        position, size = optimum.position, len(components.is_noise)
        is_free, own = (
            found.domain.is_inside(position),
            [f"variance{at + 1}" for at in range(count)],
        )
        covariance, self.info_["blur"] = group.decide(
            lambda: (optimum.point.covariance(is_free), optimum.point.blur(is_free))
        )

        def variances(at: Array) -> Array:
            return training.y_scale**2 * components.variances(at[:size])[:size]

        def shares(at: Array) -> Array:
            total = at[:count].sum()
            return np.append(at[:count], total) / (total + found.residual_variance(at))

        errors = np.where(
            is_free[:size], summary.delta_errors(variances, position, covariance), np.nan
        )
        table = summary.entries([*own, NOISE][:size], variances(position), errors)
        self.parameters_ = {name: entry | {"held": False} for name, entry in table.items()}
        if found.family and found.family.parameter_name:
            is_held = self.shape is not None or self.df is not None
            variance = 0.0 if is_held else covariance[size, size]
            self.parameters_ |= summary.family_entry(found.family, is_held, variance)
        errors = summary.delta_errors(shares, position, covariance)
        is_known = np.append(is_free[:count], is_free[:count].any()) & (errors > 1e-9)
        self.shares_ = summary.entries(
            [*own, "total"], shares(position), np.where(is_known, errors, np.nan)
        )
        self.gain_left_ = optimum.gain_left
        estimated = [name for name, each in self.parameters_.items() if not each["held"]]
        if at_bound := [name for name, free in zip(estimated, is_free, strict=False) if not free]:
            group.warn(
                f"the estimate of {', '.join(at_bound)} is at its bound, "
                "so it has no standard error"
            )
        return covariance

    def _summarise_model(
        self, training: Training, found: Maximum, covariance: Array, names: list[str]
    ) -> None:
        solved, count = found.solved, sum(not each["held"] for each in self.parameters_.values())
        covariance = (
            covariance[count:, count:] if len(covariance) > count else solved.coefficient_covariance
        )
        self.coefficient_table_ = training.coefficient_table(names, solved.weights, covariance)
        log_unit, self.n_samples_fit_ = math.log(training.y_scale), training.n
        self.loglik_ = combine(-training.n * log_unit, (1.0, found.loglik))
        restricted = combine(
            solved.restriction + training.regressors * log_unit, (1.0, self.loglik_)
        )
        self.restricted_loglik_ = restricted if self.objective == REML else None
        self.aic_ = summary.aic(self.loglik_.value, count + training.regressors)
