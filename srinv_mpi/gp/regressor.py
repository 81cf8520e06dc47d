"""What the two scikit-learn estimators share: their predictions and their files."""

import inspect
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from srinv_mpi.base import Array, InputError, NotConverged, as_columns
from srinv_mpi.base.quantities import as_numbers, column_units
from srinv_mpi.families.predictive import Predictive
from srinv_mpi.files.atomic import check_output
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.files.store.identity import RESOURCES
from srinv_mpi.gp import covariates as regressors
from srinv_mpi.gp.columns import COVARIATES, ModelColumns
from srinv_mpi.gp.columns import X as COORDINATES
from srinv_mpi.gp.design import Regressors
from srinv_mpi.gp.joint.predictor import response_predictors
from srinv_mpi.gp.joint.results import joint_description
from srinv_mpi.gp.model import Model
from srinv_mpi.gp.model_file import FORMAT_VERSION, ModelFile
from srinv_mpi.gp.noise import ARGUMENTS, ObservationNoise, noise_unit
from srinv_mpi.gp.observations import validated
from srinv_mpi.gp.options import KernelEstimator
from srinv_mpi.gp.predict.contract import PredictionOptions
from srinv_mpi.gp.predict.mixture import MixturePredictor
from srinv_mpi.gp.predict.predictor import ModelPredictor
from srinv_mpi.gp.training_rows import TrainingRows
from srinv_mpi.inverse.arguments import per_point
from srinv_mpi.inverse.settings import NO_PRODUCT
from srinv_mpi.kernels.tables import CodedTable, as_cells, column_at, column_names, columns_at
from srinv_mpi.parallel import (
    GivenRows,
    ProcessGroup,
    RowBlocks,
    gather_everywhere,
    in_form_of,
    own_rows,
)


