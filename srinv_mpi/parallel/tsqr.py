"""Where pickles of format 1 look for the result of `tsqr`."""

from srinv_mpi.linalg.tsqr import TSQR, tsqr

__all__ = ["TSQR", "tsqr"]
