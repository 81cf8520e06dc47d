"""The rows that a model was fitted on, and recognising them among new ones."""

from collections.abc import Sequence

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.base.labels import is_text_code
from srinv_mpi.gp.model import Model
from srinv_mpi.gp.posterior import Mixture
from srinv_mpi.kernels.features import as_angles, on_sphere

# Of a column's size: the rounding of a change of unit, and that of taking the trend from y.
_COORDINATE_ROUNDING, _Y_ROUNDING = 1e-13, 1e-10


def _comparable(points: Array) -> Array:
    """The codes of text span many powers of two, and their mantissas tell them apart."""
    return np.where(is_text_code(points), np.frexp(points)[0], points)


def given_columns(models: Sequence[Model | Mixture]) -> tuple[Array, Array]:
    """The coordinates and any kept covariates of each row that these models' fit was given. They
    are NaN where none of the models has the row."""
    first, masks = models[0], [getattr(model, "is_used", None) for model in models]
    n = len(first.points if masks[0] is None else masks[0])
    x, covariates = (
        np.full((n, count), np.nan) for count in (first.inputs.dim, first.inputs.covariates)
    )
    for model, is_used in zip(models, masks, strict=True):
        rows = slice(None) if is_used is None else is_used
        x[rows] = as_angles(model.points) if model.inputs.lonlat else model.points
        if (kept := getattr(model, "covariates", None)) is not None:
            covariates[rows] = kept
    return x, covariates


class TrainingRows:
    """A row is one of them if its coordinates and its y are the same. Not collective."""

    def __init__(self, model: Model | Mixture) -> None:
        from scipy.spatial import cKDTree

        self._model, rows = model, _comparable(model.points)
        self._has_residuals = isinstance(model, Model) and model.observed is None
        steps = _COORDINATE_ROUNDING * np.abs(rows).max(axis=0)
        if model.inputs.lonlat:
            steps[:] = np.linalg.norm(steps)
        # The sampler's models of formats 1 and 2 hold no y, so their coordinates alone decide.
        if (y := getattr(model, "residuals" if self._has_residuals else "observed")) is not None:
            size = np.abs(y).max() + np.abs([model.mean, *getattr(model, "coefficients", ())]).sum()
            rows, steps = np.column_stack([rows, y]), np.append(steps, _Y_ROUNDING * size)
        self._steps = np.where(steps > 0, steps, _COORDINATE_ROUNDING)
        self._tree = cKDTree(rows / self._steps, balanced_tree=False, compact_nodes=False)

    def own_places(self) -> Array:
        """The `places` of the training rows themselves. Rows that are the same share one."""
        return np.asarray(self._tree.query(self._tree.data, p=np.inf)[1])

    def places(self, given: Array, y: Array) -> Array:
        """Of each row among the training rows, or -1. `given` has its x and covariates."""
        model = self._model
        x, covariates = np.hsplit(given, [model.inputs.dim])
        points = on_sphere(x) if model.inputs.lonlat else x
        if self._has_residuals and isinstance(model, Model):
            design = model.design(points, model.inputs.design.at(covariates))
            y = y - model.mean - design @ model.coefficients
        rows = np.column_stack([_comparable(points), y])[:, : len(self._steps)]
        rows = np.clip(rows, -1e100 * self._steps, 1e100 * self._steps) / self._steps
        distances, places = self._tree.query(rows, p=np.inf, distance_upper_bound=1)
        return np.where(distances <= 1, places, -1)
