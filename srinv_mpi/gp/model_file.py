"""Models in one versioned HDF5 file: arrays as datasets, and the rest as JSON. No pickle."""

import math
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from srinv_mpi.base.errors import InputError
from srinv_mpi.base.estimate import Estimate
from srinv_mpi.files.atomic import check_output
from srinv_mpi.files.stored import add_array, create_stored, open_stored
from srinv_mpi.gp.model import Inputs, Knots, Model
from srinv_mpi.gp.posterior import Component, Mixture, MixturePredictor
from srinv_mpi.gp.prediction import ModelPredictor, Predictor
from srinv_mpi.gp.trend import Trend
from srinv_mpi.matrices.kernels import Matern, SquaredExponential
from srinv_mpi.parallel.group import Group

FORMAT_VERSION = 1
# These names and the fields of these classes are the format: changing one needs a migration.
_RECORDS: dict[str, Any] = {
    record.__name__: record
    for record in (
        Model,
        Mixture,
        Component,
        Inputs,
        Knots,
        Trend,
        Estimate,
        Matern,
        SquaredExponential,
    )
}


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.ndarray):
        known = (name for name, array in arrays.items() if array is value)
        name = next(known, f"array{len(arrays)}")
        arrays[name] = value
        return {"array": name}
    if is_dataclass(value):
        parts = {field.name: _encode(getattr(value, field.name), arrays) for field in fields(value)}
        return {"record": type(value).__name__, "fields": parts}
    if isinstance(value, dict):
        return {"mapping": {key: _encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(float(value))}
    return value


def _decode(value: Any, file: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item, file) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return file[value["array"]][()]
    if "float" in value:
        return float(value["float"])
    parts = {
        key: _decode(item, file)
        for key, item in value["fields" if "record" in value else "mapping"].items()
    }
    return _RECORDS[value["record"]](**parts) if "record" in value else parts


def save_models(
    group: Group, path: str, models: list[Model] | list[Mixture], is_vector: bool = True
) -> None:
    """Collective. There is a model for each column of y; `is_vector` says that y had no columns."""

    def write() -> None:
        arrays: dict[str, Any] = {}
        header = {"models": _encode(models, arrays), "is_vector": is_vector}
        check_output(path, size=sum(array.nbytes for array in arrays.values()))
        with create_stored(path, "model", FORMAT_VERSION, header) as file:
            for name, array in arrays.items():
                add_array(file, name, array)

    with group.costs.phase("write"):
        group.on_root(write)


def load_models(group: Group, path: str) -> tuple[list[Any], bool]:
    """Collective."""
    with (
        group.costs.phase("read"),
        group.together(),
        open_stored(path, "model", FORMAT_VERSION) as (file, header),
    ):
        try:
            return _decode(header["models"], file), header["is_vector"]
        except (TypeError, AttributeError) as error:
            raise InputError(f"{path} is not a model that this srinv can read: {error}") from None


def predictor_of(model: Model | Mixture) -> Predictor:
    return ModelPredictor(model) if isinstance(model, Model) else MixturePredictor(model)
