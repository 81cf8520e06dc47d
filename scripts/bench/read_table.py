"""Times loading a CSV of points and one ten times as long: the ratio should be at most 12."""

import argparse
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=500_000, help="rows of the shorter file")
    parser.add_argument("--repeats", type=int, default=3, help="the best of these counts")
    options = parser.parse_args()
    best = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "points.csv")
        for rows in (options.rows, 10 * options.rows):
            write_table(path, rows)
            best.append(min(load_seconds(path, rows) for _ in range(options.repeats)))
            megabytes = path.stat().st_size / 1e6
            print(f"{rows:>12,} rows  {best[-1]:7.3f} s  {megabytes / best[-1]:5.0f} MB/s")
    print(f"ratio {best[1] / best[0]:.1f}")


if __name__ == "__main__":
    main()
