"""What a format says about its stored numbers: packing, masks, ranges, grids and objects."""

import bz2
import gzip
import struct
import sys

import h5py
import netCDF4
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import xarray as xr
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from numpy.testing import assert_allclose, assert_array_equal

from srinv_mpi.files.binary import table as array_table
from srinv_mpi.files.matrices import open_stored_matrix
from srinv_mpi.files.tables import Missing, open_table

NAN = np.nan


def read(path, *names):
    return open_table(str(path), names).read(names, missing=Missing(drop=True)).values.T


def save_netcdf(path, kind, stored, attributes, form="NETCDF4"):
    """The last row is never written."""
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.createDimension("row", len(stored) + 1)
        file.createVariable("x", "f8", "row")[:] = np.arange(len(stored) + 1)
        y = file.createVariable("y", kind, "row", fill_value=attributes.get("_FillValue"))
        y.setncatts({name: value for name, value in attributes.items() if name != "_FillValue"})
        y.set_auto_maskandscale(False)
        y[: len(stored)] = stored


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET"])
@pytest.mark.parametrize(
    ("kind", "stored", "attributes"),
    [
        ("f8", [1, 2], {}),
        ("f4", [1, 2], {}),
        ("i4", [1, 2], {}),
        ("f8", [], {}),
        ("f4", [1, 999, -50, -51], {"valid_range": np.float32([-50, 50])}),
        ("i2", [0, 5, 9], {"valid_min": np.int16(1), "valid_max": np.int16(5), "add_offset": 2.0}),
        ("i2", [1, 7, 8], {"missing_value": np.int16([7, 8]), "scale_factor": 0.5}),
        ("i2", [9, -25536], {"_Unsigned": "true", "_FillValue": -1, "scale_factor": 0.01}),
        ("i1", [1, -56, -2], {"_Unsigned": "true", "_FillValue": -1, "valid_max": np.int8(-6)}),
    ],
)
def test_netcdf_is_decoded_as_its_own_library_does(tmp_path, form, kind, stored, attributes):
    save_netcdf(path := tmp_path / "a.nc", kind, stored, attributes, form)
    with netCDF4.Dataset(path) as file:
        expected = file["y"][:].astype(float).filled(NAN)
    assert np.isnan(expected[-1])
    assert_allclose(read(path, "y")[0], expected)


@pytest.mark.parametrize(
    ("kind", "stored", "attributes", "expected"),
    [
        ("f4", [1, 1e20], {"missing_value": 1e20}, [1, NAN]),
        ("i2", [1, -5], {"MissingValue": -5.0}, [1, NAN]),
        ("f4", [1, -99.9], {"missing_value": "-99.9"}, [1, NAN]),
        ("i1", [1, -56], {"valid_range": np.int16([0, 255]), "_FillValue": -1}, [1, 200]),
        (
            "i2",
            [0, 100, 300],
            {"scale_factor": 0.5, "add_offset": 200.0, "valid_range": [150.0, 300.0]},
            [200, 250, NAN],
        ),
    ],
)
def test_attributes_of_another_type_than_their_data(tmp_path, kind, stored, attributes, expected):
    save_netcdf(tmp_path / "a.nc", kind, stored, attributes)
    assert_array_equal(read(tmp_path / "a.nc", "y")[0], [*expected, NAN])


def test_records_that_were_never_written(tmp_path, monkeypatch):
    monkeypatch.setattr(array_table, "BATCH_CELLS", 1)
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("t", None)
        file.createDimension("x", 2)
        file.createVariable("t", "f8", "t")[:] = [1, 2, 3]
        file.createVariable("y", "i2", "t")[:1] = [7]
        file.createVariable("map", "f4", ("t", "x"))[:2] = [[1, 2], [3, 4]]
        file.createVariable("empty", "f8", "t")
    assert_array_equal(read(path, "t", "y", "empty"), [[1, 2, 3], [7, NAN, NAN], [NAN] * 3])
    assert_array_equal(read(path, "t", "map"), [[1, 1, 2, 2, 3, 3], [1, 2, 3, 4, NAN, NAN]])


def test_netcdf_3_with_names_compressed_and_cut_short(tmp_path, save, refused):
    data = xr.Dataset({"id": ("n", ["ab", "c"]), "K": (("n", "m"), [[2.0, 1], [1, 3]])})
    content = bytes(data.to_netcdf(engine="scipy"))
    matrix = open_stored_matrix(save(gzip.compress(content), "K.nc.gz"))
    assert (matrix.contents.tolist(), matrix.ids) == ([[2, 1], [1, 3]], ["ab", "c"])
    with refused("truncated"):
        open_stored_matrix(save(content[:-12], "K.nc"))


