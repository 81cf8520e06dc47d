"""Relationship matrices as GCTA and PLINK write them, and their ids."""

import gzip

import numpy as np
import pytest

from srinv_mpi.files.matrices import open_stored_matrix
from srinv_mpi.files.tables import open_table

K = np.array([[1, 0.5, 0, -0.25], [0.5, 1.5, 0.125, 0], [0, 0.125, 1, 0.75], [-0.25, 0, 0.75, 2]])
IDS, LOWER = ["a", "b", "c", "d"], list(zip(*np.tril_indices(4), strict=True))


def text(rows, separator="\t"):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


TRIANGLE = text(row[: at + 1] for at, row in enumerate(K))
PAIRS = text((i + 1, j + 1, 5000, K[i, j]) for i, j in LOWER)
SPARSE = text((i, j, K[i, j]) for i, j in LOWER if K[i, j])
FORMS = {
    "triangle": ("k.rel", TRIANGLE),
    "square": ("k.rel", text(K)),
    "square0": ("k.rel", text(np.tril(K))),
    "gzip": ("k.rel.gz", gzip.compress(TRIANGLE.encode())),
    "padded": (
        "k.rel",
        text(([*row[: at + 1], *[""] * (3 - at)] for at, row in enumerate(K)), ","),
    ),
    "decimal commas": ("k.rel", TRIANGLE.replace(".", ",")),
    "bin": ("k.rel.bin", K.tobytes()),
    "bin4 triangle": ("k.rel.bin", K[np.tril_indices(4)].astype("f4").tobytes()),
    "pairs": ("k.grm", PAIRS),
    "pairs from NumPy": ("k.grm", text(np.array([(i + 1, j + 1, 9, K[i, j]) for i, j in LOWER]))),
    "pairs and gzip": ("k.grm.gz", gzip.compress(PAIRS.encode())),
    "sparse": ("k.grm.sp", SPARSE),
}


def opened(save, name, content, ids="f a\nf b\nf c\nf d\n"):
    save(ids, name[:5] + ".id")
    return open_stored_matrix(save(content, name))


@pytest.mark.usefixtures("any_block_size")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_matrix_and_its_ids(save, form):
    matrix = opened(save, *FORMS[form])
    assert np.array_equal(matrix.block(slice(None), slice(None)), K) and matrix.ids == IDS


@pytest.mark.parametrize("separator", "\t ,;")
def test_triangles_with_no_file_of_ids(save, separator):
    named = "".join(
        f"{name}\t{row}\n" for name, row in zip(IDS, TRIANGLE.split("\n"), strict=False)
    )
    for content, ids in ((TRIANGLE, None), (PAIRS, None), (named, IDS), ("4\n" + named, IDS)):
        matrix = open_stored_matrix(save(content.replace("\t", separator)))
        assert np.array_equal(matrix.contents, K) and matrix.ids == ids


@pytest.mark.parametrize(
    ("listed", "ids"),
    [
        ("#IID\na\nb\nc\nd\n", IDS),
        ("#IID\tSID\na\t1\nb\t2\nc\t3\nd\t4\n", IDS),
        ("#FID IID SID\r\nf a 1\r\nf b 1\r\nf c 1\r\nf d 1\r\n", IDS),
        ("#IID SID\na 1\na 2\nb 1\nb 2\n", ["a 1", "a 2", "b 1", "b 2"]),
        ('"#FID"\t"IID"\n"f"\t"a"\n"f"\t"b"\n"f"\t"c"\n"f"\t"d"\n', IDS),
        ("f;a;\nf;b;\nf;c;\nf;d;\n;;\n", IDS),
        ("f 1\nf 2\ng 1\ng 2\n", ["f 1", "f 2", "g 1", "g 2"]),
    ],
)
def test_headers_of_ids(save, listed, ids):
    assert opened(save, "k.rel", TRIANGLE, listed).ids == ids
    assert opened(save, "k.grm.bin", FORMS["bin4 triangle"][1], listed).ids == ids


@pytest.mark.parametrize(
    ("name", "content", "phrase"),
    [
        ("k.rel", TRIANGLE.rsplit("\n", 2)[0], "3 rows, but"),
        ("k.rel", TRIANGLE.rsplit("\t", 1)[0], "line 4 has 3 cell"),
        ("k.rel.bin", K.tobytes()[:-8], "truncated"),
        ("k.grm", PAIRS.replace("3\t2\t", "3\t1\t"), "line 5"),
        ("k.grm", PAIRS.rsplit("\n", 2)[0], "cut short"),
        ("k.grm.sp", SPARSE + "0\t1\t0.5\n", "twice"),
        ("k.grm.sp", "2\t0\tNA\n" + SPARSE, "line 1"),
        ("k.grm.sp", SPARSE + "4\t1\t0.5\n", "line 9"),
        ("k.grm.sp", SPARSE.rsplit("\n", 2)[0], "cut short"),
    ],
)
def test_refusals(save, refused, name, content, phrase):
    with refused(name, phrase):
        opened(save, name, content)


def test_minus_nine_in_a_file_of_plink(save, refused):
    with refused("value(s) of -9,", "line 2"):
        open_table(save("f a 1.5\nf b -9\n", "t.phen")).read(["2"])
    assert open_table(save("f a 1.5\nf b -9\n")).read(["2"]).values[1] == -9
