"""One matrix, as people and their programs save it in text."""

import gzip

import numpy as np
import openpyxl
import pytest

from srinv_mpi.files.matrices import is_streamed, open_stored_matrix

pytestmark = pytest.mark.usefixtures("any_block_size")

K = [[2.5, 0.5, -0.125], [0.5, 1500.25, 0.001], [-0.125, 0.001, 3]]
BARE = "2.5,0.5,-0.125\n0.5,1500.25,0.001\n-0.125,0.001,3\n"
LETTERS, NUMBERS = ["a", "b", "c"], ["775", "12", "9"]
MARKET = "%%MatrixMarket matrix coordinate real symmetric\n% note\n3 3 6\n"
ENTRIES = "1 1 2.5\n2 1 0.5\n3 1 -0.125\n2 2 1500.25\n3 2 0.001\n3 3 3\n"


def named(names):
    return "".join(f"{name},{row}\n" for name, row in zip(names, BARE.split(), strict=True))


def with_cells(place, cells, text=BARE):
    pairs = zip((row.split(",") for row in text.split()), cells, strict=True)
    return "".join(",".join([*row[:place], cell, *row[place:]]) + "\n" for row, cell in pairs)


FORMS = {
    "bare": (BARE, None),
    "spaces": (BARE.replace(",", "   ").replace("\n", " \r\n  "), None),
    "utf-16": (BARE.replace(",", "\t").encode("utf-16"), None),
    "bom and gzip": (gzip.compress(BARE.encode("utf-8-sig")), None),
    "decimal commas": (BARE.replace(",", ";").replace(".", ","), None),
    "fortran": (BARE.replace("0.001", "1.0D-3").replace(",", " "), None),
    "all quoted": ("".join('"' + row.replace(",", '","') + '"\n' for row in BARE.split()), None),
    "padded in quotes": (
        "".join('" ' + row.replace(",", '" " ') + '"\n' for row in BARE.split()),
        None,
    ),
    "title and comments": ("Covariance\n\n# run 3\n" + BARE + "\n,,\n# end\n", None),
    "trailing separator": (BARE.replace("\n", ",\n"), None),
    "count": ("3\n" + BARE, None),
    "two counts": ("3 3\n" + BARE.replace(",", " "), None),
    "one value a line": ("3\n" + BARE.replace(",", "\n"), None),
    "wrapped": ("3\n2.5 0.5 -0.125 0.5 1500.25\n0.001 -0.125 0.001 3\n", None),
    "stock header of r": ('"V1","V2","V3"\n' + BARE, None),
    "stock header of pandas": ("0,1,2\n" + BARE, None),
    "column names": ("a,b,c\n" + BARE, LETTERS),
    "numeric column names": ("775,12,9\n" + BARE, NUMBERS),
    "row names": (named(LETTERS), LETTERS),
    "numeric row names": (named(NUMBERS), NUMBERS),
    "both": (",a,b,c\n" + named(LETTERS), LETTERS),
    "both, numeric": (",775,12,9\n" + named(NUMBERS), NUMBERS),
    "a word in the corner": ("line,775,12,9\n" + named(NUMBERS), NUMBERS),
    "no corner": (('"a","b","c"\n' + named(['"a"', '"b"', '"c"'])).replace(",", " "), LETTERS),
    "mangled by r": ('"",X775,X12,X9\n' + named(NUMBERS), NUMBERS),
    "tassel": (("3,,,\n" + named(LETTERS)).replace(",", "\t").replace("\n", "\r\n"), LETTERS),
    "columns in another order": (
        ",b,a,c\na,0.5,2.5,-0.125\nb,1500.25,0.5,0.001\nc,0.001,-0.125,3\n",
        LETTERS,
    ),
    "names last": ("a,b,c,\n" + with_cells(3, LETTERS), LETTERS),
    "names last, and no header": (with_cells(3, LETTERS), LETTERS),
    "numeric names in the middle": ("775,id,12,9\n" + with_cells(1, NUMBERS), NUMBERS),
    "a note": (",a,b,c,note\n" + with_cells(4, ["ok", "", '"x, y"'], named(LETTERS)), LETTERS),
    "a note and no names": (with_cells(3, ["ok"] * 3), None),
    "an empty column": (",775,12,9,note\n" + with_cells(4, [""] * 3, named(NUMBERS)), NUMBERS),
    "a margin": (with_cells(0, [""] * 4, ",a,b,c\n" + named(LETTERS)), LETTERS),
    "families first": ("FID,IID,V1,V2,V3\n" + with_cells(0, "fgh", named(LETTERS)), LETTERS),
    "a note and no corner": (
        ("a,b,c,note\n" + with_cells(4, "xyz", named(LETTERS))).replace(",", " "),
        LETTERS,
    ),
    "market": (MARKET + ENTRIES, None),
    "market from fortran": (MARKET + ENTRIES.replace("0.001", "+1.0D-3").rstrip(), None),
    "market from windows": ((MARKET + ENTRIES).replace("\n", "\r\n").encode("utf-8-sig"), None),
    "dense market": (
        "%%MatrixMarket matrix array real general\n3 3\n" + BARE.replace(",", "\n"),
        None,
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(save, form):
    content, ids = FORMS[form]
    path = save(content, "K.txt")
    matrix = open_stored_matrix(path)
    assert matrix.block(slice(None), slice(None)).tolist() == K
    assert (matrix.n, matrix.ids, is_streamed(path)) == (3, ids, False)
    assert matrix.diagonal(slice(1, 3)).tolist() == [1500.25, 3]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("4\n", [[4]]),
        ("1\n4\n", [[4]]),
        ("2 2\n2 3\n", [[2, 2], [2, 3]]),
        ("2\n2,1\n1,2\n", [[2, 1], [1, 2]]),
        ("2 2\n2 1\n1 2\n", [[2, 1], [1, 2]]),
    ],
)
def test_tiny_matrices(save, text, expected):
    assert open_stored_matrix(save(text)).contents.tolist() == expected


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        (BARE[:-16], "2 x 3"),
        (BARE[:-5], "line 3 has 2 cell"),
        ("a,b\n2.5,0.5\n", "1 x 2"),
        ("2,1,0\n1,2,1\n", "2 x 3"),
        ("4\n" + BARE, "count 4"),
        ("3\n" + BARE.replace(",", "\n")[:-2], "8 values"),
        ("99999999999\n1\n", "limit"),
        ("1\n.5 1\n.2 .5 1\n.1 .2 .5 1\n0 .1\n", "line 5 has 2 cell"),
        ("x,y\n" + "1,2\n" * 9, "--kernel"),
        (BARE.replace("1500.25", "NA"), "line 2 has a missing value"),
        (BARE.replace("1500.25", ""), "line 2 has a missing value"),
        (BARE.replace("2.5", "", 1), "line 1 has a missing value"),
        (BARE.replace("2.5", "#DIV/0!", 1), "line 1 has a missing value"),
        (BARE.replace("2.5", "about 2.5", 1), "'about 2.5'"),
        (MARKET + ENTRIES[:-6], "truncated"),
        (MARKET + ENTRIES.replace("2.5", "2,5"), "line 4"),
        (MARKET + ENTRIES.replace("3 1 -", "1 2 -"), "twice"),
        (MARKET + ENTRIES.replace("3 3", "4 3"), "outside its 3 rows"),
        (MARKET.replace("real", "complex") + ENTRIES, "complex"),
        (MARKET.replace("3 3", "9999999999 9999999999") + ENTRIES, "limit"),
    ],
)
def test_refusals(save, refused, text, phrase):
    with refused("data.csv", phrase):
        open_stored_matrix(save(text))


