"""Variance components of stored matrices, such as a heritability."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from srinv_mpi.base import InputError, one_of, positive, whole_number
from srinv_mpi.base.choices import GAUSSIAN, LIKELIHOOD, REML
from srinv_mpi.families.catalogue import family_of, given_sizes
from srinv_mpi.families.contract import Family
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.files.store.identity import Identity, run_identity
from srinv_mpi.gp.fit.likelihood import Tolerances
from srinv_mpi.gp.observations import choose_covariates
from srinv_mpi.gp.reml import results, summary
from srinv_mpi.gp.reml.data import TraitData, trait_data
from srinv_mpi.gp.reml.identifiability import Unidentifiable
from srinv_mpi.gp.reml.search import SearchOptions, find_maximum
from srinv_mpi.gp.reml.table import TraitTable
from srinv_mpi.gp.validation.sets import random_folds
from srinv_mpi.inverse.covariance import PathLike
from srinv_mpi.inverse.laplace.mode import NOT_BOUNDED
from srinv_mpi.inverse.settings import DEFAULT_TOL, Settings
from srinv_mpi.matrices.contract import RowMatrix
from srinv_mpi.matrices.matrix import MatrixSum, as_matrix
from srinv_mpi.matrices.sums import SumRows
from srinv_mpi.parallel import ProcessGroup, digest_rows

_OPTIONAL = ("covariances_", "correlations_", "tests_", "accuracy_", "liability_shares_")


def _name_of(matrix: Any, number: int) -> str:
    path = getattr(matrix, "path", None)
    return f"matrix {number}" + (f" ({path})" if path else "")


class VarianceComponents:
    """y ~ N(Xβ, Σ vᵢKᵢ + noise · I), with an intercept. `fit` is collective.

    After it: `parameters_`, `shares_` and `coefficient_table_`, with standard errors;
    `restricted_loglik_`, `loglik_`, `aic_`, `gain_left_`, `converged_`, `n_samples_fit_`,
    `n_missing_covariate_` (rows with a y that were left out) and `info_`. For every row there are
    `ids_`, each component's prediction in `blups_` ("blup1", ...), and their sum, `blup_`.

    With several traits, each vᵢ and the noise are matrices between them, in `covariances_` and
    `correlations_`. The arrays then have a column for each trait.

    matrices: each a `Matrix` or an array. The rows are those of the first that has ids.
    objective: "reml" or "likelihood".
    refine: the most Newton steps. By default it goes on until it has converged, and raises
        `NotConverged` if it cannot.
    leave_one_out: also give `loo_blup_`, each observed row's blup from the other rows, and
        `adjusted_y_`, which is y less Xβ. Both are NaN elsewhere. Without a dense factorisation,
        the first is known only at 512 random rows.
    se: also give the predictions' standard errors, in `ses_` ("se1", ...) and `se_`.
    test: also give `tests_`, a likelihood-ratio test of each component.
    folds: also give `accuracy_`, with each of so many random sets of rows held out in turn.
    prevalence: the share of cases in the population, for each trait. It adds `liability_shares_`.
    family, shape, df: as in `GaussianProcess`. The components are then on the link's scale, and
        `shares_` count what the family itself varies there. `classes_` has any two labels of y.
    covariates: formulas of the columns of `fit`'s covariates, such as "poly(age,2), sex".
    similar_labels: as in `KernelMatrix`, for the labels of covariates and groups.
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
    se = test = False
    folds: int | None = None
    prevalence: Any = None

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
        se: bool = False,
        test: bool = False,
        folds: int | None = None,
        prevalence: Any = None,
    ) -> None:
        self.se, self.test, self.folds, self.prevalence = se, test, folds, prevalence
        self.family, self.shape, self.df, self.covariates = family, shape, df, covariates
        self.matrices, self.objective, self.refine = matrices, objective, refine
        self.leave_one_out, self.similar_labels = leave_one_out, similar_labels
        self.method, self.sketch, self.rank, self.tree = method, sketch, rank, tree
        self.tol, self.logdet_tol, self.seed = tol, logdet_tol, seed
        self.comm, self.threads, self.memory, self.progress = comm, threads, memory, progress
        self.checkpoint, self.checkpoint_every = checkpoint, checkpoint_every

    def _checked(self, group: ProcessGroup) -> tuple[MatrixSum, Family | None, SearchOptions]:
        with group.together():
            listed = self.matrices if isinstance(self.matrices, list | tuple) else [self.matrices]
            if not listed:
                raise InputError("variance components need at least one matrix")
            total = MatrixSum(tuple(map(as_matrix, listed)), (1.0,) * len(listed))
            settings, family = Settings.of(vars(self)), family_of(self.family, self.shape, self.df)
            steps = None if self.refine is None else whole_number(self.refine, "refine", 0)
            is_restricted = one_of(self.objective, (REML, LIKELIHOOD), "objective") == REML
            logdet_tol = (
                None if self.logdet_tol is None else positive(self.logdet_tol, "logdet_tol")
            )
            checkpoint = Checkpoint.of(group, self.checkpoint, self.checkpoint_every)
            tolerances = Tolerances(positive(self.tol, "tol"), logdet_tol)
            if family and (self.folds is not None or self.prevalence is not None):
                raise InputError(f"folds and prevalence are for Gaussian fits, not {family.name}")
            if self.test and steps is not None:
                raise InputError("a test compares two maxima, so it takes no limit on the steps")
        extras = self.leave_one_out, self.se, self.test, self.folds, repr(self.prevalence)
        group.require_same(
            (settings, family, steps, is_restricted, tolerances, extras), "the options"
        )
        return total, family, SearchOptions(settings, checkpoint, tolerances, is_restricted, steps)

    def _identity(
        self, terms: list[RowMatrix], data: TraitData, family: Family | None, settings: Settings
    ) -> Identity:
        matrices = {str(at): {**t.fingerprint(), "scale": t.scale} for at, t in enumerate(terms)}
        given, own = data.given, family.describe() if family else {}
        columns = [given.y, given.covariates, *([] if given.sizes is None else [given.sizes])]
        columns += [1.0 * data.cells.whole[:, given.layout.mine].T] * bool(data.stacked)
        digest = digest_rows(terms[0].group, given.layout, np.column_stack(columns))
        return run_identity(
            "reml", settings, objective=self.objective, matrices=matrices, y=digest, **own
        )

    def fit(
        self,
        y: Any,
        covariates: Any = None,
        *,
        groups: Any = None,
        trials: Any = None,
        exposure: Any = None,
    ) -> Self:
        """Collective: estimates the variances, from the rows whose y and covariates are known.

        y: whole, with NaN where it was not observed, and a column for each trait. With an index, it
            is matched by id, and an id may then have several records. The ids are then a last
            group too, unless one of the groups has them already. `groups_` names the groups.
        covariates: further regressors, likewise. Text and categories become indicators.
        groups: labels, likewise. Each column adds a component, after those of the matrices. One in
            which some id's records differ has no prediction.
        trials, exposure: likewise, for the families that take them.
        """
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        group = ProcessGroup.of(
            self.comm, threads=self.threads, memory=self.memory, progress=self.progress
        )
        with group.call():
            total, family, options = self._checked(group)
            with group.together():
                sizes = given_sizes(self.family, trials, exposure)
            rows = group.decide(lambda: (total.n, total.ids))
            if self.covariates is not None and covariates is None:
                raise InputError("the option covariates has formulas, so fit needs their columns")
            given = y, covariates, groups, sizes
            table = TraitTable.of(group, given, rows, family, self.similar_labels)
            chosen = choose_covariates(group, None, covariates, self.covariates, None)
            found = self._estimate(
                group, total, replace(table, terms=chosen.terms), family, options
            )
        vars(self).update(dict.fromkeys(_OPTIONAL), **found, ids_=rows[1])
        return self

    def _estimate(
        self,
        group: ProcessGroup,
        total: MatrixSum,
        table: TraitTable,
        family: Family | None,
        options: SearchOptions,
    ) -> dict[str, Any]:
        """The fitted attributes."""
        if not len(observed := table.observed):
            raise InputError("no row has both its y and its covariates")
        with_ids = table.with_ids_as_group()
        if self.leave_one_out and table.names[1:]:
            raise InputError("leave_one_out takes one trait: for several, give folds")
        owners, factors, folds = table.owners[observed], None, None
        if self.prevalence is not None:
            factors = summary.liability_factors(table.y[observed], table.names, self.prevalence)
        if self.folds is not None:  # an individual's records stay together
            distinct, places = np.unique(owners, return_inverse=True)
            folds = random_folds(self.folds, len(distinct), options.settings.seed)[places]
        is_whole = np.array_equal(owners, np.arange(table.owners[-1] + 1))
        with group.costs.phase("read"):
            matrices = total.distributed_terms(group, True, None if is_whole else owners)
        names = [_name_of(term, at) for at, term in enumerate(total.terms, 1)]
        try:
            data = trait_data(matrices, names, with_ids or table, family)
        except Unidentifiable:
            if not with_ids:
                raise
            trait_data(matrices, names, table, family)  # refuses it, if the ids are not the cause
            raise InputError(
                "repeated ids get a component of their own, for the permanent environment, but the "
                "data cannot tell it from the other terms: leave out the matrix or the group that "
                "makes it up, or give each id one row"
            ) from None
        table = with_ids or table
        terms = data.terms
        with (
            options.checkpoint.run(lambda: self._identity(terms, data, family, options.settings)),
            group.progress("reml").in_stages(),
        ):
            maximum = find_maximum(data, options)
            found = results.estimates(data, table, maximum, options)
            found["info_"] |= SumRows(matrices, [1.0] * len(matrices)).describe()
            if self.test:
                found |= results.tests(data, maximum, options, len(terms))
            if self.leave_one_out:
                found |= results.left_out(data, table, maximum)
            if folds is not None:
                found |= results.accuracy(data, table, maximum, folds)
            if factors is not None:
                found["liability_shares_"] = summary.on_liability_scale(found["shares_"], factors)
            if not is_whole:
                with group.costs.phase("read"):
                    matrices = total.distributed_terms(group, True, None)
            with group.costs.phase("predict"):
                predicted, se_gap = results.predictions(
                    data, table, maximum, matrices, bool(self.se)
                )
        found["info_"] |= {"passes": group.costs.passes} | ({"se_gap": se_gap} if self.se else {})
        found["info_"] |= {"approximation": NOT_BOUNDED} if family else {}
        return found | predicted | {"groups_": table.group_names}
