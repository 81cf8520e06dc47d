"""What a file states about its numbers decides what they mean. Two readings are refused."""

import h5py
import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

from srinv_mpi.base.conversion import DATES, cf_attributes, convert
from srinv_mpi.files.matrices import open_stored_matrix
from srinv_mpi.files.tables import Missing, open_table

DROP, NAN = Missing(drop=True), np.nan
MOMENTS = pd.to_datetime(["2021-12-30", "2022-01-31", "2022-02-03", "2024-02-29"])
DAYS = (MOMENTS - pd.Timestamp(0)).days.tolist()


def column(path, name, missing=DROP, **options):
    return open_table(str(path), [name], **options).read([name], missing=missing).values[:, 0]


def as_csv(save, name, cells):
    return save(f"{name},v\n" + "".join(f"{cell},0.5\n" for cell in cells))


@pytest.mark.parametrize("form", ["%Y%m%d", "%Y%m%d.0", "%Y%m%d%H%M", "%Y%j"])
@pytest.mark.parametrize("name", ["date", "OBS_TIME", "date (UTC)", "t (YYYYMMDD)"])
def test_digits_under_the_name_of_a_date_are_dates(save, form, name):
    path = as_csv(save, name, MOMENTS.strftime(form))
    assert column(path, name).tolist() == DAYS and open_table(path).units[name] == DATES


def test_digits_with_a_fraction_of_the_day_and_of_months(save):
    assert column(as_csv(save, "time", [20220131.5, 20220201.25]), "time").tolist() == [
        19023.5,
        19024.25,
    ]
    assert column(as_csv(save, "yearmon", [202112, 202201]), "yearmon").tolist() == [18962, 18993]


def test_digits_in_a_typed_column_are_dates_too(tmp_path):
    frame = pd.DataFrame({"date": MOMENTS.strftime("%Y%m%d").astype(int), "v": 0.5})
    frame.to_parquet(tmp_path / "a.parquet")
    np.save(tmp_path / "a.npy", frame.to_records(index=False))
    for path in tmp_path.iterdir():
        assert column(path, "date").tolist() == DAYS


def test_digits_that_may_be_dates_are_refused_until_the_user_says(save, refused):
    path = as_csv(save, "t", digits := MOMENTS.strftime("%Y%m%d"))
    with refused("--units t=date", "--units t=none"):
        column(path, "t")
    assert column(path, "t", units={"t": "date"}).tolist() == DAYS
    assert column(path, "t", units={"t": "none"}).tolist() == list(map(int, digits))
    for form in ("%d%m%Y", "%m%d%Y", "%y%m%d"):
        with refused("dates as digits"):
            column(as_csv(save, "date", MOMENTS.strftime(form).astype(int)), "date")


@pytest.mark.parametrize("cells", [[2459000, 2459003], [1651363200, 1651449600], [44682, 44683]])
def test_counts_of_days_or_seconds_stay_numbers(save, cells):
    assert column(as_csv(save, "date", cells), "date").tolist() == cells


@pytest.mark.parametrize(
    "cell",
    ["9.96921e+36", "9.969209968386869e36", "-3.4028235e+38", "-3.40282e+38", "1e20", "-32768"],
)
def test_fill_values_are_no_measurements(save, tmp_path, refused, cell):
    np.savez(tmp_path / "a.npz", y=np.float32([1.5, cell]), v=[0.5, 0.5])
    for path in (as_csv(save, "y", [1.5, cell]), tmp_path / "a.npz"):
        with refused("--missing=none"):
            column(path, "y")
        assert column(path, "y", Missing(accept_sentinels=True))[1] == pytest.approx(float(cell))
        assert_array_equal(column(path, "y", Missing((cell,), drop=True)), [1.5, NAN])


def test_huge_measurements_are_read(save):
    assert column(as_csv(save, "y", [3.8e33, 9.97e36]), "y").tolist() == [3.8e33, 9.97e36]


def test_a_zero_among_plinks_cases_and_controls(save, refused):
    def samples(name, *traits):
        return save("".join(f"f i{at} 0 0 {at % 3} {y}\n" for at, y in enumerate(traits)), name)

    assert_array_equal(column(samples("a.fam", 1, 0, 2), "5"), [1, NAN, 2])
    assert_array_equal(column(samples("a.fam", 1, 0, 2), "4"), [NAN, 1, 2])  # an unknown sex
    psam = save("#IID\tPHENO1\na\t2\nb\t0\nc\t1\n", "a.psam")
    assert_array_equal(column(psam, "PHENO1"), [2, NAN, 1])
    found = column(samples("a.fam", 1, 0, 2, -99), "5", Missing(("-99",), drop=True))
    assert_array_equal(found, [1, NAN, 2, NAN])
    with refused("only 0, 1 and 2"):
        column(save("#IID\tsnp\na\t2\nb\t0\nc\t1\n", "a.psam"), "snp")
    for traits in ([1, 0, 1], [1, 0, 2, 3], [2, 0, 1.5]):
        assert column(samples("a.fam", *traits), "5").tolist() == traits
    with refused("only 0, 1 and 2", "--real=0"):
        column(path := samples("a.phen", 1, 0, 2), "5")
    assert column(path, "5", Missing(real={"0"})).tolist() == [1, 0, 2]
    assert column(samples("a.qcovar", 1, 0, 2), "5").tolist() == [1, 0, 2]


