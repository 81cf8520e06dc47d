"""A fit has yet to find its parameters, so its plan is for typical ones."""

from dataclasses import replace
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.base.arrays import with_gaps
from srinv_mpi.base.choices import BERNOULLI, GAUSSIAN, LOG, STUDENT_T
from srinv_mpi.families.catalogue import given_sizes
from srinv_mpi.families.contract import NOISE, Family, Responses
from srinv_mpi.gp.trend import centre_and_spread
from srinv_mpi.inverse.arguments import Arguments
from srinv_mpi.kernels.contract import Kernel
from srinv_mpi.kernels.coregional import Coregional
from srinv_mpi.kernels.grid import KernelGrid
from srinv_mpi.kernels.matern import Matern
from srinv_mpi.kernels.parameters import DataScales
from srinv_mpi.matrices.kernel_matrix import KernelMatrix, given_points, located
from srinv_mpi.parallel import GivenRows, Layout, ProcessGroup, RowBlocks, in_form_of, own_rows

_TYPICAL_NOISE_RATIO = 0.01


def typical_model(
    group: ProcessGroup, task: str, K: Any, options: dict[str, Any]
) -> tuple[KernelMatrix, float]:
    """Collective: K with every parameter given, and a noise to go with it. Those that the user
    holds stay. The variance follows y, where `options` have one."""
    if not isinstance(K, KernelMatrix):
        raise InputError(f"a plan of {task} needs a KernelMatrix")
    if K.kernel is not None and not isinstance(K.kernel, Kernel):
        raise InputError(f"a plan of {task} needs a Kernel, such as Matern(), not {K.kernel!r}")
    asked = Matern() if K.kernel is None else K.kernel
    kernel, given = given_points(group, replace(K, kernel=asked))
    with group.together():
        kernel, points = located(given.rows, kernel, K.lonlat)
    sample = np.vstack(group.allgather(points[:: max(1, given.layout.n // 1000)]))
    spreads, variance = centre_and_spread(group, points)[1], 1.0
    is_joint, has_y = options.get("joint"), options.get("y") is not None
    if is_joint and not has_y:
        raise InputError("a plan of a joint fit needs its y")
    if has_y and not is_joint and options.get("family", GAUSSIAN) in (GAUSSIAN, STUDENT_T):
        y = GivenRows(group, options["y"], "y").rows
        y = np.log(np.maximum(y, 1e-300)) if options.get("transform") == LOG else y
        variance = float(np.mean(centre_and_spread(group, y)[1] ** 2)) or 1.0
    if task == "mcmc":
        grid = KernelGrid.parse(options.get("grid"), K.kernel, bool(options.get("standardize")))
        middle = grid.kernel(grid.count // 2, spreads if options.get("standardize") else None)
        kernel = grid.base if grid.is_from_data else middle
        variance = grid.held_variance or variance
    start, axes = kernel.search_space(
        DataScales(spreads, variance, bool(options.get("ard")), sample, given.layout.n)
    )
    kernel = start.with_values(
        {axis.name: axis.value(axis.position(axis.typical)) for axis in axes}
    )
    group.warn(f"{task} has yet to find its parameters: this plan is for typical ones")
    noise = _TYPICAL_NOISE_RATIO * kernel.evaluator(points.shape[1]).scale
    if is_joint:
        return _of_cells(group, points, given.layout, kernel, options["y"]), noise
    return replace(K, kernel=kernel, lonlat=K.lonlat or points is not given.rows), noise


def _of_cells(
    group: ProcessGroup, points: Array, layout: Layout, kernel: Kernel, y: Any
) -> KernelMatrix:
    """Collective: the matrix of a joint model, with a row for each observed cell."""
    with group.together():
        values = with_gaps(own_rows(y), "y")
        is_observed = 1.0 * ~np.isnan(values)
    ours = in_form_of(y, is_observed)
    sites, responses = np.nonzero(GivenRows(group, ours, "y", layout).rows)
    loadings = np.linalg.cholesky((1 + np.eye(values.shape[1])) / 2)
    cells = np.column_stack([points[sites], responses])
    return KernelMatrix(RowBlocks(cells), Coregional.of(kernel, loadings))


def typical_noise(
    arguments: Arguments, family: Family, noise: Array, options: dict[str, Any]
) -> Array:
    """Collective: our rows of the noise 1/W that Laplace's approximation would solve with, if the
    function followed y."""
    sizes = given_sizes(family.name, options.get("trials"), options.get("exposure"))
    if family.size_name == NOISE:
        return noise
    sizes = arguments.column(1.0 if sizes is None else sizes, family.size_name or "")
    has_numbers = options.get("y") is not None and family.name != BERNOULLI
    y = arguments.centred(options["y"], "y", 0.0)[1][:, 0] if has_numbers else sizes / 2
    y = np.clip(y, 1e-9, sizes if family.link == "logit" else None)  # the run checks them
    rows = Responses(replace(family, parameter=family.parameter or 1.0), y, sizes)
    return 1 / rows.curvature(family.centre(y, sizes))
