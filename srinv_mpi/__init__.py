"""Solves, log-determinants and Gaussian processes for huge covariance matrices, with MPI."""

from typing import TYPE_CHECKING as _TYPE_CHECKING

from srinv_mpi.base.errors import (
    Checkpointed,
    InputError,
    NotConverged,
    NotPositiveDefinite,
    SrinvError,
    SrinvWarning,
)
from srinv_mpi.base.estimate import Estimate
from srinv_mpi.base.version import VERSION as __version__
from srinv_mpi.inverse.covariance import Covariance, SolveInfo
from srinv_mpi.inverse.factor import Factor
from srinv_mpi.inverse.spectrum import Spectrum
from srinv_mpi.matrices.kernel_matrix import KernelMatrix
from srinv_mpi.matrices.kernels import Matern, SquaredExponential
from srinv_mpi.matrices.opening import open_matrix
from srinv_mpi.parallel import failure as _failure
from srinv_mpi.parallel import launch as _launch
from srinv_mpi.parallel.layout import RowBlocks
from srinv_mpi.parallel.rows import gather_rows, scatter_rows
from srinv_mpi.parallel.tsqr import tsqr

if _TYPE_CHECKING:
    from srinv_mpi.gp.estimators import GaussianProcess, GaussianProcessMCMC

__all__ = [
    "Checkpointed",
    "Covariance",
    "Estimate",
    "Factor",
    "GaussianProcess",
    "GaussianProcessMCMC",
    "InputError",
    "KernelMatrix",
    "Matern",
    "NotConverged",
    "NotPositiveDefinite",
    "RowBlocks",
    "SolveInfo",
    "Spectrum",
    "SquaredExponential",
    "SrinvError",
    "SrinvWarning",
    "__version__",
    "gather_rows",
    "open_matrix",
    "scatter_rows",
    "tsqr",
]


def __getattr__(name: str) -> object:
    # Only those who use the estimators pay for importing scikit-learn.
    if name in ("GaussianProcess", "GaussianProcessMCMC"):
        from srinv_mpi.gp import estimators

        return getattr(estimators, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


if _launch.is_launched():
    _launch.steady_srun_start()
    _failure.install_hooks()
