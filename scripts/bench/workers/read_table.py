"""Times loading a CSV of points and one ten times as long."""

import json
import tempfile
import time
from pathlib import Path

import numpy as np

from srinv_mpi.files.tables import open_table

COLUMNS = ["u", "g", "r", "i", "z", "redshift"]
DISTINCT_ROWS = 50_000


def write_table(path: Path, rows: int) -> None:
    values = np.random.default_rng(0).normal(18, 2, (min(rows, DISTINCT_ROWS), len(COLUMNS)))
    lines = [",".join(f"{value:.7g}" for value in row) + "\n" for row in values]
    with path.open("w") as stream:
        stream.write(",".join(COLUMNS) + "\n")
        for start in range(0, rows, len(lines)):
            stream.writelines(lines[: rows - start])


def load_seconds(path: Path, rows: int) -> float:
    start = time.perf_counter()
    chunk = open_table(str(path)).read(COLUMNS)
    seconds = time.perf_counter() - start
    assert chunk.values.shape == (rows, len(COLUMNS))
    return seconds


best = {}
with tempfile.TemporaryDirectory() as folder:
    table = Path(folder, "points.csv")
    for name, count in (("short", 500_000), ("long", 5_000_000)):
        write_table(table, count)
        best[name] = min(load_seconds(table, count) for _ in range(3))
print(json.dumps(best))
