"""The manual's tables that have no peers. Each suite writes its own to a folder of results/."""

import subprocess
import sys
from pathlib import Path
from typing import Any

from harness import HERE, PROCESSES, Row, data_file, environment, srinv

PAPER = HERE.parent / "paper"


def paper(_: dict[str, Any]) -> list[Row]:
    launcher = ["mpiexec", "-n", str(PROCESSES), sys.executable]
    folder, rows = Path("results/bench/paper"), "*:DCT,*:Hartley,*:PP"
    for saved in folder.glob("redshifts-*.json"):  # or the script would only show those again
        saved.unlink()
    for words in (
        [sys.executable, PAPER / "conditioning.py"],
        [*launcher, PAPER / "gain.py", "--sizes", "1000,5000"],
        [*launcher, PAPER / "redshifts.py", data_file("sdss.csv.gz"), "--rows", rows],
    ):
        subprocess.run([*words, "--output", folder], env=environment(1), check=True)
    return []


def projection(_: dict[str, Any]) -> list[Row]:
    (folder := Path("results/projection")).mkdir(parents=True, exist_ok=True)
    for name, runs in (
        ("iterative", "--sizes 20000 --way sketch,direct,fast --rank 256"),
        ("dense", "--sizes 10000 --way dense"),
    ):
        srinv(f"scale --mode weak --processes 1,2 {runs} --projection {folder / name}.csv", 1)
    return []


SUITES = (paper, projection)
