import numpy as np
import pytest

from srinv_mpi.files.tables import Missing, open_table

pytestmark = pytest.mark.usefixtures("any_block_size")

GAPS = """\
objid,x,y,flux
1237645879551066261,1,10,5
1237645879551066262,,20,5
1237645879551066263,3,NA,-9999
1237645879551066264,inf,40,5
1237645879551066265,5,-9999.0,5
1237645879551066266,6,60,-9999
"""


def test_missing_values_are_refused_with_column_line_and_count(save, refused):
    with refused("4 missing", "column 'x', line 3", "--drop-missing"):
        open_table(save(GAPS)).read(["x", "y"], missing=Missing(("-9999",)))


def test_dropped_rows_keep_their_place_and_id(save):
    with pytest.warns(match="1 kept row.*column 'flux', line 7"):
        chunk = open_table(save(GAPS)).read(
            ["x", "y"], ["objid"], missing=Missing(("-9999",), drop=True)
        )
    nan = np.nan
    expected = [[1, 10], [nan, 20], [3, nan], [nan, 40], [5, nan], [6, 60]]
    np.testing.assert_array_equal(chunk.values, expected)
    assert chunk.text["objid"] == [f"123764587955106626{at}" for at in range(1, 7)]


@pytest.mark.filterwarnings("error")
def test_an_undeclared_sentinel_is_refused_unless_accepted(save, refused):
    table = open_table(save(GAPS))
    with refused("-9999", "column 'y', line 6", "--missing=none"):
        table.read(["y"], missing=Missing(drop=True))
    chunk = table.read(["y"], missing=Missing(accept_sentinels=True, drop=True))
    assert chunk.values[4, 0] == -9999


def test_words_can_be_declared_missing(save, refused):
    table = open_table(save("x,y\n1,2\n?,3\n#N/A,4\n5,6\n"))
    with refused("'?'", "--missing"):
        table.read(["x"], missing=Missing(drop=True))
    chunk = table.read(["x"], missing=Missing(("?",), drop=True))
    np.testing.assert_array_equal(chunk.values[:, 0], [1, np.nan, np.nan, 5])


def test_the_count_covers_the_whole_file(save, refused):
    with refused("2 missing", "line 1002"):
        open_table(save("x,y\n" + ("1,2\n" * 1000 + "1,NaN\n") * 2)).read(["y"])


@pytest.fixture(params=["csv", "npy"])
def counting(request, save, tmp_path):
    if request.param == "csv":
        return open_table(save("".join(f"{at}\n" for at in range(1000))))
    np.save(tmp_path / "x.npy", np.arange(1000))
    return open_table(str(tmp_path / "x.npy"))


@pytest.mark.parametrize(
    "ends", [(None, None), (0, 1), (5, 900), (990, None), (None, 1000), (-10, None), (3, -3)]
)
def test_row_ranges(counting, ends):
    chunks = list(counting.chunks(["0"], ["0"], rows=slice(*ends)))
    expected = list(range(1000))[slice(*ends)]
    assert np.concatenate([chunk.values[:, 0] for chunk in chunks]).tolist() == expected
    assert [cell for chunk in chunks for cell in chunk.text["0"]] == list(map(str, expected))


@pytest.mark.parametrize("ends", [(0, 1001), (1000, None), (2000, 3000), (-1001, None), (5, 5)])
def test_ranges_past_the_end_or_empty_are_refused(counting, refused, ends):
    with refused("1000 data rows"):
        counting.read(["0"], rows=slice(*ends))


def test_faults_outside_the_range_do_not_matter(save):
    table = open_table(save("x,y\n1,NA\n2,oops\n3,4\n5,6\n7,8\n9,-9999\n10"))
    assert table.read(["y"], rows=slice(2, 5)).values.tolist() == [[4], [6], [8]]
