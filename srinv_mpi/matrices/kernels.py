"""Where pickles of format 1 look for their kernels."""

from srinv_mpi.kernels.matern import Matern, SquaredExponential

__all__ = ["Matern", "SquaredExponential"]
