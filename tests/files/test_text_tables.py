"""One table of points, as people, Windows and spreadsheets save it."""

import bz2
import gzip

import numpy as np
import pytest

from srinv_mpi.files import limits
from srinv_mpi.files.tables import open_table
from srinv_mpi.files.text import blocks

pytestmark = pytest.mark.usefixtures("any_block_size")

CLEAN = """\
objid,site,lon,lat,temp
1237645879551066262,Zürich,10.5,-45.25,0.001
1237645879551066263,Oslo,11.125,46.5,-0.5
1237645879551066264,Lima,12.75,47,1234.75
"""
HEADER, *ROWS = CLEAN.splitlines()
VALUES = [[10.5, -45.25, 0.001], [11.125, 46.5, -0.5], [12.75, 47, 1234.75]]
IDS = [row[:19] for row in ROWS]


def lines(*texts):
    return "\n".join(texts) + "\n"


def each_line(change):
    return lines(*map(change, CLEAN.splitlines()))


def quote_all(line):
    return '"' + line.replace(",", '","') + '"'


FORMS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "dos end mark": CLEAN + "\x1a",
    "no final newline": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", " "),
    "aligned": each_line(lambda line: "".join(cell.rjust(22) for cell in line.split(","))),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas and tabs": CLEAN.replace(",", "\t").replace(".", ","),
    "decimal commas and spaces": CLEAN.replace(",", " ").replace(".", ","),
    "quoted decimal commas": each_line(quote_all).replace(".", ","),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "all quoted": each_line(quote_all),
    "padded": CLEAN.replace(",", " , "),
    "padded and quoted": each_line(quote_all).replace(",", ", "),
    "trailing separator": each_line(lambda line: line + ","),
    "trailing separator below": lines(HEADER, *(row + "," for row in ROWS)),
    "comments": lines("#Table1", HEADER, ROWS[0], '# a, "b', "#" + ROWS[0], *ROWS[1:], "% end"),
    "commented header": "# " + CLEAN.replace(",", " "),
    "title": "Survey of 2024, north\n\n" + CLEAN,
    "padded title": "Survey,,,,\nRows,3,,,\n,,,,\n" + CLEAN,
    "group names": ",,position,,weather\n" + CLEAN,
    "units in brackets": lines(HEADER, ",,[deg],[deg],(K)", *ROWS),
    "blank rows": lines("", HEADER, "", ROWS[0], "   ", *ROWS[1:], ",,,,", ",,,,", ""),
    "code fence": "```csv\n" + CLEAN + "```\n",
    "header in capitals": lines(HEADER.upper().replace(",", " ,"), *ROWS),
    "fortran": CLEAN.replace("0.001", "1.0D-3").replace("10.5", "+.105d+02"),
    "typographic minus": CLEAN.replace("-", "−"),
    "pandas index": lines("," + HEADER, *(f"{at},{row}" for at, row in enumerate(ROWS))),
    "row numbers": lines("#," + HEADER, *(f"{at},{row}" for at, row in enumerate(ROWS))),
    "r row names": lines(
        quote_all(HEADER), *(f'"{at}",{row}' for at, row in enumerate(ROWS, 1))
    ).replace(",", " "),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(save, form):
    table = open_table(save(FORMS[form]))
    chunk = table.read(["lon", "lat", "temp"], ["objid", "site"])
    assert table.named
    assert [name.lower() for name in table.numeric_names()] == ["lon", "lat", "temp"]
    assert chunk.values.tolist() == VALUES
    assert chunk.text == {"objid": IDS, "site": ["Zürich", "Oslo", "Lima"]}


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1.5 2\n3 4\n", [[1.5, 2], [3, 4]]),
        ("1,2\n3,4\n", [[1, 2], [3, 4]]),
        ("1,5;2\n3;4,5\n", [[1.5, 2], [3, 4.5]]),
        ("1,5 2,5\n3,5 4,5\n", [[1.5, 2.5], [3.5, 4.5]]),
        ("1.0 2.0\t3.0\n4.0 5.0\t6.0\n", [[1, 2, 3], [4, 5, 6]]),
        ("1\t\t2\n3\t4\n5\t\t\t6\n", [[1, 2], [3, 4], [5, 6]]),
        ("7\n", [[7]]),
        (
            "1 0.5\n2 0.75\n3 1.5\n4 2.5\n5 3.5\n",
            [[1, 0.5], [2, 0.75], [3, 1.5], [4, 2.5], [5, 3.5]],
        ),
        ("0\n0.5\n1\n", [[0], [0.5], [1]]),
        ("# made on day 3 by me\n1 2\n3 4\n", [[1, 2], [3, 4]]),
        ("My points\n1.5 2 3\n4 5 6\n", [[1.5, 2, 3], [4, 5, 6]]),
        ("a 1 2\nb 3 4\n", [[1, 2], [3, 4]]),
        ("0,1,2\n.5,.6,.7\n1.5,1.6,1.7\n", [[0.5, 0.6, 0.7], [1.5, 1.6, 1.7]]),
        ("0.12345-100 1.0\n", [[0.12345e-100, 1]]),
    ],
)
def test_unnamed_columns(save, text, values):
    table = open_table(save(text))
    assert not table.named
    assert table.names == [str(at) for at in range(len(table.names))]
    assert table.read(table.numeric_names()).values.tolist() == values


