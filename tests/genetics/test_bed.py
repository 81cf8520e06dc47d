"""A .bed as a matrix, against dense algebra and PLINK 2."""

import gzip
import os
import pickle
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import srinv_mpi as sr
from srinv_mpi.matrices.opening import distribute
from srinv_mpi.native import calls as packing
from srinv_mpi.parallel.process_group import ProcessGroup
from tests.genetics import plink
from tests.support import WORLD, assert_holds, dense_answers, on_root

pytestmark = pytest.mark.mpi


def pytest_generate_tests(metafunc):
    if "seed" in metafunc.fixturenames:
        metafunc.parametrize("seed", range(metafunc.config.getoption("problems") or 12))


def test_products_and_entries(folder, monkeypatch, seed):
    """Any sizes, gaps and rows, repeated ones too. Some processes get no rows, or no variants."""
    random = np.random.default_rng(seed)
    monkeypatch.setattr(packing, "_BLOCK_STRIPS", 1 + seed % 2)
    if seed % 6 == 5:
        monkeypatch.setenv("SRINV_BACKEND", "numpy")
    n, m = random.choice([2, 7, 33, 256, 257, 601]), random.choice([3, 31, 256, 513, 1100])
    calls = plink.simulated(n, m, seed, random.choice([0, 0.01, 0.4]))
    calls[:2, 0], calls[:, 1] = [0, 1], random.choice([-1, 0, 2])
    kept = [np.arange(n), random.permutation(n), random.integers(n, size=n // 2 + 1)][seed % 3]
    K, truth = sr.open_matrix(plink.write(calls)), plink.kinship(calls)[np.ix_(kept, kept)]
    matrix = distribute(ProcessGroup(threads=1 + seed % 3), K.subset(kept))
    mine, some = matrix.layout.mine, np.unique(random.integers(len(kept), size=40))[1:]
    for _ in range(2):  # from the packed calls, and then from the rows that are formed
        vectors = 3 + random.normal(size=(len(kept), random.choice([1, 8, 11, 35])))
        assert_allclose(matrix.product(vectors[mine].copy()), (truth @ vectors)[mine], atol=1e-10)
        assert_allclose(matrix.diagonal, truth.diagonal()[mine], atol=1e-12)
        assert_allclose(matrix.columns(some)(mine), truth[some, mine], atol=1e-12)
        assert_allclose(WORLD.bcast(matrix.principal(some)), truth[np.ix_(some, some)], atol=1e-12)
        matrix.hold_columns()
    assert_allclose(matrix.entries(mine, slice(0, len(kept))), truth[mine], atol=1e-12)
    assert_allclose(K.subset(kept).entries(slice(0, 1), slice(0, len(kept))), truth[:1], atol=1e-12)


def as_plink_has_it(name, *options):
    if not shutil.which("plink2") and not os.environ.get("CI"):
        pytest.skip("PLINK 2 is not installed")
    line = f"plink2 --bfile {name} --nonfounders --mac 1 --make-rel meanimpute square bin4"
    words = [*line.split(), "--out", name, "--threads", "1", "--memory", "700", *options]
    on_root(lambda: subprocess.run(words, check=True, capture_output=True).returncode)
    return np.fromfile(f"{name}.rel.bin", np.float32)


def whole(K):
    return sr.Covariance(K) @ np.eye(K.n)


def test_k_is_that_of_plink(folder):
    calls = plink.simulated(203, 300, missing=0.05)
    calls[:, :3], calls[:, 3] = [0, 2, -1], 1
    chromosomes = [0, *[1] * 199, *["chr2"] * 40, *["X"] * 30, *["Y", "XY", "MT"] * 10]
    chromosomes[-30:] = sorted(chromosomes[-30:])
    positions = [-9 if j % 50 == 7 else j for j in range(300)]
    K = sr.open_matrix(plink.write(calls, chromosomes=chromosomes, positions=positions))
    assert_allclose(whole(K).ravel(), as_plink_has_it("g"), rtol=2**-23, atol=1e-12)
    counts = {"used": 242, "negative_position": 6, "not_autosomal": 49, "constant": 3, "rare": 0}
    assert sr.Covariance(K).info["variants"] == counts
    on_root(lambda: Path("list").write_text("\n".join(f"v{j}" for j in range(0, 310, 2))))
    fewer = pickle.loads(pickle.dumps(sr.open_matrix("g", maf=0.2, variants="list")))
    theirs = as_plink_has_it("g", "--maf", "0.2", "--extract", "list")
    assert_allclose(whole(fewer).ravel(), theirs, rtol=2**-23, atol=1e-12)
    assert sr.Covariance(fewer).info["variants"]["listed_but_absent"] == 5


def test_the_mice_are_those_of_plink(mice):
    K = sr.open_matrix(mice)
    assert_allclose(whole(K).ravel(), as_plink_has_it("mice"), rtol=2**-23, atol=1e-12)


@pytest.mark.parametrize(
    "how", ["", "--method iterative", "--sketch dct --rank 40", "--sketch uniform --rank 9"]
)
def test_every_command_takes_it(srinv, how):
    calls, y = plink.simulated(150, 400), np.random.default_rng(1).normal(size=150)
    A, path = 2 * plink.kinship(calls) + 0.5 * np.eye(150), plink.write(calls, traits=y)
    line = f"{path} --variance 2 --noise 0.5 {how}"
    report = srinv(f"loglik {line} --rhs g.fam --y pheno1")
    assert_holds(report["loglik"], dense_answers(A, y)[1], 1e-8)
    assert report["variants"]["used"] == 400 - report["variants"]["constant"]
    srinv(f"solve {line} --rhs g.fam --y 5 -o x.csv")
    assert_allclose(A @ pd.read_csv("x.csv").iloc[:, 1], y, atol=1e-6)
    srinv(f"invert {line} --add {path} --rows 10:60 -o inverse.npy")
    assert_allclose(
        np.load("inverse.npy") @ (A + plink.kinship(calls))[10:60, 10:60], np.eye(50), atol=1e-6
    )


def test_a_factor_is_tested_against_the_genotypes(srinv):
    calls = plink.simulated(150, 400)
    srinv(f"factor {plink.write(calls)} --rank 30 -o f.h5")
    truth = np.linalg.slogdet(plink.kinship(calls) + np.eye(150))[1]
    assert_holds(srinv("logdet g.bed --noise 1 --factor f.h5")["logdet"], truth, 1e-8)
    assert "another matrix" in srinv("logdet g.bed --noise 1 --factor f.h5 --maf 0.1", 2)["message"]


def test_other_species(srinv):
    calls = plink.simulated(20, 62)
    plink.write(calls, chromosomes=[1 + j // 2 for j in range(60)] + ["Z", "scaffold_7"])
    assert "--autosomes" in srinv("logdet g.bed --noise 1", 2)["message"]
    assert srinv("logdet g.bed --noise 1 --autosomes 29")["variants"]["not_autosomal"] == 3


def edited(suffix, change):
    def edit():
        path = Path("g" + suffix)
        path.write_bytes(change(path.read_bytes()))

    return edit


def without_last_lines(count):
    return lambda data: b"".join(data.splitlines(True)[:-count])


BAD = {
    "truncated": (edited(".bed", lambda data: data[:-5]), "truncated"),
    "a variant too few": (edited(".bim", without_last_lines(1)), "the .bim does not match"),
    "samples too few": (edited(".fam", without_last_lines(4)), "the .fam does not match"),
    "one sample too few": (edited(".fam", without_last_lines(1)), "it lacks some"),
    "one sample too many": (edited(".fam", lambda data: data + b"f x 0 0 1 -9\n"), "too many"),
    "a title": (edited(".fam", lambda data: b"my mice\n" + data), "sample 1 of"),
    "by samples": (edited(".bed", lambda data: b"\x6c\x1b\x00" + data[3:]), "--make-bed"),
    "a pgen": (edited(".bed", lambda data: b"\x6c\x1b\x10" + data[3:]), "plink2 --pfile"),
    "a vcf": (edited(".bed", lambda _: gzip.compress(b"##fileformat=VCFv4.2\n")), "plink2 --vcf"),
    "intervals": (edited(".bed", lambda _: b"chr1\t10\t20\n"), "genomic intervals"),
    "compressed": (edited(".bed", gzip.compress), "decompress"),
    "no bim": (lambda: os.remove("g.bim"), "g.bim"),
    "no fam": (lambda: os.remove("g.fam"), "g.fam"),
    "a header": (edited(".bim", lambda data: b"chr id cm pos a b\n" + data), "header"),
    "only X": (edited(".bim", lambda data: data.replace(b"1\tv", b"X\tv")), "200 not autosomal"),
    "constant": (edited(".bed", lambda data: data[:3] + bytes(len(data) - 3)), "200 constant"),
}


@pytest.mark.parametrize("fault", BAD)
def test_bad_files_get_one_message(srinv, fault):
    plink.write(plink.simulated(42, 200))
    on_root(BAD[fault][0])
    assert BAD[fault][1] in srinv("logdet g.bed --noise 1", 2)["message"]


def test_files_as_people_save_them(srinv):
    plink.write(plink.simulated(42, 200))
    clean = srinv("logdet g.bed --noise 1")["logdet"]
    on_root(edited(".bim", lambda data: data.decode().replace("\n", "\r\n").encode("utf-16")))
    on_root(edited(".fam", lambda data: b"\xef\xbb\xbf" + data.replace(b" ", b" \t") + b"\n\n"))
    assert srinv("logdet g --noise 1")["logdet"] == clean
    assert "input" in srinv("spectrum g.bed --vectors g.fam", 2)["message"]
    assert "without a .bed" in srinv("logdet g.fam --maf 0.1", 2)["message"]


def test_a_plan_reads_no_calls(srinv):
    def write():
        Path("g.fam").write_text("".join(f"{i} {i} 0 0 1 -9\n" for i in range(n)))
        Path("g.bim").write_text("".join(f"1 v{j} 0 1 A G\n" for j in range(m)))
        Path("g.bed").write_bytes(b"\x6c\x1b\x01")
        os.truncate("g.bed", 3 + n * m // 4)

    n, m = 40_000, 50_000
    on_root(write)
    for line in (
        "reml g.bed",
        "spectrum g.bed --vectors p.csv",
        "loglik g.bed --noise 1",
        "reml g.bed g.bed",
    ):
        few, many = (
            srinv(f"plan {line} --processes {count} --per-node 1 --memory 2G") for count in (1, 8)
        )
        assert "projection" in many["verdict"] and many["n"] == n and many["bytes_sent"] > 8 * n
        assert few["memory_bytes"] - many["memory_bytes"] > 7 / 8 * n * m / 4
    assert "holding g.bed needs" in srinv("logdet g.bed --noise 1 --memory 100M", 2)["message"]
