"""A Gaussian process for two classes, with scikit-learn's conventions."""

from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d

from srinv_mpi.base import Array, InputError
from srinv_mpi.base.choices import BERNOULLI
from srinv_mpi.base.labels import is_text_code, label_codes
from srinv_mpi.base.table import Table
from srinv_mpi.gp.estimators import GaussianProcess
from srinv_mpi.gp.options import KernelEstimator
from srinv_mpi.inverse.covariance import PathLike
from srinv_mpi.inverse.settings import DEFAULT_TOL
from srinv_mpi.kernels.tables import column_names
from srinv_mpi.parallel import ProcessGroup, RowBlocks, in_form_of, own_rows

_SHARED = (
    *("n_features_in_", "feature_names_in_", "kernel_", "loglik_", "converged_", "info_"),
    *("parameters_", "coefficient_table_", "aic_"),
)


def _labels(y: Any) -> Array:
    if (rows := own_rows(y)) is None:
        raise InputError("a classifier requires y to be passed, but the target y is None")
    labels = column_or_1d(rows, warn=True)
    if len(labels) or not isinstance(y, RowBlocks):
        check_classification_targets(
            check_array(labels, ensure_2d=False, dtype=None, input_name="y")
        )
    return np.asarray(labels)


class GaussianProcessClassifier(ClassifierMixin, KernelEstimator):
    """Two classes, whose log-odds are a trend plus a function with the covariance `kernel`.

    It is `GaussianProcess(family="bernoulli")`, which a fit leaves as `model_`, for draws, averages
    and the latent function. `fit` and the predictions are collective.

    kernel, trend, ard, objective, refine, covariates, similar_labels, mean, lonlat, sketch, rank,
        tree, neighbours, product, method, tol, logdet_tol, seed, comm, threads, memory, checkpoint,
        checkpoint_every, progress: as in `GaussianProcess`.
    """

    def __init__(
        self,
        kernel: Any = None,
        trend: str = "constant",
        ard: bool = False,
        *,
        objective: str = "likelihood",
        refine: int | None = None,
        covariates: Any = None,
        similar_labels: str | None = None,
        mean: float = 0.0,
        lonlat: bool = False,
        sketch: str = "auto",
        rank: int | str | None = None,
        tree: str = "butterfly",
        neighbours: int | None = None,
        product: str = "auto",
        method: str = "auto",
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
        for name, value in [*locals().items()]:
            if name != "self":
                setattr(self, name, value)

    comm: Any

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _adopt(self, model: GaussianProcess, classes: Array) -> Self:
        self.model_, self.classes_ = model, classes
        for name in vars(model).keys() & {*_SHARED}:
            setattr(self, name, getattr(model, name))
        return self

    def fit(self, X: Any, y: Any, covariates: Any = None) -> Self:
        """Collective: estimates what is None in the kernel, then solves for the model.

        X, covariates: as in `GaussianProcess.fit`.
        y: one of two labels for each row. `classes_` has them in order.
        """
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        group = ProcessGroup.of(self.comm)
        with group.call():
            with group.together():
                own = np.unique(labels := _labels(y))[:3]
            classes = np.unique(
                np.concatenate([each for each in group.allgather(own) if len(each)] or [own])
            )
        if len(classes) > 2:
            raise InputError("Only binary classification is supported, and y has more classes")
        if len(classes) < 2:
            raise InputError("y has a single class, and more than one class is needed")
        coded: Any = (labels == classes[1]).astype(float)
        coded = Table(coded, [*names]) if (names := column_names(own_rows(y))) else coded
        model = GaussianProcess(**self.get_params(deep=False), family=BERNOULLI)
        model.fit(X, in_form_of(y, coded), covariates)
        if classes.dtype.kind not in "iuf" or classes.tolist() != [0, 1]:
            model._with_inputs(classes=[*map(str, classes.tolist())])
        return self._adopt(model, classes)

    def predict_proba(self, X: Any, covariates: Any = None) -> Array:
        """Collective: the probability of each of `classes_`, as columns.

        X, covariates: as in `GaussianProcess.predict`.
        """
        check_is_fitted(self)
        second = self.model_.predict(X, covariates=covariates)
        return np.column_stack([1 - np.asarray(second), second])

    def predict(self, X: Any, covariates: Any = None) -> Array:
        """Collective: the likelier class of each row. That takes no variances.

        X, covariates: as in `GaussianProcess.predict`.
        """
        check_is_fitted(self)
        log_odds = np.asarray(self.model_.predict(X, latent=True, covariates=covariates))
        return np.asarray(self.classes_[(log_odds > 0).astype(int)])

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Collective: writes the model at `path`, with `overwrite` as in `GaussianProcess.save`."""
        check_is_fitted(self)
        self.model_.save(path, overwrite)

    @classmethod
    def load(cls, path: PathLike, comm: Any = None) -> Self:
        """Collective: the classifier in a file of a Bernoulli model. Its labels are numbers if the
        file's all are, and otherwise text.

        path, comm: as in `GaussianProcess.load`.
        """
        model = GaussianProcess.load(path, comm)
        if getattr(model, "family", None) != BERNOULLI or not model._is_vector:
            raise InputError(f"{path} holds no model of two classes: load it as a GaussianProcess")
        labels = model.describe()["classes"] or ["0", "1"]
        codes, options = label_codes(labels), model.get_params(deep=False)
        classes = np.array(labels) if is_text_code(codes).any() else codes.astype(int)
        return cls(**{name: options[name] for name in cls._get_param_names()})._adopt(
            model, classes
        )
