"""Processes, their rows and their messages; TSQR. The only importer of mpi4py."""
