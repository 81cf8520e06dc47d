"""Traits, labels and ids as PLINK's users save them: the clean file's answer, or a refusal."""

from pathlib import Path

import numpy as np
import pytest

from tests.genetics import plink
from tests.genetics.test_traits import write_lines
from tests.support import on_root, write_table

pytestmark = pytest.mark.mpi
N = 48
RANDOM = np.random.default_rng(0)
Y, STATUS, PEN = RANDOM.normal(size=N), RANDOM.integers(3, size=N), RANDOM.integers(1, 6, N)
IDS, FAMILIES = np.arange(1, N + 1), np.arange(N) // 2 + 1


@pytest.fixture
def reml(srinv):
    def run(line, status=0, families=FAMILIES, ids=IDS, sex=1 + IDS % 2, trait=Y):
        plink.write(plink.simulated(N, 80, 0))
        rows = zip(families, ids, sex, trait, strict=True)
        text = "".join(f"{f} {i} 0 0 {s} {y}\n" for f, i, s, y in rows)
        on_root(lambda: Path("g.fam").write_text(text))
        report = srinv(f"reml g.bed {line}", status)
        return report["message"] if status else report

    return run


def same(*reports):
    first, second = ((each["n"], each["restricted_loglik"]["value"]) for each in reports)
    return first == pytest.approx(second)


def test_a_status_of_zero_is_never_taken_for_data_unasked(reml):
    write_table("t.csv", IID=IDS, s=STATUS, male=IDS % 2, dose=["None", "low"] * (N // 2))
    assert "--real=0" in reml("--pheno t.csv --y s", 2)
    assert "--real=0" in reml("--pheno t.csv --y s --missing=none", 2)
    assert reml("--pheno t.csv --y s --real=0")["n"] == N
    assert same(reml("--pheno t.csv --y s --missing=0"), clean := reml("", trait=STATUS))
    assert "only one value" in reml("--pheno t.csv --y s --missing=0 --covariates male", 2)
    line = "--covar t.csv --covariates dose --real=None"
    assert reml(line, trait=STATUS)["n"] == clean["n"] == np.count_nonzero(STATUS)
    write_table("u.csv", IID=IDS, s=np.where(IDS == 5, -9, STATUS))
    assert "--missing=-9" in reml("--pheno u.csv --real=0", 2)


@pytest.mark.parametrize("mark", ["-9", "-9.0"])
def test_a_missing_label_is_no_level(reml, mark):
    write_table("t.csv", IID=IDS, y=Y, pen=np.where(PEN == 1, mark, PEN.astype(str)))
    write_table("clean.csv", IID=IDS, y=Y, pen=np.where(PEN == 1, "NA", PEN.astype(str)))
    for use in ("--group pen", "--covariates pen --categorical pen"):
        assert "--missing=-9" in reml(f"--pheno t.csv --y y {use}", 2)
        clean = reml(f"--pheno clean.csv --y y {use}")
        assert same(reml(f"--pheno t.csv --y y {use} --missing=-9"), clean)


def test_families_must_agree(reml):
    order = RANDOM.permutation(N) + 1
    write_lines("t.phen", [], IDS, order, Y)
    assert "swapped" in reml("--pheno t.phen", 2, families=order)
    for families, option in ((0 * IDS, ""), (IDS, ""), (order, "--id 1")):
        write_lines("t.phen", [], families, IDS, Y)
        assert same(reml(f"--pheno t.phen {option}"), reml(""))
    assert "begin at 2" in reml("--pheno t.phen --y 1", 2)


def test_ids_that_families_reuse_are_different_individuals(reml):
    twice, y = np.repeat(np.arange(N), 2), np.repeat(Y, 2) + RANDOM.normal(size=2 * N)
    write_table("t.csv", FID=FAMILIES[twice], IID=(1 + IDS % 2)[twice], y=y)
    write_table("clean.csv", IID=IDS[twice], y=y)
    clean = reml("--pheno clean.csv --y y")
    for option in ("", "--group IID"):
        assert same(reml(f"--pheno t.csv --y y {option}", ids=1 + IDS % 2), clean)


def test_an_unknown_family_or_sex_is_missing(reml):
    families = np.where(IDS > 10, FAMILIES, 0)
    write_table("t.csv", FID=families, IID=IDS, y=Y)
    clean = reml("--group FID", families=families)
    assert same(reml("--pheno t.csv --y y --group FID", families=families), clean)
    report = reml("--covariates sex", sex=1 * (IDS > 10))
    assert report["n"] == clean["n"] == N - 10 and "no effect" in report["warnings"][0]
    assert "no known value" in reml("--covariates sex", 2, sex=0 * IDS)


def test_one_file_may_hold_traits_and_covariates(reml):
    write_table("t.csv", IID=IDS, y=Y, pen=PEN, twice=2 * Y + 1)
    line = "--pheno t.csv --y y --covariates pen --categorical pen"
    assert same(reml(f"{line} --qcovar t.csv"), reml(line))
    assert "follows from" in reml("--pheno t.csv --y y,twice", 2)
    assert "y, pen, twice" in reml("--pheno t.csv", 2)
