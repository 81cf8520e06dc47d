"""What the two scikit-learn estimators share: their inputs, predictions and files."""

import os
from dataclasses import fields, is_dataclass, replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin, clone
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from srinv_mpi.base.arrays import Array
from srinv_mpi.base.errors import InputError
from srinv_mpi.files.checkpoint import Checkpoint
from srinv_mpi.gp.model import Inputs
from srinv_mpi.gp.model_file import predictor_of, save_models
from srinv_mpi.gp.prediction import Predictor
from srinv_mpi.gp.training import Observations
from srinv_mpi.inverse.arguments import per_point
from srinv_mpi.matrices.kernels import Matern
from srinv_mpi.parallel.backend import backend_name
from srinv_mpi.parallel.group import Group
from srinv_mpi.parallel.layout import Layout, RowBlocks, gather_everywhere
from srinv_mpi.parallel.rows import Given


def _column_names(table: Any) -> list[str] | None:
    table = table.rows if isinstance(table, RowBlocks) else table
    names = list(getattr(table, "columns", [getattr(table, "name", None)]))
    return names if all(isinstance(name, str) for name in names) else None


class Regressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Every process makes the same calls. Arrays are whole, unless passed as `RowBlocks`."""

    kernel: Any
    comm: Any
    threads: int | None
    memory: int | str | None
    progress: bool
    lonlat: bool
    checkpoint: "str | os.PathLike[str] | None"
    checkpoint_every: float | None

    def _group(self) -> Group:
        return Group(self.comm, threads=self.threads, memory=self.memory, progress=self.progress)

    def _checkpoint(self, group: Group, column: int) -> Checkpoint:
        """Each further column of y has a folder of its own."""
        folder = self.checkpoint
        if folder is not None and column:
            folder = os.path.join(folder, f"column{column}")
        return Checkpoint(group, folder, self.checkpoint_every)

    def _points(self, group: Group, X: Any, reset: bool) -> Given:
        in_blocks = isinstance(X, RowBlocks)
        with group.together():
            rows = X.rows if in_blocks else X
            if np.ma.is_masked(rows):
                raise InputError("X has masked values: fill them or leave those rows out")
            least = int(not in_blocks)
            rows = validate_data(
                self, rows, reset=reset, dtype=np.float64, ensure_min_samples=least
            )
        return Given(group, RowBlocks(rows) if in_blocks else rows, "X")

    def _observations(
        self, group: Group, X: Any, y: Any, covariates: Any = None, known_noise: Any = None
    ) -> list[tuple[Observations, Inputs]]:
        """One for each column of y."""
        backend_name(group)
        points = self._points(group, X, reset=True)
        layout = points.layout
        with group.together():
            if y is None:
                raise InputError(
                    f"{type(self).__name__} requires y to be passed, but the target y is None"
                )
            if not isinstance(y, RowBlocks) and not np.ma.is_masked(y):
                check_array(y, ensure_2d=False, input_name="y", estimator=self)
        targets, nothing = Given(group, y, "y", layout), points.rows[:, :0]
        extra, noise, count = nothing, nothing, targets.rows.shape[1]
        if covariates is not None:
            extra = Given(group, covariates, "covariates", layout).rows
        if known_noise is not None:
            noise = per_point(group, layout, known_noise, "the known noise")
        if noise.shape[1] not in (0, 1, count):
            raise InputError(f"the known noise has {noise.shape[1]} columns, but y has {count}")
        self._is_vector = targets.is_vector
        names = getattr(self, "feature_names_in_", None)
        inputs = Inputs(
            dim=points.rows.shape[1],
            covariates=extra.shape[1],
            lonlat=bool(self.lonlat),
            x_names=None if names is None else list(names),
            covariate_names=_column_names(covariates),
        )

        def of_column(at: int) -> tuple[Observations, Inputs]:
            own_noise = noise[:, [at]] if noise.shape[1] > 1 else noise
            given = Observations(layout, points.rows, targets.rows[:, [at]], extra, own_noise)
            y_names = _column_names(y)
            return given, replace(inputs, y_name=y_names[at] if y_names else None)

        return [of_column(at) for at in range(count)]

    def _covariates(self, group: Group, covariates: Any, layout: Layout) -> Array | None:
        """Our rows, with named columns in the model's order."""
        inputs, names = self._models[0].inputs, _column_names(covariates)
        rows = None if covariates is None else Given(group, covariates, "covariates", layout).rows
        if (given := 0 if rows is None else rows.shape[1]) != inputs.covariates:
            raise InputError(
                f"the model has {inputs.covariates} covariate(s), but {given} were passed"
            )
        if (
            rows is None
            or names == inputs.covariate_names
            or not (names and inputs.covariate_names)
        ):
            return rows
        if sorted(names) != sorted(set(inputs.covariate_names)):
            raise InputError(f"the model's covariates are {inputs.covariate_names}, not {names}")
        return rows[:, [names.index(name) for name in inputs.covariate_names]]

    def _adopt(self, models: list[Any]) -> None:
        """Take fitted models, and set the attributes that end in an underscore."""
        self._models, inputs = models, models[0].inputs
        self.n_features_in_ = inputs.dim
        if inputs.x_names is not None:
            self.feature_names_in_ = np.array(inputs.x_names, dtype=object)
        self._predictors: list[Predictor] = [predictor_of(model) for model in models]

    def _each(self, name: str) -> Any:
        """An attribute of the model, or a list of them where y has several columns."""
        values = [getattr(model, name) for model in self._models]
        return values[0] if len(values) == 1 else values

    def predict(
        self, X: Any, return_std: bool = False, latent: bool = False, covariates: Any = None
    ) -> Array | tuple[Array, Array]:
        """The mean at each row of X and, with `return_std`, the standard deviation of a new
        observation there; `latent` leaves the noise out."""
        check_is_fitted(self)
        group = self._group()
        with group.call():
            points = self._points(group, X, reset=False)
            extra = self._covariates(group, covariates, points.layout)
            with group.together():
                each = [
                    p.predict(points.rows, extra, group.threads, return_std)
                    for p in self._predictors
                ]
            both = np.stack(each, axis=2)
            if not points.is_distributed:
                both = gather_everywhere(group, both, points.layout)
        noise = 0.0 if latent else np.array([predictor.noise for predictor in self._predictors])
        mean, sd = both[:, 0], np.sqrt(both[:, 1] + noise)
        if self._is_vector:
            mean, sd = mean[:, 0], sd[:, 0]
        return (mean, sd) if return_std else mean

    def save(self, path: "str | os.PathLike[str]") -> None:
        """Write one HDF5 file, which holds all that prediction needs."""
        check_is_fitted(self)
        group = self._group()
        with group.call():
            save_models(group, os.fspath(path), self._models, self._is_vector)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "_predictors"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_models" in state:
            self._predictors = [predictor_of(model) for model in self._models]

    def __sklearn_clone__(self) -> Self:
        # A communicator cannot be copied.
        parameters = self.get_params(deep=False)
        return type(self)(
            **{k: v if k == "comm" else clone(v, safe=False) for k, v in parameters.items()}
        )

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        parameters: dict[str, Any] = super().get_params(deep)
        if deep and is_dataclass(kernel := parameters["kernel"]):
            parameters |= {
                f"kernel__{field.name}": getattr(kernel, field.name) for field in fields(kernel)
            }
        return parameters

    def set_params(self, **parameters: Any) -> Self:
        """Also takes `kernel__nu` and the like. Kernels are immutable, so that makes a new one."""
        nested = {
            k.removeprefix("kernel__"): parameters.pop(k)
            for k in [*parameters]
            if k.startswith("kernel__")
        }
        super().set_params(**parameters)
        if nested:
            self.kernel = replace(self.kernel or Matern(), **nested)
        return self
