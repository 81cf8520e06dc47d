"""Seeded random files: right values or one clear refusal."""

import csv
import io
from contextlib import closing
from unittest import mock

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from srinv_mpi.base.errors import InputError
from srinv_mpi.files.matrices import open_stored_matrix
from srinv_mpi.files.tables import Missing, open_table
from srinv_mpi.files.text import blocks

quick = settings(max_examples=150, derandomize=True, deadline=None, database=None)
CELLS = ["1", "2", "-2.5", "3,5", "1e3", "1D2", "-9999", "NA", "inf", "", " ", "x", "id", "é"]
CELLS += ['"', '"1"', '""', '"a,b"', '"a\nb"', ' "a"', "#", "#N/A", "%", "\0", "\t", ";", "+-1"]


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "data"


@st.composite
def messy_text(draw):
    separator = draw(st.sampled_from([",", ";", "\t", " ", ", "]))
    width = draw(st.integers(1, 4))
    cell = st.one_of(st.sampled_from(CELLS[:3]), st.sampled_from(CELLS))
    regular = st.lists(cell, min_size=width, max_size=width)
    rows = draw(
        st.lists(st.one_of(regular, regular, regular, st.lists(cell, max_size=5)), max_size=6)
    )
    return draw(st.sampled_from(["\n", "\r\n"])).join(map(separator.join, rows))


def as_table(path):
    table = open_table(str(path))
    names = table.numeric_names()
    others = [name for name in table.names if name not in names]
    chunk = table.read(names, others, missing=Missing(drop=True))
    return repr((chunk.values.tolist(), chunk.text))


def as_matrix(path):
    with closing(open_stored_matrix(str(path))) as matrix:
        return repr((matrix.block(slice(0, 9), slice(0, 9)).tolist(), matrix.ids))


def outcome(read, path, *, foreseen=False):
    try:
        return read(path)
    except InputError as error:
        assert "\n" not in str(error) and path.name in str(error)
        # A cause means that the catch-all met an exception, which text should never raise.
        assert not (foreseen and error.__cause__)
        return str(error)


@quick
@given(messy_text())
def test_messy_text_reads_alike_in_any_blocks(scratch, text):
    scratch.write_bytes(text.encode())
    for read in (as_table, as_matrix):
        whole = outcome(read, scratch, foreseen=True)
        with mock.patch.object(blocks, "BLOCK_BYTES", 5):
            pieced = outcome(read, scratch, foreseen=True)
        # Of two faults in a file, either may be named.
        assert pieced == whole or all(scratch.name in each for each in (pieced, whole))


@quick
@given(
    rows=st.lists(
        st.tuples(
            st.floats(-9000, 1e19), st.text('ab1 ,;"\t\n#', max_size=5), st.floats(-1, 1, width=32)
        ),
        min_size=1,
        max_size=6,
    ),
    separator=st.sampled_from(",;\t"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_what_the_csv_module_writes_is_read_exactly(scratch, rows, separator, quoting, encoding):
    stream = io.StringIO()
    csv.writer(stream, delimiter=separator, quoting=quoting).writerows([("x", "note", "y"), *rows])
    scratch.write_bytes(stream.getvalue().encode(encoding))
    chunk = open_table(str(scratch)).read(["x", "y"], ["note"])
    assert chunk.values.tolist() == [[x, y] for x, _, y in rows]
    assert chunk.text["note"] == [note.strip(" ") for _, note, _ in rows]


@pytest.fixture(scope="module")
def samples():
    streams = [io.BytesIO() for _ in range(4)]
    np.save(streams[0], np.eye(3))
    np.savez(streams[1], K=np.eye(3))
    pq.write_table(pa.table({"a": [1.0, 0.0], "b": [0.0, 1.0]}), streams[2])
    with h5py.File(streams[3], "w", libver="latest") as file:
        file["K"] = np.eye(3)
    market = b"%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n1 1 1.5\n2 2 2e0\n"
    return [market, *(stream.getvalue() for stream in streams)]


@quick
@given(st.integers(0, 4), st.integers(0, 3000), st.binary(max_size=3), st.booleans())
def test_damaged_files_give_no_traceback(scratch, samples, which, at, damage, is_cut):
    content = samples[which]
    at %= len(content)
    scratch.write_bytes(content[:at] + damage + (b"" if is_cut else content[at + len(damage) :]))
    outcome(as_table, scratch)
    outcome(as_matrix, scratch)
