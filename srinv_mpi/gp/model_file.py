"""Models in one versioned HDF5 file: arrays as datasets, and the rest as JSON records."""

from collections import ChainMap
from dataclasses import dataclass, fields
from typing import Any

from srinv_mpi.base import Estimate, InputError
from srinv_mpi.families.catalogue import family_of
from srinv_mpi.families.contract import Family
from srinv_mpi.files.atomic import check_output
from srinv_mpi.files.store.container import add_array, create_stored, open_stored
from srinv_mpi.files.store.records import RecordType, Schema
from srinv_mpi.gp.model import Inputs, Joint, Knots, Model
from srinv_mpi.gp.noise_function import NoiseFunction
from srinv_mpi.gp.posterior import Component, KernelNode, Mixture
from srinv_mpi.gp.trend import Trend, TrendError
from srinv_mpi.kernels.contract import Kernel, kernel_from_record
from srinv_mpi.kernels.coregional import Coregional  # noqa: F401 (a record names it by its tag)
from srinv_mpi.kernels.matern import Matern, SquaredExponential
from srinv_mpi.parallel import Layout, ProcessGroup, share_whole, shared

FORMAT_VERSION = 3
_HEADER_KEYS = ("models", "is_vector", "options")
# The names of these classes and of their fields are the format. A new field needs a default.
_RECORDS: tuple[Any, ...] = (
    Model,
    Mixture,
    Component,
    KernelNode,
    Inputs,
    Knots,
    Trend,
    TrendError,
    Estimate,
)
_RECORDS += (NoiseFunction, Joint)
_SCHEMA = Schema(
    RecordType("Kernel", Kernel, lambda kernel: kernel.to_record(), kernel_from_record),
    RecordType(
        "Family",
        Family,
        lambda family: {k: v for k, v in family.describe().items() if k != "link"},
        lambda stored: family_of(stored.pop("family"), **stored),
    ),
    *(
        RecordType.of_attributes(kind.__name__, kind, " ".join(each.name for each in fields(kind)))
        for kind in _RECORDS
    ),
    # Only format 1 wrote these. Kernels now make their own records.
    RecordType.of_attributes("Matern", Matern, "nu lengthscale variance"),
    RecordType.of_attributes("SquaredExponential", SquaredExponential, "lengthscale variance"),
)


@dataclass(frozen=True)
class ModelFile:
    models: list[Any]  # one for each column of y
    is_vector: bool  # whether y had no columns
    options: dict[str, Any]  # of the estimator

    def save(self, group: ProcessGroup, path: str) -> None:
        """Collective: the root writes the file."""

        def write() -> None:
            arrays: dict[str, Any] = {}
            header = {key: _SCHEMA.encode(getattr(self, key), arrays) for key in _HEADER_KEYS}
            check_output(path, size=sum(array.nbytes for array in arrays.values()))
            with create_stored(path, "model", FORMAT_VERSION, header) as file:
                for name, array in arrays.items():
                    add_array(file, name, array)

        with group.costs.phase("write"):
            group.on_root(write)

    @classmethod
    def load(cls, group: ProcessGroup, path: str) -> "ModelFile":
        """Collective: from a file of any released format."""
        with group.costs.phase("read"):
            large = _large_arrays(group, path)
        with (
            group.costs.phase("read"),
            group.together(),
            open_stored(path, "model", FORMAT_VERSION) as (file, header),
        ):
            arrays = ChainMap(large, file)
            try:
                parts = {key: _SCHEMA.decode(header.get(key), arrays) for key in _HEADER_KEYS}
            except (TypeError, AttributeError, KeyError) as error:
                raise InputError(
                    f"{path} is not a model that this srinv can read: {error}"
                ) from None
        if header["format_version"] == 1:
            parts["options"] = _options_of_format1(parts["models"][0])
        return cls(**parts)


def _large_arrays(group: ProcessGroup, path: str) -> dict[str, Any]:
    """Collective. Each process reads a share of them, and each node then holds them once."""
    if group.size == 1:
        return {}
    with group.together(), open_stored(path, "model", FORMAT_VERSION) as (file, _):
        layouts = {
            name: Layout.even(len(each), group)
            for name, each in file.items()
            if each.dtype == float and each.nbytes > shared.SHARE_ABOVE_BYTES
        }
        ours = {name: file[name][layout.mine] for name, layout in layouts.items()}
    group.require_same(
        {name: (layouts[name].n, rows.shape[1:]) for name, rows in ours.items()}, f"the file {path}"
    )
    return {name: share_whole(group, ours.pop(name), layout) for name, layout in layouts.items()}


def _options_of_format1(model: Model | Mixture) -> dict[str, Any]:
    """It stored none, but the model shows these."""
    how = model.method
    options = {"seed": how["seed"], "tree": how["tree"] or "butterfly"}
    if isinstance(model, Mixture):
        return options | {"fitc": how["fitc"], "sketch": model.sketch}
    options |= {"objective": model.objective}
    options |= {"ard": any(isinstance(v, tuple) for v in model.kernel.parameters().values())}
    if model.weights is None:
        options |= {"approx": True, "rank": how["rank"], "sketch": how["sketch"]}
    return options
