"""Dates in every format count in days since 1970, and doubtful ones are refused."""

from datetime import datetime, timedelta, timezone

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

from srinv_mpi.base.conversion import DATES
from srinv_mpi.files.tables import Missing, open_table

MOMENTS = [datetime(2022, 5, 1), datetime(1969, 12, 3, 12, 30), datetime(2024, 2, 29, 18)]
DAYS = np.array([19113, -29 + 25 / 48, 19782.75])


def read(path, column="t", **options):
    table = open_table(str(path))
    assert table.units[column] == DATES and column not in table.numeric_names()
    return table.read([column], **options).values[:, 0]


@pytest.mark.usefixtures("any_block_size")
@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M",
        "%d.%m.%Y %H:%M:%S",
        "%m/%d/%Y %I:%M %p",
        "%d-%b-%Y %H:%M UTC",
        '"%B %d, %Y %H:%M"',
    ],
)
def test_written_forms(save, form):
    cells = [moment.strftime(form) for moment in MOMENTS]
    for text in ("t,y\n" + "".join(f"{cell},1.5\n" for cell in cells), "\n".join(["t", *cells])):
        assert_allclose(read(save(text)), DAYS, rtol=1e-15)


def test_zones_months_and_gaps(save):
    cells = "2022-05-01T02:00+02:00", "2022/04/30 18:30 -0530", "2022-05", "NaT", "-9999", "NA"
    found = read(save("\n".join(["t", *cells])), missing=Missing(("-9999",), drop=True))
    assert_array_equal(found, [19113] * 3 + [np.nan] * 3)


def test_a_first_date_is_no_header(save):
    assert read(save("2022-05-01\n2022-05-02\n2022-05-04\n"), "0").tolist() == [19113, 19114, 19116]


def test_the_whole_column_tells_the_order_to_each_part(save):
    table = open_table(save("t,y\n" + "01/05/2022,1\n" * 300 + "13/05/2022,1\n"))
    assert set(table.stretch(0, 2).read(["t"]).values[:, 0]) == {19113}
    assert table.read(["t"], rows=slice(0, 1)).values == 19113


@pytest.mark.parametrize(
    ("cells", "phrase"),
    [
        ("01/05/2022 02/05/2022", "could be swapped"),
        ("13/05/2022 05/14/2022", "line 3 cannot be read as a date: there is no such day"),
        ("13/05/22 14/05/22", "two digits"),
        ("2022-05-01 2022-02-30", "no such day"),
        ("2022-05-01 2022-05-02T25:00", "no such day or time"),
        ("2022/05/01 2022/13/05", "no such day"),
        ("2022-05-01T10:00EST 2022-05-02", "offset"),
        ("2022-05-01 2022-05-02 44684", "'44684'"),
        ("2022-05-01 2022-05-02+02:00", "line 3"),
    ],
)
def test_doubtful_dates_are_refused(save, refused, cells, phrase):
    with refused("column 't'", phrase):
        read(save("t,y\n" + "".join(f"{cell},1\n" for cell in cells.split())))


def test_dates_in_binary_formats(tmp_path):
    frame = pd.DataFrame({"t": MOMENTS, "y": 1.0})
    text = np.array([moment.isoformat() for moment in MOMENTS], "S")
    frame.to_excel(tmp_path / "a.xlsx", index=False)
    frame.astype({"t": "M8[ns]"}).to_parquet(tmp_path / "a.parquet")
    zoned = frame.t.dt.tz_localize("UTC").dt.tz_convert(timezone(timedelta(hours=9)))
    frame.assign(t=zoned).to_parquet(tmp_path / "zoned.parquet")
    frame.assign(t=pd.Categorical(text.astype(str))).to_parquet(tmp_path / "text.parquet")
    np.savez(tmp_path / "a.npz", t=np.array(MOMENTS, "M8[m]"), y=frame.y)
    np.save(tmp_path / "a.npy", frame.to_records(index=False))
    Table({"t": text, "y": frame.y}).write(tmp_path / "a.fits")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["t"], file["y"] = text, frame.y
    for path in tmp_path.iterdir():
        assert_allclose(read(path), DAYS, rtol=1e-15, err_msg=path.name)


def test_parquet_days_durations_and_nulls(tmp_path):
    columns = {"t": [MOMENTS[0].date(), None], "lag": [timedelta(hours=36), None]}
    pq.write_table(pa.table(columns), tmp_path / "a.parquet")
    table = open_table(str(tmp_path / "a.parquet"))
    chunk = table.read(["t", "lag"], ["t"], missing=Missing(drop=True))
    assert_array_equal(chunk.values, [[19113, 1.5], [np.nan, np.nan]])
    assert table.units["lag"] == "days" and chunk.text["t"] == ["2022-05-01", ""]


def test_spark_s_times_far_from_today(tmp_path):
    table = pa.table({"t": [datetime(1600, 1, 1), datetime(9999, 12, 31)]})
    pq.write_table(table, tmp_path / "a.parquet", use_deprecated_int96_timestamps=True)
    assert read(tmp_path / "a.parquet").tolist() == [-135140, 2932896]


def test_a_workbook_that_counts_from_1904_behind_a_sheet_of_notes(tmp_path):
    book = openpyxl.Workbook()
    book.epoch, book.active["A1"] = datetime(1904, 1, 1), "Exported on 2024-03-01"
    sheet = book.create_sheet()
    for cell in ("t", *MOMENTS):
        sheet.append([cell])
    book.save(tmp_path / "a.xlsx")
    assert_allclose(read(tmp_path / "a.xlsx"), DAYS, rtol=1e-15)