@pytest.mark.parametrize(
    ("text", "names", "values"),
    [
        ("y\n1,5\n2,25\n", ["y"], [[1.5], [2.25]]),
        ("site,x\n1,0.5,\n2,0.6,\n", ["site", "x"], [[1, 0.5], [2, 0.6]]),
        ("day\ty\n2\t1\n3\t2\n4\t3\n5\t4\n", ["day", "y"], [[2, 1], [3, 2], [4, 3], [5, 4]]),
        ("my value\n1.5\n2\n", ["my value"], [[1.5], [2]]),
        ("name\tx\nSite 12\t1.5\nSite 13\t2\n", ["x"], [[1.5], [2]]),
        ("id,2020,2021\na,1,2\nb,3,4\n", ["2020", "2021"], [[1, 2], [3, 4]]),
        ("x,1,2\n.5,.5,.5\n", ["x", "1", "2"], [[0.5, 0.5, 0.5]]),
        (",0,1\n0,5,6\n1,7,8\n", ["0", "1"], [[5, 6], [7, 8]]),
        ("tag,x\n#1,5\n#2,6\n", ["x"], [[5], [6]]),
        ('size,x\n5" nail,1\n"open,2\n6" nail,3\n', ["x"], [[1], [2], [3]]),
        ("fiberid,grid,humid,note\n1,2,3,\n4,5,6,\n", ["grid", "humid"], [[2, 3], [5, 6]]),
        ("source,x\n1237645879551066262,1\n", ["x"], [[1]]),
    ],
)
def test_named_columns(save, text, names, values):
    table = open_table(save(text))
    assert table.numeric_names() == names
    assert table.read(names).values.tolist() == values


@pytest.mark.parametrize(
    ("text", "phrases"),
    [
        ("", ["empty"]),
        ("\n \n", ["empty"]),
        ("x,y\n", ["no data rows"]),
        ("x,y\n1,2\n3,4\n5", ["line 4 has 1 cell"]),
        ("x,y\n1,2\n3,4,5\n6,7\n", ["line 3 has 3 cell"]),
        ("1,2\n3,4,5\n6,7,8\n", ["line 1 has 2 cell"]),
        ("x,y\n1,5,2,5\n3,5,4,5\n", ["2 names", "4 cells"]),
        ("x,y\n1,2\n3,oops\n5,6\n", ["'oops'", "column 'y'", "line 3"]),
        ("oops,2,3\n4,5,6\n7,8,9\n", ["'oops'", "line 1"]),
        ("x,y\nm,m\n1,2\n3,4\n", ["line 2", "units"]),
        ("x,y\n1_000,2\n3,4\n", ["'1_000'"]),
        ('x,y\n"1,234.5",2\n"2,234.5",2\n', ["thousands"]),
        ("x\ty\n1,234\t2\n2,345\t3\n", ["thousands"]),
        ("x;y\n1.234;2,5\n2.345;3,5\n", ["thousands"]),
        ("x;y\n1,5;2,5\n2.5;3,5\n", ["mixes decimal"]),
        ("x,y\n(1.5),2\n(2.5),3\n", ["leading minus"]),
        ('x,y\n"1"2,2\n3,4\n', ["line 2", "not a number"]),
        (CLEAN.encode("utf-16")[:-1], ["truncated"]),
        ("x,x\n1,2\n", ["ambiguous"]),
        ("0,1\n0.5,0.6\n0.7,0.8\n", ["line 1", "--no-header"]),
        ("0\n0.5\n0.7\n", ["line 1", "--no-header"]),
        ("0,1,2\n5,0.6,1.5\n7,0.8,2.5\n", ["line 1", "--no-header"]),
        ("Survey,,,\nx,z,y,\n1,.1,.2,.3\n2,.4,.5,.6\n", ["line 2", "a name too few"]),
        ("x;y;\nOslo;0,1;0,2\nLima;0,4;0,5\n", ["line 1", "a name too few"]),
        ('x,y\n"1",0.5,\n"2",0.6,\n', ["line 1", "a name too few"]),
        ("x,y\né,1\n".encode("cp1252") + b"\x81,2\n", ["--encoding"]),
        ("<!DOCTYPE html>\n<p>1</p>\n", ["HTML"]),
        (bytes(range(256)), ["neither text"]),
        (gzip.compress(CLEAN.encode())[:-12], ["truncated"]),
    ],
)
def test_what_is_ambiguous_or_broken_is_refused(save, refused, text, phrases):
    with refused("data.csv", *phrases):
        table = open_table(save(text))
        table.read(table.numeric_names() or table.names)


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        ("x,y\n1,2\n,\n3,4\n", "empty cells were skipped"),
        ("Points\n1 2 3\n", "title"),
    ],
)
def test_what_is_skipped_is_reported(save, text, phrase):
    with pytest.warns(match=phrase):
        table = open_table(save(text))
        table.read(table.names)


