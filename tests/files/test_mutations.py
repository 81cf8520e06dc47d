"""Small valid inputs for each of our parsers, damaged at random: a result or one clear message."""

import random
import re
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import srinv_mpi as sr
from srinv_mpi.base.conversion import DATES, convert
from srinv_mpi.files.matrices import open_stored_matrix
from srinv_mpi.files.tables import Missing, open_table

TRIES, MOST_SECONDS = 120, 1.0
PIECES = [*'\n\n\t ,;|"#%-+.eD019\\/:\0é²٣', "", "\r\n", "nan", "1e999", "-1", "9" * 20, "9" * 5000]
MARKET = "%%MatrixMarket matrix "
TABLES = {
    "plain.csv": 'Title\nid,x (m),y\n"a,b",0.5,1e3\nc,-2,NA\nd,3,4\n',
    "commas.csv": "x;y\n[km];[K]\n0,5;1,25\n2;3,5\n",
    "r.txt": "x y\n2 0.5 1.5\n7 2.5 3.5\n",
    "dates.csv": "t,u,v\n2022-05-01T02:00+02:00,13/05/2022 1:30 pm,1 May 2022\n"
    "2022-05-02,01/06/2022,May 2 2022\n",
    "geoeas.dat": "Soil\n2\nx\ny\n 0.5 1.5\n 2.5 3.5\n",
    "ipac.tbl": "\\a = 1\n|  a|   b|\n|int|real|\n|  m|    |\n| -1|null|\n  -1  2.5\n   2 null\n",
    "a.ecsv": "# %ECSV 1.0\n# ---\n# datatype:\n# - {name: x, unit: km}\n"
    "x x.mask\n1.5 False\n2.5 True\n",
}
MATRICES = {
    "named.csv": ",a,b,c\na,2,0.5,0\nb,0.5,3,1\nc,0,1,4\n",
    "moved.csv": "a,b,c,id,note\n2,0.5,0,a,ok\n0.5,3,1,b,ok\n0,1,4,c,no\n",
    "flat.txt": "2\n2\n0.5\n0.5\n3\n",
    "ragged.txt": "3\na 2\nb 0.5 3\nc 0 1 4\n",
    "k.rel": "2\n0.5\t3\n0\t1\t4\n",
    "k.rel.id": "#FID IID\nf a\nf b\nf c\n",
    "k.grm": "1 1 9 2\n2 1 9 0.5\n2 2 9 3\n3 1 9 0\n3 2 9 1\n3 3 9 4\n",
    "k.grm.sp": "0 0 2\n1 0 0.5\n1 1 3\n2 2 4\n",
    "sparse.mtx": MARKET + "coordinate real symmetric\n2 2 3\n1 1 2\n2 1 0.5\n2 2 3\n",
    "dense.mtx": MARKET + "array real general\n2 2\n2\n0.5\n0.5\n0.200+101\n",
}


def mutants(text, pieces=PIECES):
    """Each has up to three words, marks or lines replaced, repeated or dropped, or is cut short."""
    chance = random.Random(text)
    for _ in range(TRIES):
        mutant = text
        for _ in range(chance.randint(1, 3)):
            parts = re.findall(chance.choice([r"(?s).", r"\w+|\W", r".*\n|.+"]), mutant) or [""]
            at = chance.randrange(len(parts))
            own, other = parts[at], chance.choice(pieces)
            parts[at] = chance.choice([other, own + other, 2 * own, "", chance.choice(parts)])
            mutant = "".join(parts[: at + 1] if chance.random() < 0.1 else parts)
        yield mutant


def refusals(read, inputs):
    """Those among the outcomes, none of which may be slow or another kind of exception."""
    found = []
    for each in inputs:
        start = time.process_time()
        try:
            read(each)
        except sr.InputError as error:
            assert len(str(error)) < 600, each
            found.append((each, error))
        assert time.process_time() - start < MOST_SECONDS, each
    return found


def as_table(name):
    table = open_table(name)
    table.read(sorted({*table.numeric_names(), *table.units}), missing=Missing(drop=True))


def as_matrix(name):
    matrix = open_stored_matrix(name.removesuffix(".id"))
    assert matrix.block(slice(0, 9), slice(0, 9)).shape == (min(matrix.n, 9),) * 2
    assert matrix.ids is None or len(matrix.ids) == matrix.n


@pytest.mark.filterwarnings("error", "ignore::srinv_mpi.SrinvWarning")
@pytest.mark.parametrize("name", TABLES | MATRICES)
def test_text(folder, name):
    def read(text):
        Path(name).write_bytes(text.encode())
        (as_table if name in TABLES else as_matrix)(name)

    for each, text in (MATRICES | {"k.grm.id": "f a\nf b\nf c\n"}).items():
        Path(each).write_text(text)
    read(text := (TABLES | MATRICES)[name])
    for mutant, error in refusals(read, mutants(text)):
        assert "\n" not in str(error) and name.partition(".")[0] + "." in str(error), mutant
        # A cause means that the catch-all met an exception, which text should never raise.
        assert error.__cause__ is None, mutant


def classic_grid():
    y = ("t", "x"), np.int16([[1, 2], [3, 4]]), {"scale_factor": 0.5, "valid_range": [0, 3]}
    data = xr.Dataset({"y": y}, {"t": ("t", [0.0, 1], {"units": "days since 2000-01-01"})})
    return bytes(data.to_netcdf(engine="scipy"))


@pytest.mark.parametrize("name", ["grid.nc", "k.rel.bin", "k.grm.bin"])
def test_binary(folder, name):
    def read(text):
        Path(name).write_bytes(text.encode("latin-1"))
        (as_table if name == "grid.nc" else as_matrix)(name)

    Path(name[:5] + ".id").write_text("f a\nf b\n")
    content = classic_grid() if name == "grid.nc" else np.float32([2, 0.5, 3]).tobytes()
    read(text := content.decode("latin-1"))
    for _, error in refusals(read, mutants(text, "\0\1\2\x7f\x80\xff")):
        assert "\n" not in str(error) and name in str(error)


@pytest.mark.parametrize(
    "unit", ["hours since 1992-10-8 15:15:42.5 -06:00 (julian calendar)", "3 d"]
)
def test_units(unit):
    def read(mutant):
        for wanted in (DATES, "s"):
            found = convert(np.ones(1), mutant, wanted)
            assert found is None or np.isfinite(found).all()

    read(unit)
    assert not refusals(read, mutants(unit))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "expression",
    [
        "se(lengthscale=[1, 2], angle=30) + periodic(period=1, lengthscale=2, on=0) * linear()",
        "matern(nu=1.5, lengthscale=2, on=[0, 1], lonlat=true) * (group(on=1) + linear)",
        "rq(alpha=free(1, 0.5, high=2), ard=true, on=['a b', c]) + exponential",
    ],
)
def test_kernel_expressions(expression):
    def read(mutant):
        kernel = sr.parse_kernel(mutant)
        assert sr.parse_kernel(str(kernel)) == kernel, mutant

    read(expression)
    pieces = [*PIECES, *"()[]*='_j", "free(", "true", "None", "1e-999", "inf", "()", "[]", "0x1"]
    assert 0 < len(refusals(read, mutants(expression, pieces))) < TRIES
