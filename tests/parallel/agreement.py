"""Prints approximate answers for every tree and sketch, to be compared between launches."""

import json
import os
import sys
import warnings

if len(sys.argv) > 1:  # a different BLAS kernel in each process, as on mixed nodes
    process = int(os.environ.get("PMI_RANK") or os.environ["OMPI_COMM_WORLD_RANK"])
    os.environ["OPENBLAS_CORETYPE"] = sys.argv[1:][process % len(sys.argv[1:])]

import numpy as np
from threadpoolctl import threadpool_info

import srinv_mpi as sr
from srinv_mpi.base.choices import SKETCHES, TREES
from srinv_mpi.parallel.process_group import ProcessGroup

warnings.simplefilter("ignore", sr.SrinvWarning)
group, line, cloud = ProcessGroup(), np.arange(1000.0), np.random.default_rng(0).random((700, 2))
PROBLEMS = {
    "rough": (sr.KernelMatrix(line, sr.Matern(0.5, 10)), np.sin(line / 7), 0.01, 50),
    # The core is numerically singular, and the noise is 1e-6 of the largest eigenvalue.
    "smooth": (
        sr.KernelMatrix(cloud, sr.SquaredExponential(0.6)),
        np.sin(5 * cloud[:, 0]),
        4.7e-4,
        120,
    ),
}
answers = {}
for name, (matrix, y, noise, rank) in PROBLEMS.items():
    for sketch, tree in [
        *((s, "butterfly") for s in SKETCHES[1:]),
        *(("dct", t) for t in TREES[1:]),
    ]:
        covariance = sr.Covariance(
            matrix, noise, rank, sketch=sketch, tree=tree, approx=True, seed=4
        )
        values = [covariance.logdet().value, covariance.loglik(y).value]
        answers[f"{name} {sketch} {tree}"] = values, covariance.factor.eigenvalues[:40].tolist()

deficient = np.cos(np.arange(37.0)[:, None] * (np.arange(24) % 9))
for tree in TREES:
    qr = sr.tsqr(sr.scatter_rows(deficient), tree=tree)
    q = sr.gather_rows(qr.apply_q(np.eye(24)))
    assert len(set(group.allgather(qr.r.tobytes()))) == 1
    assert np.abs(q @ qr.r - deficient).max() < 1e-12 and np.abs(q.T @ q - np.eye(24)).max() < 1e-12

kernels = group.allgather(threadpool_info()[0].get("architecture"))
if group.is_root:
    print(json.dumps({"answers": answers, "kernels": kernels}))
