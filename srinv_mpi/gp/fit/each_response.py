"""From an estimator's options to a model of each column of y."""

from typing import Any

import numpy as np

from srinv_mpi.base import InputError
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.files.store.identity import Identity, run_identity
from srinv_mpi.gp.fit.fitting import fit
from srinv_mpi.gp.fit.specification import Specification
from srinv_mpi.gp.joint.fitting import fit_joint
from srinv_mpi.gp.model import Inputs, Model, point_names
from srinv_mpi.gp.noise import as_variances, noise_unit
from srinv_mpi.gp.training import Observations
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.kernels.columns import bound, in_units, placed_on_sphere
from srinv_mpi.kernels.contract import Kernel
from srinv_mpi.kernels.matern import Matern
from srinv_mpi.kernels.translation import translated
from srinv_mpi.parallel import ProcessGroup, digest_rows


def kernel_for_inputs(kernel: Any, inputs: Inputs) -> tuple[Any, bool]:
    """The kernel to fit, and whether the points are first to be moved from angles into space."""
    if kernel is not None and not isinstance(kernel, Kernel):
        if "WhiteKernel" in repr(kernel):
            raise InputError("leave the WhiteKernel out: `noise` takes its place")
        kernel = translated(kernel, inputs.dim + inputs.lonlat) or kernel
    kernel = bound(Matern() if kernel is None else kernel, inputs.x_names, inputs.dim)
    names = point_names(inputs.x_names, inputs.dim)
    units = [(inputs.units or {}).get(name) for name in names]
    kernel = in_units(kernel, ["km", "km", *units[2:]] if inputs.lonlat else units, inputs.dim)
    return placed_on_sphere(kernel, inputs.lonlat, inputs.dim)


def noise_in_units(noise: Any, inputs: Inputs) -> Any:
    """A noise that is a quantity, as a number in the square of the unit of y."""
    if not (unit := noise_unit(noise)):
        return noise
    value = np.asarray(getattr(noise, "magnitude", noise))
    return as_variances(value, unit, inputs.y_unit, "noise").item()


def fit_apart(
    group: ProcessGroup,
    observed: list[tuple[Observations, Inputs]],
    wanted: list[Specification],
    settings: Settings,
    checkpoint: Checkpoint,
) -> list[Model]:
    models = []
    for column, ((given, inputs), own) in enumerate(zip(observed, wanted, strict=True)):
        identify = given.identifier(group, "fit", inputs, own, settings)
        with checkpoint.run(identify, f"column{column}" if column else ""):
            models.append(fit(group, given, inputs, own, settings, checkpoint))
    return models


def fit_jointly(
    group: ProcessGroup,
    observed: list[tuple[Observations, Inputs]],
    wanted: list[Specification],
    settings: Settings,
    checkpoint: Checkpoint,
) -> list[Model]:
    def identify() -> Identity:
        found: Identity = {}
        for at, ((given, inputs), own) in enumerate(zip(observed, wanted, strict=True)):
            rows = digest_rows(group, given.layout, 1.0 * given.users_rows[:, None])
            found[f"column {at} of y"] = given.identifier(
                group, "fit", inputs, own, settings, rows=rows
            )()
        return run_identity("fit", **found)

    with checkpoint.run(identify):
        return fit_joint(group, observed, wanted, settings, checkpoint)
