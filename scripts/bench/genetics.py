"""Genotypes as a matrix, beside BOLT-REML, PLINK 2 and GEMMA, which must be on the PATH."""

import gzip
import os
import re
import shutil
import subprocess
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from cohorts import write_cohort
from factorisations import Report, in_a_folder, in_turn
from harness import PROCESSES, Row, data_file, environment, how, srinv, within, worker

import srinv_mpi as sr

SMALL, LARGE, BIOBANK = (10_000, 20_000), (50_000, 50_000), (200_000, 100_000)


def _cohort(machine: Report, size: tuple[int, int], name: str = "g") -> tuple[str, float]:
    """Its size in words, and its heritability."""
    n, m = (100 * max(1, round(each * machine["scale"] / 100)) for each in size)
    return f"{n:,} x {m:,}", write_cohort(name, n, m)


def _program(line: str) -> Report:
    if not shutil.which(name := line.split()[0]):
        raise SystemExit(f"this suite needs {name} on the PATH: Debian has it")
    start = time.perf_counter()
    done = subprocess.run(line.split(), env=environment(PROCESSES), capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{line} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    return {"wall": time.perf_counter() - start, "output": done.stdout}


def genotype_product(machine: Report) -> Iterator[Row]:
    with in_a_folder():
        size = _cohort(machine, LARGE)[0]
        found = worker("genotype_product", "g.bed")
    work, note = f"Call: K times 16 vectors, {size}", f"they differ by {found['gap']:.0e}"
    yield Row(work, "Unpacking, and GEMM", found["ours"], found["theirs"], "s", 5, note=note)


def _beside_bolt(size: str) -> Iterator[Row]:
    ours, work = srinv("reml g.bed"), f"`reml`, {size}"
    quicker = "--remlNoRefine"  # by default it goes on for two or three times as long
    theirs = _program(f"bolt --bfile g --phenoUseFam --reml {quicker} --numThreads {PROCESSES}")
    share, its = (
        ours["shares"]["total"],
        float(re.findall(r"h2g \(1,1\): (\S+)", theirs["output"])[-1]),
    )
    yield Row(work, "BOLT-REML", ours["wall"], theirs["wall"], "s", 5, note=how(ours))
    note = f"{share['value']:.4f} against {its:.4f}, with a standard error of {share['se']:.4f}"
    gap = abs(share["value"] - its) / share["se"]
    yield within(f"{work}: from BOLT-REML's share", "", gap, 0.5, "standard errors", note)


def heritability(machine: Report) -> Iterator[Row]:
    for size in (SMALL, LARGE):
        with in_a_folder():
            yield from _beside_bolt(_cohort(machine, size)[0])


def principal_components(machine: Report) -> Iterator[Row]:
    with in_a_folder():
        work = f"Ten principal components, {_cohort(machine, LARGE)[0]}"
        ours = srinv("spectrum g.bed --vectors ours.csv")
        theirs = _program(f"plink2 --bfile g --pca approx 10 --threads {PROCESSES} --out theirs")
        A, worst = sr.Covariance(sr.open_matrix("g.bed")), []
        for path, separator, first in (("ours.csv", ",", 1), ("theirs.eigenvec", "\t", 2)):
            vectors = np.loadtxt(path, delimiter=separator, skiprows=1)[:, first:]
            images = A @ (vectors := vectors / np.linalg.norm(vectors, axis=0))
            values = np.sum(vectors * images, axis=0)
            worst.append(float((np.linalg.norm(images - vectors * values, axis=0) / values).max()))
    yield Row(work, "`plink2 --pca approx`", ours["wall"], theirs["wall"], "s", 3, note=how(ours))
    yield within(f"{work}: largest residual", "PLINK 2's, as written", *worst, "")


def biobank(machine: Report) -> Iterator[Row]:
    with in_a_folder():
        smaller, (size, truth) = _cohort(machine, LARGE, "smaller")[0], _cohort(machine, BIOBANK)
        reference, found = srinv("reml smaller.bed"), srinv("reml g.bed", sum_memory=True)
        allowed = 1.3 * os.path.getsize("g.bed") / 1e9 + 2
    work, share = f"`reml`, {size}", found["shares"]["total"]
    yield within(work, smaller, found["wall"], reference["wall"], "s", how(found), times=10)
    yield within(f"{work}: memory", "", found["total_memory_bytes"] / 1e9, allowed, "GB")
    gap, note = abs(share["value"] - truth) / share["se"], f"{share['value']:.4f} for {truth:.4f}"
    yield within(f"{work}: from the truth", "", gap, 3, "standard errors", note)


def genotype_processes(machine: Report) -> Iterator[Row]:
    """Independent work is the same one-process run, twice at once."""
    with in_a_folder(), ThreadPoolExecutor(PROCESSES) as pool:
        work, line = (
            f"`reml` on two processes, {_cohort(machine, LARGE)[0]}",
            "reml g.bed --threads 1",
        )

        def twice() -> Report:
            runs = pool.map(lambda _: srinv(line, 1), range(PROCESSES))
            return max(runs, key=lambda run: run["wall"])

        runs = in_turn(lambda: srinv(line, 1), lambda: srinv(line), twice)
    one, two, both = (run["wall"] for run in runs)
    gain, independent = one / two, PROCESSES * one / both
    note = f"independent work gains {independent:.2f}"
    yield Row(work, "One process", two, one, "s", 0.9 * independent, note=f"{gain:.2f}; {note}")


def two_traits(_: Report) -> Iterator[Row]:
    """GEMMA forms K, and then fits its null model before it tests one variant."""

    def gemma() -> Report:
        lines = "-gk 2 -o k", "-k output/k.sXX.txt -lmm 1 -n 1 6 -snps one.txt -o fit"
        return {"wall": sum(_program(f"gemma -bfile mice {line}")["wall"] for line in lines)}

    with in_a_folder():
        for suffix in ("bed", "bim", "fam"):
            packed = Path(data_file(f"mice/mouse_hs1940.{suffix}.gz")).read_bytes()
            Path(f"mice.{suffix}").write_bytes(gzip.decompress(packed))
        Path("one.txt").write_text(Path("mice.bim").read_text().split()[1] + "\n")
        line = "reml mice.bed --y pheno1,pheno6 --drop-missing"
        ours, theirs = in_turn(lambda: srinv(line), gemma, rounds=9)
    yield Row(
        "Two traits of the mice, from the `.bed`", "GEMMA", ours["wall"], theirs["wall"], "s", 2
    )


SUITES = (
    genotype_product,
    heritability,
    principal_components,
    biobank,
    genotype_processes,
    two_traits,
)
