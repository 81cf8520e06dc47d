"""Calls and whole commands on matrices that are not low rank, beside SciPy and ScaLAPACK.

Beside SciPy, the median of three runs counts, where a run is short."""

import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import chdir, contextmanager
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
from harness import HERE, PROCESSES, Row, launch, srinv, within, worker
from references import REFERENCES

SIZES, LARGE, COLUMNS, MESHES = (3000, 9000, 12_000), 30_000, 2000, ((1000, 2), (40, 3))
KINDS, WELL_CONDITIONED = ("kinship", "1e4", "1e7", "1e9", "rough"), ("kinship", "1e4", "rough")
KINSHIP_NOISE, ROUGH_NOISE, LOGDET_GOAL = 0.5, 0.01, 0.1
SCALAPACK_BLOCKS = (128, 256)
ROUGH = "--kernel exponential --lengthscale 1"
Report = dict[str, Any]


@contextmanager
def in_a_folder() -> Iterator[None]:
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        yield


def _write(kind: str, n: int) -> tuple[str, float, str]:
    """The file, its noise and its description."""
    random = np.random.default_rng(n)
    np.save("b.npy", random.normal(size=n))
    if kind == "rough":
        np.save("x.npy", random.random((n, 8)))
        return "x.npy", ROUGH_NOISE, "an exponential kernel in 8 dimensions"
    if kind == "kinship":
        genes = random.standard_normal((n, n // 2), np.float32)
        kinship = genes @ genes.T / (n // 2)
        kinship[np.tri(n, dtype=bool)].tofile("k.grm.bin")
        np.save("k.npy", kinship.astype(float))  # for calls
        Path("k.grm.id").write_text("".join(f"{row} {row}\n" for row in range(n)))
        return "k.grm.bin", KINSHIP_NOISE, "a kinship `.grm.bin`"
    values = np.append([1, 1 / float(kind)], float(kind) ** -random.random(n // 2 - 1))
    column = np.fft.irfft(values, n)
    np.save("k.npy", scipy.linalg.circulant((column + np.roll(column[::-1], 1)) / 2))
    return "k.npy", 0.0, f"a `.npy` of condition {kind}"


def _line(path: str, noise: float) -> str:
    return f"{path} --noise {noise}" + f" {ROUGH}" * (path == "x.npy")


def in_turn(*contenders: Callable[[], Report], rounds: int = 3) -> list[Report]:
    runs = zip(*([contender() for contender in contenders] for _ in range(rounds)), strict=True)
    return [sorted(each, key=lambda run: run["wall"])[rounds // 2] for each in runs]


def _agreed(ours: Report, truth: float) -> float:
    found = ours["logdet"]
    if abs(found["value"] - truth) > 2 * found["error"]:  # the peer rounds as much
        raise SystemExit(f"{found} does not hold {truth}")
    return float(found["error"])


def _phases(report: Report) -> str:
    seconds = ", ".join(f"{name} {s:.1f} s" for name, s in report["seconds"].items() if s >= 0.1)
    return f"{report['method']}: {seconds}"


def _calls(task: str, path: str, noise: float) -> tuple[Report, Report]:
    """Ours on two processes, and SciPy's on two threads."""
    words = (task, "x.npy" if path == "x.npy" else "k.npy", noise, "b.npy")
    ours, theirs = (
        worker("dense_call", "ours", *words),
        worker("dense_call", "scipy", *words, processes=1),
    )
    if task == "loglik":
        _agreed(ours, theirs["logdet"])
    if not np.isclose(ours["norm"], theirs["norm"], rtol=1e-5):
        raise SystemExit(f"the norms of the solutions are {ours['norm']} and {theirs['norm']}")
    return ours, theirs


def any_matrix(machine: dict[str, Any]) -> Iterator[Row]:
    for size, kind in product(SIZES, KINDS):
        n, gains = 2 * round(size * machine["scale"] / 2), size > 3000 and kind in WELL_CONDITIONED
        with in_a_folder():
            path, noise, what = _write(kind, n)
            work, (ours, theirs) = (
                f"logdet and a solve, n = {n:,}, {what}",
                _calls("loglik", path, noise),
            )
            note = f"{ours['info']['precision']}, error {ours['logdet']['error']:.1g}"
            times, is_shown = (ours["seconds"], theirs["seconds"]), size != 9000 and kind != "1e7"
            yield Row(
                f"Call: {work}",
                "SciPy",
                *times,
                "s",
                1.5 if gains else 1,
                note=note,
                is_plotted=is_shown,
            )
            if not gains:
                continue
            line = f"loglik {_line(path, noise)} --rhs b.npy --tol 1e-8"
            ours, theirs = in_turn(
                partial(srinv, line),
                partial(worker, "scipy_direct", path, noise, "b.npy", "out.npy", processes=1),
            )
        note = f"error {_agreed(ours, theirs['logdet']):.1g}; {_phases(ours)}"
        yield Row(
            f"Command: {work}",
            "SciPy",
            ours["wall"],
            theirs["wall"],
            "s",
            1.2,
            note=note,
            is_plotted=is_shown,
        )


def many_columns(machine: dict[str, Any]) -> Iterator[Row]:
    n = 2 * round(SIZES[-1] * machine["scale"] / 2)
    with in_a_folder():
        path, _, _ = _write("1e4", n)
        np.save("b.npy", np.random.default_rng(0).normal(size=(n, COLUMNS)))
        for task, work in (
            ("solve", f"{COLUMNS:,} right-hand sides"),
            ("invert", "the whole inverse"),
        ):
            times = (run["seconds"] for run in _calls(task, path, 0))
            yield Row(f"Call: {work}, n = {n:,}", "SciPy", *times, "s", 1)


def scalapack(machine: dict[str, Any]) -> Iterator[Row]:
    library = Path(os.environ.get("SRINV_PEERS", "."), "scalapack", "lib", "libscalapack.so")
    if not library.exists():
        raise SystemExit(
            "ScaLAPACK is not among the peers: scripts/bench/run needs micromamba for it"
        )
    n, script = round(LARGE * machine["scale"]), HERE / "workers" / "scalapack.py"
    with in_a_folder():
        path, noise, _ = _write("rough", n)
        words = [sys.executable, script, library, path, noise]
        peers = [launch([*words, block], PROCESSES, 1) for block in SCALAPACK_BLOCKS]
        ours = srinv(f"logdet {_line(path, noise)} --logdet-tol {LOGDET_GOAL}", sum_memory=True)
    theirs, work = min(peers, key=lambda run: run["wall"]), f"Command: logdet, n = {n:,}"
    note = f"{ours['precision']}, error {_agreed(ours, theirs['logdet']):.1g}; {_phases(ours)}"
    note += f"; its `pdpotrf` alone takes {theirs['seconds']:.0f} s"
    yield Row(work, "ScaLAPACK", ours["wall"], theirs["wall"], "s", 1.7, note=note)
    mine, its = (run["total_memory_bytes"] / 1e9 for run in (ours, theirs))
    yield within("Its peak memory", "ScaLAPACK's", mine, its, "GB", "over both processes", 0.35)


def sparse(machine: dict[str, Any]) -> Iterator[Row]:
    for (size, dimensions), target in zip(MESHES, (1.5, 4), strict=True):
        side = round(size * machine["scale"] ** (1 / dimensions))
        ours, theirs = (
            worker("sparse_call", who, side, dimensions, processes=1) for who in ("ours", "splu")
        )
        mesh = " x ".join([f"{side:,}"] * dimensions)
        note = f"{ours['memory'] / 1e9:.2f} GB against {theirs['memory'] / 1e9:.2f}"
        work = f"Call: logdet of a Laplacian on {mesh}"
        yield Row(work, "SciPy's `splu`", ours["logdet"], theirs["logdet"], "s", target, note=note)
        yield within(
            "Its inverse's diagonal", "the logdet", ours["diagonal"], ours["logdet"], "s", times=6
        )


def _against_forced(
    work: str, line: str, goal: float | None, methods: list[str], rounds: int
) -> Row:
    """Beside the quickest of the forced methods whose logdet is within the goal."""
    lines = (f"{line} --method {method}" for method in ("auto", *methods))
    auto, *forced = in_turn(*(partial(srinv, each) for each in lines), rounds=rounds)
    errors = [run.get("logdet", {}).get("error", 0) for run in forced]
    best = min(
        run["wall"] for run, error in zip(forced, errors, strict=True) if error <= (goal or error)
    )
    others = (
        f"{m} {run['wall']:.1f} s" + f" (±{e:.2g})" * bool(e)
        for m, run, e in zip(methods, forced, errors, strict=True)
    )
    note = f"it took {auto['method']}; {', '.join(others)}"
    return Row(
        f"`auto`: {work}",
        "the best forced method",
        auto["wall"],
        best,
        "s",
        at_most=True,
        note=note,
    )


def choices(machine: dict[str, Any]) -> Iterator[Row]:
    both = ["dense", "iterative"]
    for name, reference in REFERENCES.items():
        methods = both if reference.rows <= 20_000 else ["iterative"]  # dense takes minutes beyond
        yield _against_forced(name, f"loglik {reference.line}", None, methods, 1)
    n = 2 * round(SIZES[1] * machine["scale"] / 2)
    for kind in WELL_CONDITIONED:
        with in_a_folder():
            path, noise, what = _write(kind, n)
            line = f"{_line(path, noise)} --rhs b.npy"
            yield _against_forced(
                f"`loglik`, n = {n:,}, {what}", f"loglik {line}", LOGDET_GOAL, both, 1
            )
            yield _against_forced(f"`solve`, n = {n:,}, {what}", f"solve {line}", None, both, 1)


SUITES = (any_matrix, many_columns, scalapack, sparse, choices)
