"""Errors, estimates, cost counters and progress: what every other layer uses."""

# Nearly every module needs some of these, so they can be imported from here.
from srinv_mpi.base.arrays import *  # noqa: F403
from srinv_mpi.base.errors import *  # noqa: F403
from srinv_mpi.base.estimate import *  # noqa: F403
from srinv_mpi.base.threads import *  # noqa: F403
from srinv_mpi.base.units import *  # noqa: F403