@pytest.mark.parametrize("frequency", ["M", "D", "Q-NOV", "h"])
def test_the_periods_of_pandas_stand_for_their_starts(tmp_path, frequency):
    periods = pd.period_range("2020-01", periods=3, freq=frequency).insert(1, pd.NaT)
    pd.DataFrame({"t": periods, "v": 0.5}).to_parquet(tmp_path / "a.parquet")
    expected = (periods.to_timestamp() - pd.Timestamp(0)) / pd.Timedelta(days=1)
    assert_allclose(column(tmp_path / "a.parquet", "t"), expected)


def test_numbers_that_a_file_calls_categories(tmp_path):
    pd.DataFrame({"g": pd.Categorical([3, 1]), "v": 0.5}).to_parquet(tmp_path / "a.parquet")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["g"], file["v"] = [3, 1], [0.5, 0.5]
        file["g"].attrs.update(flag_values=[1, 3], flag_meanings="land sea")
    for table in map(open_table, map(str, tmp_path.iterdir())):
        assert (table.categories, table.numeric_names()) == ({"g"}, ["v"])


@pytest.mark.parametrize("fill", [None, -1.0])
def test_what_hdf5_left_unwritten(tmp_path, refused, fill):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["x"] = np.arange(6.0)
        file.create_dataset("y", (6,), "f8", chunks=(2,), fillvalue=fill)[:3] = 7
        file.create_dataset("z", (6,), "f8", chunks=(2,), fillvalue=NAN)[:3] = 7
        file.create_dataset("w", (6,), "f8", fillvalue=-1.0)[:3] = 7
        layout = h5py.VirtualLayout((6,), "f8")
        layout[:3] = h5py.VirtualSource(file["x"])[:3]
        file.create_virtual_dataset("v", layout)
    with h5py.File(tmp_path / "K.h5", "w") as file:
        file.create_dataset("K", (4, 4), "f8", chunks=(2, 4), fillvalue=fill)[:2] = 1
    assert_array_equal(column(path, "z"), [7] * 3 + [NAN] * 3)
    for name, phrase in (("y", "never written"), ("v", "never written"), ("w", "--missing=-1")):
        with refused(phrase):
            column(path, name)
    with refused("never written"):
        open_stored_matrix(str(tmp_path / "K.h5"))


@pytest.mark.parametrize(
    ("attributes", "expected"),
    [
        ({"ScaleFactor": [0.5], "Offset": [0.0], "MissingValue": -7}, [5, NAN]),
        ({"Scale Factor": 0.5, "ValidRange": [0, 99]}, [5, NAN]),
        ({"ScaleFactor": [0.5], "Offset": [3.0]}, "Offset"),
        ({"Slope": 0.5, "Intercept": 0}, "Slope"),
        ({"scale_factor": 0.5, "add_offset": 3.0, "calibrated_nt": 5}, "add_offset"),
    ],
)
def test_packing_is_applied_or_refused(tmp_path, refused, attributes, expected):
    with h5py.File(path := tmp_path / "a.he5", "w") as file:
        file["x"], file["y"] = [1.5, 2.5], np.int16([10, -7])
        file["y"].attrs.update(attributes)
    assert column(path, "x").tolist() == [1.5, 2.5]
    if isinstance(expected, str):
        with refused("packed", expected):
            column(path, "y")
    else:
        assert_array_equal(column(path, "y"), expected)


def test_the_clock_of_a_fits_time(tmp_path):
    def unit(**header):
        hdu = fits.BinTableHDU.from_columns([fits.Column("TIME", "D", array=[0.0])])
        hdu.header.update({"MJDREF": 59000.0} | header)
        hdu.writeto(tmp_path / "a.fits", overwrite=True)
        return open_table(str(tmp_path / "a.fits")).units["TIME"]

    def shift(given, wanted):
        return convert(np.zeros(1), given, wanted)

    assert shift(unit(MJDREF=59001.0), unit(TIMESYS="UTC")) == 86400
    assert shift(unit(MJDREF=59001.0, TIMESYS="TDT"), unit(TIMESYS="TT", TIMEUNIT="d")) == 1
    assert shift(unit(TIMESYS="TT"), unit()) is shift(unit(TIMESYS="TDB"), DATES) is None
    assert cf_attributes(unit(TIMESYS="TT"))["time_scale"] == "TT"


def test_a_geoeas_name_may_have_a_description(save):
    table = open_table(save("Cores\n3\nx east\nx north\ny   copper grade\n1.5 2.5 3.5\n"))
    assert table.read(["y", "x north", "y   copper grade"]).values.tolist() == [[3.5, 2.5, 3.5]]
