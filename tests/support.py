"""Independent truth, and ways to spread work over processes."""

import os
import signal
import subprocess
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import scipy.linalg
from mpi4py import MPI
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

import srinv_mpi as sr
from srinv_mpi.base.stopping import stop_requested
from srinv_mpi.parallel.launch import fresh_environment

WORLD = MPI.COMM_WORLD
BASE_X = np.linspace(0, 1, 300)
BASE_Y = np.sin(6 * BASE_X)
BASE_LOGDET, BASE_LOGLIK = -1326.98932559, 386.289772455
SRINV = [sys.executable, "-m", "srinv_mpi"]


def dense_kernel(a, b, nu=np.inf, lengthscale=1.0, variance=1.0):
    a, b = (np.reshape(points, (len(points), -1)) / np.asarray(lengthscale) for points in (a, b))
    d = cdist(a, b)
    if np.isinf(nu):
        return variance * np.exp(-(d**2) / 2)
    z = np.sqrt(2 * nu) * d
    if nu in (0.5, 1.5):
        return variance * (1 + z * (nu > 1)) * np.exp(-z)
    with np.errstate(invalid="ignore"):
        return variance * np.where(z > 0, 2 ** (1 - nu) / gamma(nu) * z**nu * kv(nu, z), 1.0)


def dense_answers(a, y):
    """log det A and the log-likelihood, summed over y's columns."""
    y, factor = np.reshape(y, (len(a), -1)), scipy.linalg.cho_factor(a)
    logdet = 2 * np.log(np.diagonal(factor[0])).sum()
    quadratic = np.sum(y * scipy.linalg.cho_solve(factor, y))
    return logdet, -(quadratic + y.shape[1] * (logdet + len(a) * np.log(2 * np.pi))) / 2


def with_spectrum(values, seed=0):
    """A symmetric matrix with these eigenvalues."""
    q = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(values), len(values))))[0]
    a = q * values @ q.T
    return WORLD.bcast((a + a.T) / 2)


def assert_holds(estimate, truth, accuracy=None):
    """The truth, known to `accuracy`, is within the bounds and within a finite stated error."""
    if isinstance(estimate, dict):
        estimate = sr.Estimate(**estimate)
    accuracy = 1e-11 * abs(truth) + 1e-11 if accuracy is None else accuracy
    assert np.isfinite([estimate.value, estimate.error, truth, accuracy]).all(), estimate
    assert estimate.lower is None or estimate.lower - accuracy <= truth, estimate
    assert estimate.upper is None or truth <= estimate.upper + accuracy, estimate
    assert abs(estimate.value - truth) <= estimate.error + accuracy, estimate


def uneven_rows(n, seed=0):
    """This process's rows, in blocks that are uneven and may be short or empty."""
    random = np.random.default_rng(seed)
    cuts = [random.choice([0, min(1, n), random.integers(n + 1), n]) for _ in range(WORLD.size - 1)]
    ends = [0, *sorted(cuts), n]
    return slice(ends[WORLD.rank], ends[WORLD.rank + 1])


def request_stop():
    """What SIGUSR1 does, without waiting for a run to listen for it."""
    stop_requested.set()


def held_after(pattern):
    """In place of `SRINV`: see held.py."""
    return [sys.executable, str(Path(__file__).with_name("held.py")), pattern]


def on_root(work):
    return WORLD.bcast(work() if WORLD.rank == 0 else None)


def write_table(path, **columns):
    rows = zip(*columns.values(), strict=True)
    lines = [",".join(columns), *(",".join(map(str, row)) for row in rows)]
    on_root(lambda: Path(path).write_text("\n".join(lines) + "\n"))


def read_table(path):
    return np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")


@contextmanager
def warnings_given():
    """A list that ends up with the root's warnings, on every process."""
    messages = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield messages
    messages += WORLD.bcast([str(warning.message) for warning in caught])


def start(words, processes=1, **variables):
    launcher = ["mpiexec", "-n", str(processes)] if processes > 1 else []
    return subprocess.Popen(
        [*launcher, *map(str, words)],
        env={**fresh_environment(), **variables},
        **dict.fromkeys(("stdout", "stderr"), subprocess.PIPE),
        stdin=subprocess.DEVNULL,
        text=True,
        start_new_session=True,
    )


def finish(process, timeout=120):
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGTERM)
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def launch(words, processes=1, timeout=120, **variables):
    """Runs a program on processes of its own."""
    return finish(start(words, processes, **variables), timeout)