@pytest.mark.parametrize("engine", ["netcdf4", "scipy"])
def test_grids_have_a_row_for_each_cell(tmp_path, monkeypatch, engine):
    monkeypatch.setattr(array_table, "BATCH_CELLS", 1)
    random, axes = np.random.default_rng(0), ("time", "lat", "lon")
    data = xr.Dataset(
        {
            "sst": (axes, random.random((5, 7, 7))),
            "turned": (axes[::-1], random.random((7, 7, 5))),
            "depth": (axes[1:], random.random((7, 7))),
            "edges": (("time", "side"), random.random((5, 2))),
            "crs": 0,
        },
        {name: random.random(size) for name, size in zip(axes, (5, 7, 7), strict=True)},
    )
    data.to_netcdf(path := tmp_path / "a.nc", engine=engine)
    for names, order in (((*axes, "sst", "turned", "depth"), axes), (("lon", "depth"), axes[1:])):
        frame = data[list(names)].to_dataframe(order).reset_index()
        found = read(path, *names)
        assert sorted(found.T.tolist()) == sorted(frame[list(names)].values.tolist())
    assert open_table(str(path)).count() == 245 and read(path, "lon", "lat").shape == (2, 49)


def test_vectors_on_dimensions_of_their_own_are_no_grid(tmp_path, refused):
    xr.Dataset({"x": [1.0, 2], "y": [3.0, 4]}).to_netcdf(tmp_path / "a.nc")
    assert read(tmp_path / "a.nc", "x", "y").tolist() == [[1, 2], [3, 4]]
    xr.Dataset({"x": [1.0, 2], "y": [3.0, 4, 5]}).to_netcdf(tmp_path / "b.nc")
    with refused("one grid"):
        read(tmp_path / "b.nc", "x", "y")


@pytest.mark.parametrize("name", ["a.parquet", "a.h5", "a.fits", "a.ecsv"])
def test_the_masks_and_units_of_astropy(tmp_path, name):
    y = MaskedColumn([1.0, 0.0, 3.0], mask=[0, 1, 0])
    options = {"path": "t", "serialize_meta": True} if name == "a.h5" else {}
    table = Table({"x": [1.0, 2, 3], "y": y}, units={"x": "km"})
    table["y"].info.serialize_method = dict.fromkeys(table["y"].info.serialize_method, "data_mask")
    table.write(tmp_path / name, **options)
    assert_array_equal(read(tmp_path / name, "x", "y"), [[1, 2, 3], [1, NAN, 3]])
    opened = open_table(str(tmp_path / name))
    assert opened.units == {"x": "km"} and opened.numeric_names() == ["x", "y"]


def test_the_nulls_of_fits(tmp_path, save):
    columns = [
        fits.Column("x", "I5", null="-99", array=[1, -99, 3]),
        fits.Column("y", "F8.2", null="-99.00", array=[1, -99, 3]),
        fits.Column("z", "F8.2", array=[1, 777, 3]),
    ]
    fits.TableHDU.from_columns(columns).writeto(tmp_path / "a.fits")
    path = save((tmp_path / "a.fits").read_bytes().replace(b"777.00", b" " * 6), "a.fits")
    assert_array_equal(read(path, "x", "y", "z"), [[1, NAN, 3]] * 3)
    unsigned = MaskedColumn([1, 2, 40000], mask=[0, 1, 0], dtype="u2", fill_value=65535)
    Table({"u": unsigned}).write(tmp_path / "b.fits")
    assert_array_equal(read(tmp_path / "b.fits", "u"), [[1, NAN, 40000]])
    image = fits.PrimaryHDU(np.int16([[1, -5], [2, 3]]), fits.Header({"BLANK": -5}))
    image.writeto(tmp_path / "c.fits")
    assert_array_equal(read(tmp_path / "c.fits", "0", "1"), [[1, 2], [NAN, 3]])


@pytest.mark.parametrize(
    "meta",
    [
        {"MJDREFI": 51910, "MJDREFF": 0.5},
        {"JDREF": 2451910.5, "TIMEZERO": 43200},
        {"MJDREF": 51900, "TIMEZERI": 10, "TIMEZERF": 0.5, "TIMEUNIT": "d"},
        {"DATEREF": "2001-01-01T11:59:00", "TIMEOFFS": 60.0},
    ],
)
def test_a_fits_time_counts_from_the_header_s_epoch(tmp_path, meta):
    Table({"TIME": [0.0], "y": [1.0]}, units={"TIME": "s"}, meta=meta).write(tmp_path / "a.fits")
    assert open_table(str(tmp_path / "a.fits")).units["TIME"] == "s since 2001-01-01T12:00:00.000"


def test_half_precision_in_parquet(tmp_path):
    pq.write_table(pa.table({"x": [1.0, 2], "h": np.float16([0.5, -2])}), tmp_path / "a.parquet")
    assert read(tmp_path / "a.parquet", "x").tolist() == [[1, 2]]
    assert read(tmp_path / "a.parquet", "h").tolist() == [[0.5, -2]]