class Regressor(MultiOutputMixin, RegressorMixin, KernelEstimator):
    """Every process makes the same calls. Arrays are whole, unless passed as `RowBlocks`."""

    comm: Any
    threads: int | None
    memory: int | str | None
    progress: bool
    lonlat: bool
    checkpoint: "str | os.PathLike[str] | None"
    checkpoint_every: float | None
    _in_the_model: tuple[str, ...] = ()  # options that a file takes from the fitted model

    def _group(self) -> ProcessGroup:
        return ProcessGroup.of(
            self.comm, threads=self.threads, memory=self.memory, progress=self.progress
        )

    def _unfitted_group(self) -> ProcessGroup:
        """Forgets an earlier fit, so that one which fails leaves nothing to predict with."""
        for name in [n for n in vars(self) if n.endswith("_") or n in ("_models", "_predictors")]:
            delattr(self, name)
        return self._group()

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_models")

    def _checkpoint(self, group: ProcessGroup) -> Checkpoint:
        return Checkpoint.of(group, self.checkpoint, self.checkpoint_every)

    def _columns(self, response: int = 0) -> ModelColumns:
        """What the fitted model takes. Each use needs its own, which remembers new labels."""
        return ModelColumns(self._models[response], vars(self).get("similar_labels"))

    def _training_rows(self, response: int = 0) -> TrainingRows:
        return TrainingRows(self._models[response])

    def _noises(self) -> list[ObservationNoise]:
        pairs = zip(self._models, self._predictors, strict=True)
        return [ObservationNoise(model, predictor.noise) for model, predictor in pairs]

    def _conformed(
        self, group: ProcessGroup, columns: ModelColumns, role: str, table: Any, layout: Any = None
    ) -> GivenRows:
        """Our rows of the coordinates or the covariates, as the model takes them."""
        with group.together():
            coded = columns.coded(role, own_rows(table))
            if role == COORDINATES:
                coded = validated(self, table, coded, is_fit=False)
        if columns.labels and isinstance(table, RowBlocks):
            coded = coded.with_all_levels(group)
        elif any(coded.levels):
            coded = coded.with_levels_in_use()
        name = "X" if role == COORDINATES else role
        with group.together():
            values = as_columns(coded.values, name)
            columns.require_count(role, values.shape[1])
            values = columns.conform(role, replace(coded, values=values))
        return GivenRows(group, in_form_of(table, values), name, layout)

    def _points(self, group: ProcessGroup, X: Any) -> GivenRows:
        """Our rows of the coordinates of a prediction, whether or not X has the covariates too."""
        if np.shape(own_rows(X))[-1:] > (self.n_features_in_,):
            X = self._split(group, X, None)[0]
        return self._conformed(group, self._columns(), COORDINATES, X)

    def _split(self, group: ProcessGroup, X: Any, covariates: Any) -> tuple[Any, Any]:
        """The coordinates and the covariates of a prediction. Unless those come apart, they are the
        columns of X that have their names, or else those that the option `covariates` gives."""
        inputs, chosen = self._models[0].inputs, vars(self).get("covariates")
        names, wanted = column_names(own_rows(X)), inputs.covariate_names
        if covariates is not None:
            return X, covariates
        if names and inputs.x_names and wanted:
            return X, X if {*wanted} & {*names} else None
        if chosen is None:
            return X, None
        with group.together():
            places = regressors.chosen_terms(rows := own_rows(X), chosen)[0]
            rest, covariates = regressors.split_off(rows, places, inputs.in_both_roles or ())
        return in_form_of(X, rest), in_form_of(X, covariates)

    def _adopt(self, models: list[Any], is_vector: bool) -> None:
        """Takes fitted models, and sets the attributes that end in an underscore."""
        self._models, self._is_vector, inputs = models, is_vector, models[0].inputs
        self.n_features_in_ = inputs.dim
        self._is_joint = bool(getattr(models[0], "joint", None))
        infos: Any = [
            NO_PRODUCT | model.method for model in models[: 1 if self._is_joint else None]
        ]
        self.n_samples_fit_, self.info_ = len(models[0].points), infos if infos[1:] else infos[0]
        if inputs.x_names is not None:
            self.feature_names_in_ = np.array(inputs.x_names, dtype=object)
        self.kernel_columns_ = ModelColumns(models[0]).used
        kind = ModelPredictor if isinstance(models[0], Model) else MixturePredictor
        self._predictors: list[Any] = (
            response_predictors(models) if self._is_joint else [*map(kind, models)]
        )

    @property
    def _infos(self) -> list[dict[str, Any]]:
        """That of each y."""
        return self.info_ if isinstance(self.info_, list) else [self.info_] * len(self._models)

    def _each(self, name: str) -> Any:
        """An attribute of the model, or a list of them where y has several columns."""
        values = [getattr(model, name) for model in self._models]
        return values[0] if len(values) == 1 else values

    def describe(self) -> Any:
        """The fitted model, as `model` in the command's JSON; a list where y has several columns
        with a model each. Not collective."""
        check_is_fitted(self)
        described = [model.describe() for model in self._models]
        if self._is_joint:
            return joint_description(described)
        return described[0] if len(described) == 1 else described

    def _new_sizes(
        self,
        group: ProcessGroup,
        X: Any,
        points: GivenRows,
        covariates: Array,
        arguments: dict[str, Any],
        is_needed: bool,
    ) -> Array:
        """Our rows of the noise, trials or exposure of a new observation of each y. They come from
        the `arguments` by role, and from the columns of X that held them in the fit. Unless a noise
        `is_needed`, it may be NaN."""
        layout, noises, names = points.layout, self._noises(), column_names(own_rows(X)) or ()
        labels, inputs = ARGUMENTS, np.hstack([points.rows, covariates])
        arguments = {role: values for role, values in arguments.items() if values is not None}
        rows = {r: per_point(group, layout, values, labels[r]) for r, values in arguments.items()}
        with group.together():
            given = {}
            for role, name in noises[0].columns_among(names, arguments).items():
                column = columns_at(own_rows(X), [names.index(name)])
                values = as_numbers(column_at(as_cells(column), 0))
                values = values if points.is_distributed else values[layout.mine]
                given[role] = CodedTable(values, [name], [], column_units(column))
            each = []
            for at, noise in enumerate(noises):
                for role, values in rows.items():
                    if (width := values.shape[1]) not in (1, len(noises)):
                        raise InputError(
                            f"{labels[role]} has {width} columns, but y has {len(noises)}"
                        )
                    unit = noise_unit(arguments[role])
                    given[role] = CodedTable(values[:, at % width], [labels[role]], [], [unit])
                each.append(noise.sizes(inputs, given))
                if is_needed and (noise.lacking(given) or np.isnan(each[-1]).any()):
                    gap = "a row with a missing error, or a weight that is missing or 0, has no sd"
                    raise InputError(
                        f"{noise.lacking(given) or gap}. The function's own needs only latent=True"
                    )
        return np.column_stack(each)

    @contextmanager
    def _asking(
        self, X: Any, covariates: Any, own: dict[str, Any] | None = None, needs_noise: bool = True
    ) -> Iterator[tuple[ProcessGroup, GivenRows, Any, Array]]:
        """Wraps a prediction. It gives our rows of the points, of the covariates' regressors, and
        of the sizes of a new observation of each y. Those are zero unless the rows' `own` are
        given, by role."""
        check_is_fitted(self)
        group = self._group()
        with group.call():
            coordinates, covariates = self._split(group, X, covariates)
            with group.together():
                columns = self._columns()
                if covariates is None:
                    columns.require_count(COVARIATES, 0)
            points = self._conformed(group, columns, COORDINATES, coordinates)
            extra, noise = points.rows[:, :0], np.zeros((len(points.rows), len(self._models)))
            if covariates is not None:
                extra = self._conformed(group, columns, COVARIATES, covariates, points.layout).rows
            if own is not None:
                noise = self._new_sizes(group, X, points, extra, own, needs_noise)
            design = self._models[0].inputs.design
            with group.costs.phase("predict"):
                yield group, points, Regressors(extra, design), noise

    def _request(self, group: ProcessGroup, **options: Any) -> PredictionOptions:
        with group.together():
            request = PredictionOptions(**options)
        group.require_same(request, "the options of a prediction")
        return request

    @staticmethod
    def _alike(group: ProcessGroup, points: GivenRows, ours: Array) -> Array:
        return ours if points.is_distributed else gather_everywhere(group, ours, points.layout)

    def _predict(
        self,
        X: Any,
        covariates: Any,
        own: dict[str, Any],
        wanted: tuple[str, ...],
        quantiles: Sequence[float] = (),
        exceed: float | None = None,
        **options: Any,
    ) -> dict[str, Array]:
        """The `columns` of the predictive distribution. `own` has the rows' noise, trials or
        exposure by role. A noise may be unknown only where `sd_latent` is wanted too."""
        check_is_fitted(self)
        is_plain = {*wanted} <= {"mean_latent", *["mean"] * (not self._noises()[0].latent_scale)}
        is_plain &= not quantiles and exceed is None
        is_latent = is_plain or {*wanted} == {"mean_latent", "sd_latent"}
        with self._asking(
            X, covariates, None if is_latent else own, "sd_latent" not in wanted
        ) as asked:
            group, points, extra, sizes = asked
            group.require_same((wanted, quantiles, exceed), "the columns of a prediction")
            asking = points.rows, extra, self._request(group, **options), not is_plain
            each = self._predictors[0].all_moments(group, *asking) if self._is_joint else []
            for predictor in self._predictors[len(each) :]:
                each.append(predictor.moments(group, *asking))
                if self._predictors[1:]:
                    predictor.forget_solvers()
            for info, moments in zip(self._infos, each, strict=True):
                errors = [part.get("product_error") or 0 for part in (info, moments.facts)]
                info.update(moments.facts, **({"product_error": max(errors)} if errors[1] else {}))
            found = []
            with group.together():
                for noise, moments, size in zip(self._noises(), each, sizes.T, strict=True):
                    variances = 0 * size if is_plain else moments.variances
                    predicted: Predictive = noise.predictive(moments.means, variances, size)
                    found.append(predicted.columns(wanted, quantiles, exceed))
            rows = self._alike(
                group, points, np.array([[*each.values()] for each in found]).T.copy()
            )
        rows = rows[..., 0] if self._is_vector else rows
        results = {name: rows[:, at] for at, name in enumerate(found[0])}
        for missed in (moments.shortfall for moments in each if moments.shortfall):
            raise NotConverged(missed).with_results(results)
        return results

    def _mean_and_sd(
        self,
        X: Any,
        covariates: Any,
        own: dict[str, Any],
        return_std: bool,
        latent: bool,
        **options: Any,
    ) -> Array | tuple[Array, Array]:
        wanted = (("mean", "sd"), ("mean_latent", "sd_latent"))[bool(latent)][
            : 1 + bool(return_std)
        ]
        try:
            mean, *sd = self._predict(X, covariates, own, wanted, **options).values()
        except NotConverged as error:
            if "mean_latent" in (results := getattr(error, "results", None) or {}):
                results["mean"] = results["mean_latent"]
            raise
        return (mean, sd[0]) if return_std else mean

    def save(self, path: "str | os.PathLike[str]", overwrite: bool = False) -> None:
        """Collective: writes one HDF5 file at `path`, which holds all that prediction needs.

        overwrite: also replace an HDF5 file that holds other data.
        """
        check_is_fitted(self)
        left_out, group = (*RESOURCES, *self._in_the_model), self._group()
        ours = next(kind for kind in type(self).__mro__ if "load" in vars(kind))
        names = inspect.signature(ours).parameters  # a subclass is loaded as its base
        options = {name: vars(self)[name] for name in names if name not in left_out}
        with group.call():
            group.on_root(lambda: check_output(os.fspath(path), overwrite=overwrite))
            ModelFile(self._models, self._is_vector, options).save(group, os.fspath(path))

    def __getstate__(self) -> dict[str, Any]:
        state = {k: v for k, v in super().__getstate__().items() if k != "_predictors"}
        return state | {"_format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (version := state.pop("_format_version", 1)) > FORMAT_VERSION:
            raise InputError(f"this pickle has format version {version}: upgrade srinv_mpi")
        options = inspect.signature(type(self)).parameters.values()
        newer = {each.name: each.default for each in options if each.default is not each.empty}
        super().__setstate__(newer | state)
        if "_models" in state:
            self._adopt(self._models, self._is_vector)
