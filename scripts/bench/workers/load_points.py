"""What a command does to read its points: `load_points.py TABLE`."""

import sys

from timing import report, seconds

from srinv_mpi.data.dataset import Dataset
from srinv_mpi.data.selection import Selection
from srinv_mpi.parallel import ProcessGroup

group, selection = ProcessGroup(), Selection(sys.argv[1], ["a", "b"], ["y"])
report(seconds=seconds(lambda: Dataset.of_points(group, selection)))
