"""`srinv`, with each process's peak memory left in a file: `command.py FOLDER WORDS...`."""

import os
import sys
from pathlib import Path

from srinv_mpi.base.costs import peak_memory_bytes
from srinv_mpi.cli.main import main

folder = sys.argv.pop(1)
try:
    main()
finally:
    Path(folder, str(os.getpid())).write_text(str(peak_memory_bytes()))
