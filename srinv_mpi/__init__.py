"""Solves, log-determinants and Gaussian processes for huge covariance matrices, with MPI."""

import gc as _gc
from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from srinv_mpi import moved_classes as _moved_classes
from srinv_mpi.base import Checkpointed, Estimate, NotConverged, NotPositiveDefinite
from srinv_mpi.base.choices import CHOICES
from srinv_mpi.base.errors import InputError, SrinvError, SrinvWarning
from srinv_mpi.base.table import Table
from srinv_mpi.base.version import VERSION as __version__
from srinv_mpi.kernels.contract import Kernel
from srinv_mpi.kernels.expressions import parse_kernel
from srinv_mpi.kernels.linear import Group, Linear
from srinv_mpi.kernels.matern import Matern, SquaredExponential
from srinv_mpi.kernels.oscillator import SHO
from srinv_mpi.kernels.parameters import Free
from srinv_mpi.kernels.periodic import Periodic
from srinv_mpi.kernels.radial import RationalQuadratic
from srinv_mpi.matrices.kernel_matrix import KernelMatrix
from srinv_mpi.matrices.matrix import Matrix
from srinv_mpi.matrices.opening import open_matrix
from srinv_mpi.matrices.operator import OperatorMatrix
from srinv_mpi.parallel import RowBlocks, gather_rows, scatter_rows
from srinv_mpi.parallel import failure as _failure
from srinv_mpi.parallel import launch as _launch
from srinv_mpi.parallel import library as _library

__all__ = [  # noqa: RUF022 (by kind)
    "Covariance", "Factor", "Estimate", "SolveInfo", "Spectrum", "LeastSquares", "tsqr",
    "Kernel", "Matern", "SquaredExponential", "RationalQuadratic", "Periodic", "SHO", "Linear",
    "Group", "Free", "parse_kernel", "Matrix", "KernelMatrix", "OperatorMatrix",
    "open_matrix", "GaussianProcess", "GaussianProcessMCMC", "GaussianProcessClassifier",
    "VarianceComponents", "SdMethod", "Predictive", "Validation", "variogram", "Variogram",
    "Table", "read_table", "RowBlocks", "gather_rows", "scatter_rows",
    "Plan", "plan", "scale", "doctor", "example",
    "SrinvError", "InputError", "NotPositiveDefinite", "NotConverged", "Checkpointed",
    "SrinvWarning", "CHOICES", "__version__",
]  # fmt: skip

# Only those who use these pay for importing them, with SciPy and scikit-learn.
if _TYPE_CHECKING:
    from srinv_mpi.data.examples import example
    from srinv_mpi.data.table import read_table
    from srinv_mpi.families.predictive import Predictive
    from srinv_mpi.gp.classifier import GaussianProcessClassifier
    from srinv_mpi.gp.components import VarianceComponents
    from srinv_mpi.gp.estimators import GaussianProcess, GaussianProcessMCMC
    from srinv_mpi.gp.pair_sums import Variogram
    from srinv_mpi.gp.predict.variances import SdMethod
    from srinv_mpi.gp.validation.result import Validation
    from srinv_mpi.gp.variogram import variogram
    from srinv_mpi.inverse.covariance import Covariance, SolveInfo
    from srinv_mpi.inverse.factor import Factor
    from srinv_mpi.inverse.gls import LeastSquares
    from srinv_mpi.inverse.spectrum import Spectrum
    from srinv_mpi.linalg.tsqr import tsqr
    from srinv_mpi.planning.doctor import doctor
    from srinv_mpi.planning.plan import Plan, plan
    from srinv_mpi.planning.scaling import scale
else:
    _LAZY = dict.fromkeys(("GaussianProcess", "GaussianProcessMCMC"), "gp.estimators")
    _LAZY |= {"Plan": "planning.plan", "plan": "planning.plan", "scale": "planning.scaling"}
    _LAZY |= {"doctor": "planning.doctor", "read_table": "data.table", "tsqr": "linalg.tsqr"}
    _LAZY |= dict.fromkeys(("Covariance", "SolveInfo"), "inverse.covariance")
    _LAZY |= {
        "Factor": "inverse.factor",
        "Spectrum": "inverse.spectrum",
        "example": "data.examples",
    }
    _LAZY |= {"VarianceComponents": "gp.components", "SdMethod": "gp.predict.variances"}
    _LAZY |= {"GaussianProcessClassifier": "gp.classifier", "Predictive": "families.predictive"}
    _LAZY |= {"Validation": "gp.validation.result", "LeastSquares": "inverse.gls"}
    _LAZY |= {"variogram": "gp.variogram", "Variogram": "gp.pair_sums"}

    def __getattr__(name: str) -> object:
        if name not in _LAZY:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        was_collecting = _gc.isenabled()
        _gc.disable()  # an import makes no garbage, and looking for some slows it by a fifth
        try:
            return getattr(_import_module(f"{__name__}.{_LAZY[name]}"), name)
        finally:
            if was_collecting:
                _gc.enable()


def __dir__() -> list[str]:
    return __all__


_moved_classes.register()
if _launch.is_launched():
    _launch.claim_task()
    _library.steady_srun_start()
    _failure.install_hooks()
