"""Where pickles of format 1 look for the links of a QR."""

from srinv_mpi.linalg.chain import _Rescale, _Stack

__all__ = ["_Rescale", "_Stack"]
