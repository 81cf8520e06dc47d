"""A small problem, and the files that each format version stored for it.

`python -m tests.released.samples NEW_FOLDER` writes them in today's formats. Do that whenever a
format version rises, and never change an earlier folder."""

import sys
from contextlib import suppress
from pathlib import Path

import numpy as np

import srinv_mpi as sr
from srinv_mpi.files import checkpoint

# Arithmetic alone, so that every machine has the same bits, and so the same fingerprints.
X = (np.arange(60)[:, None] * np.array([23, 37]) % 64) / 64
Y = X[:, 0] * (1 - X[:, 1]) + (np.arange(60) * 7 % 11) / 128
QUERIES = np.array([[0.25, 0.5], [0.9, 0.1], [3.0, 3.0]])
KERNEL, NOISE = sr.Matern(1.5, (0.5, 0.75), 2.0), 0.0625
K = sr.KernelMatrix(X, KERNEL)
MODELS = {
    "exact": sr.GaussianProcess(KERNEL, NOISE, "linear"),
    "approximate": sr.GaussianProcess(KERNEL, NOISE, "linear", approx=True, rank=8),
    "sampled": sr.GaussianProcessMCMC(grid="theta2=0.2:0.6:2", iterations=40, rank=12),
}
SKETCHES = ("dct", "pivoted")


def solve_with_checkpoints(sketch, folder):
    covariance = sr.Covariance(K, NOISE, 20, sketch=sketch, checkpoint=folder, checkpoint_every=0)
    return covariance.solve(Y), covariance.info["passes"]


def write(folder):
    folder.mkdir()
    for name, model in MODELS.items():
        model.fit(X, Y).save(folder / f"{name}.h5")
        np.savetxt(folder / f"{name}.txt", model.predict(QUERIES, return_std=True))
    for sketch in SKETCHES:
        sr.Covariance(K, rank=20, sketch=sketch).factor.save(folder / f"{sketch}.h5")
        while not (folder / sketch / "srinv-checkpoint-iteration1.h5").exists():
            checkpoint._stop_requested.set()
            with suppress(sr.Checkpointed):
                solve_with_checkpoints(sketch, folder / sketch)


if __name__ == "__main__":
    write(Path(sys.argv[1]))
