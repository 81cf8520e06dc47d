"""Processes, their rows and their messages. The only importer of mpi4py."""

from srinv_mpi.parallel.layout import *  # noqa: F403
from srinv_mpi.parallel.process_group import ProcessGroup as ProcessGroup
from srinv_mpi.parallel.rows import *  # noqa: F403
from srinv_mpi.parallel.shared import share_whole as share_whole
