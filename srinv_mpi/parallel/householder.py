"""Where pickles of format 1 look for the folds of a QR."""

from srinv_mpi.linalg.householder import Fold

__all__ = ["Fold"]