def test_bzip2_at_any_level(save):
    for level in range(1, 10):
        assert read(save(bz2.compress(b"x,y\n1,2\n", level)), "y") == 2


def test_an_hdf5_filter_that_is_not_installed(tmp_path, refused, monkeypatch):
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        options = {"chunks": (2, 2), "compression": 511, "allow_unknown_filter": True}
        file.create_dataset("K", (2, 2), "f8", **options).id.write_direct_chunk((0, 0), b"x" * 9)
    with refused("filter 511", "pip install hdf5plugin"):
        read(tmp_path / "a.h5", "0")
    with refused("filter 511"):
        open_stored_matrix(str(tmp_path / "a.h5")).diagonal(slice(0, 2))


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + b"\0" * (-len(data) % 8)


@pytest.mark.parametrize("version", [5, 7.3])
def test_matlab_objects_are_refused_by_name(tmp_path, refused, version):
    path, handle = tmp_path / "a.mat", np.uint32([3707764736, 2, 1, 1, 1, 1])
    plain = {"x": np.arange(6.0)[:, None], "y": np.ones((6, 1)), "K": np.eye(6)}
    if version == 5:
        scipy.io.savemat(path, plain)
        flags = [element(6, struct.pack("<II", kind, 0)) for kind in (17, 13)]
        inner = flags[1] + element(5, struct.pack("<ii", 6, 1)) + element(1, b"")
        names = b"".join(element(1, name) for name in (b"when", b"MCOS", b"datetime"))
        opaque = flags[0] + names + element(14, inner + element(6, handle.tobytes()))
        path.write_bytes(path.read_bytes() + element(14, opaque))
    else:
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, array in (plain | {"when": handle[:, None]}).items():
                file[name] = array.T
                kind = "datetime" if name == "when" else "double"
                file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    for spec, names in ((path, ["when", "y"]), (path, []), (f"{path}:when", ["0"])):
        with refused("'when' is a MATLAB 'datetime'"):
            read(spec, *names)
    with refused("'when' is a MATLAB"):
        open_stored_matrix(f"{path}:when")
    assert read(path, "x", "y").tolist() == [[*range(6)], [1] * 6]
    assert open_stored_matrix(str(path)).n == 6


GEOEAS = "Soil, 2 cores\n3 2 1 1\nEasting (m)\nz\ny\n  0.5  1.5  2.5\n 3.5 4.5  -999\n"


def test_geoeas(save, refused):
    for text in (GEOEAS, GEOEAS.replace("\n", "\r\n"), GEOEAS.replace("Soil, 2 cores", "")):
        table = open_table(save(text))
        assert table.names == ["Easting (m)", "z", "y"]
        assert table.read(table.names[:2]).values.tolist() == [[0.5, 1.5], [3.5, 4.5]]
        with refused("--missing=-999 --drop-missing", "line 7"):
            table.read(["y"])


@pytest.mark.usefixtures("any_block_size")
def test_ipac_as_astropy_writes_it(tmp_path, save, refused):
    y = MaskedColumn(np.arange(40) - 0.5, mask=np.arange(40) == 1)
    names = ["NGC 1, a", "#2", *map(str, range(38))]
    table = Table({"name": names, "ra": np.arange(40), "y": y}, units={"ra": "deg"})
    table.meta = {"keywords": {"EQUINOX": {"value": "J2000"}}, "comments": ["A survey"]}
    table.write(path := tmp_path / "a.tbl", format="ipac", fill_values=[])
    opened = open_table(str(path))
    chunk = opened.read(["ra", "y"], ["name"], missing=Missing(drop=True))
    assert_array_equal(chunk.values.T, [np.arange(40), y.filled(NAN)])
    assert chunk.text["name"] == names and opened.units == {"ra": "deg"}
    nulls = "|  a|   b|\n|int|real|\n|   |    |\n| -1|null|\n  -1  2.5\n   2 null\n"
    assert_array_equal(read(save(nulls), "a", "b"), [[NAN, 2], [2.5, NAN]])
    with refused("line 7", "bars"):
        read(save(nulls + " 12345 1\n"), "a")


@pytest.mark.parametrize("separator", "\t ,;")
@pytest.mark.parametrize("end", ["\n", " \n"])
def test_row_names_of_a_subset_in_r(save, separator, end):
    text = "x y\n2 0.5 1.5\n7 2.5 3.5\n".replace("\n", end).replace(" ", separator)
    table = open_table(save(text), ["x", "y"])
    chunk = table.read(["x", "y"])
    assert chunk.values.tolist() == [[0.5, 1.5], [2.5, 3.5]]


def test_a_header_of_the_wrong_length_is_named_as_the_cause(save, refused):
    for mark in ("#", ""):
        table = open_table(save(mark + "a b c d\n1.5 2 3\n4.5 5 6\n"))
        assert table.read(["1"]).values.tolist() == [[2], [5]]
        with refused("line 1 has 4 names for 3 columns"):
            table.read(["b"])