def test_names_match_loosely_unless_ambiguous(save, refused):
    table = open_table(save("Lon ,ra,RA\n1,2,3\n"))
    assert [table.resolve(name) for name in (" LON", "ra", "RA")] == ["Lon", "ra", "RA"]
    with refused("ambiguous"):
        table.resolve("Ra")
    with refused("no column 'lat'", "Lon, ra, RA"):
        table.resolve("lat")


def test_positions_stay_valid_under_a_commented_header(save):
    assert open_table(save("# x y\n1 2\n")).read(["1", "x"]).values.tolist() == [[2, 1]]


def test_a_column_that_starts_empty_is_still_numeric(save):
    table = open_table(save("x,late,never\n" + "1,,\n" * 500 + "1,2.5,\n"))
    assert table.numeric_names() == ["x", "late"]


def test_line_breaks_inside_quotes_keep_rows_and_line_numbers(save, refused):
    note = 'a "long"\n\n# note, on 3 lines'
    text = "note,x\n" + '"a ""long""\n\n# note, on 3 lines",1\n' * 100
    assert open_table(save(text)).read(["x"], ["note"]).text["note"] == [note] * 100
    with refused("line 302"):
        open_table(save(text + "b,NA\n")).read(["x"])


def test_17_digits_are_read_exactly(save):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(300, 2)) * 10.0 ** rng.integers(-300, 300, (300, 2))
    table = open_table(save(lines(*(f"{a:.17g},{b:.17g}" for a, b in values))))
    assert np.array_equal(table.read(table.names).values, values)


def test_limits(save, refused, monkeypatch):
    with refused("columns", "limit"):
        open_table(save("1," * limits.MAX_COLUMNS + "1\n"))
    monkeypatch.setattr(limits, "MAX_LINE_BYTES", 5000)
    with refused("line 2 is longer"):
        open_table(save("x\n" + "1" * 9000))


@pytest.mark.parametrize(("header", "first"), [(True, [0.5, 0.6]), (False, [0, 1])])
def test_the_user_settles_a_first_row_of_positions(save, header, first):
    table = open_table(save("0,1\n0.5,0.6\n0.7,0.8\n"), header=header)
    assert table.read(["0", "1"]).values[0].tolist() == first


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_an_accent_far_down_the_file(save, monkeypatch, encoding):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 1000)
    path = save(("site,x\n" + "Oslo,1\n" * 900 + "Zürich,2\n").encode(encoding))
    assert open_table(path).read([], ["site"]).text["site"][-1] == "Zürich"


@pytest.mark.parametrize(("encoding", "site"), [("cp1251", "Москва"), ("shift_jis", "東京")])
def test_a_named_encoding(save, refused, encoding, site):
    path = save(f"site,x\n{site},1\n".encode(encoding))
    assert open_table(path, encoding=encoding).read([], ["site"]).text["site"] == [site]
    with refused("no encoding"):
        open_table(path, encoding="nonsense")
