from srinv_mpi.gp.model import point_names

__all__ = ["point_names"]