@pytest.mark.parametrize(
    ("style", "roundoff"),
    [("%.6g", 5e-6), ("%.8e", 5e-9), ("%.2f", 1e-4), ("%.17g", 0), ("%.18e", 0), ("%.0f", 0)],
)
def test_roundoff_follows_the_written_digits(tmp_path, style, roundoff):
    np.savetxt(tmp_path / "K.txt", np.exp(-np.abs(np.subtract.outer(*[np.arange(30)] * 2))), style)
    assert open_stored_matrix(str(tmp_path / "K.txt")).roundoff == roundoff


def test_market_exponents_without_their_letter(save, refused):
    top = "%%MatrixMarket matrix array real general\n2 2\n"
    matrix = open_stored_matrix(save(top + "0.200+101\n+1\n1e+0\n0.500-100\n"))
    assert matrix.contents.tolist() == [[0.2e101, 1], [1, 0.5e-100]]
    with refused("line 3", "not an entry"):
        open_stored_matrix(save(top + "2+1\n1\n1\n1\n"))


def test_a_sheet(tmp_path):
    book = openpyxl.Workbook()
    for row in ([None, *LETTERS], *([name, *row] for name, row in zip(LETTERS, K, strict=True))):
        book.active.append(row)
    book.save(tmp_path / "K.xlsx")
    matrix = open_stored_matrix(str(tmp_path / "K.xlsx"))
    assert (matrix.contents.tolist(), matrix.ids) == (K, LETTERS)
