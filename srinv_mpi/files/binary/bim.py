"""Which variants of a .bim take part, before any of their calls has been read."""

from pathlib import Path

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.files.failures import listing
from srinv_mpi.files.kinship import split_lines
from srinv_mpi.files.locate import locate

HUMAN_AUTOSOMES = 22
_NOT_AUTOSOMAL = {"X", "Y", "M", "MT", "0X", "0Y", "0M", "Z", "W"}


def _other_chromosomes(codes: set[str], autosomes: int | None, path: Path) -> set[str]:
    """PLINK numbers X, Y, the part that they share and MT after the last autosome. The shared part
    is inherited as an autosome is, and PLINK 2 uses it, as it does unplaced variants."""
    plain = {code: code.upper().removeprefix("CHR") for code in codes}
    numbers = {code: int(name) for code, name in plain.items() if name.isdecimal()}
    named = {code for code, name in plain.items() if name in _NOT_AUTOSOMAL}
    last, highest = autosomes or HUMAN_AUTOSOMES, max(numbers.values(), default=0)
    if highest > last + 4 or (highest > last and named and autosomes is None):
        raise InputError(
            f"{path} has a chromosome {highest}, so its species may not have {last} autosomes: "
            "give their number with --autosomes (autosomes= in Python)"
        )
    return named | {code for code, number in numbers.items() if number - last in (1, 2, 4)}


def _are_listed(names: list[str], listed: list[str], bim: Path) -> tuple[Array, int]:
    """With the count of those that the .bim lacks."""
    wanted = set(listed)
    if not (found := wanted.intersection(names)):
        raise InputError(
            f"none of the listed variants ({listing(listed, 3)}) is in {bim}, which has "
            f"{listing(names, 3)}"
        )
    return np.array([name in found for name in names]), len(wanted) - len(found)


def chosen_variants(
    bim: Path, listed: list[str] | None, autosomes: int | None, encoding: str | None
) -> tuple[Array, dict[str, int]]:
    """A mask over its lines, and how many each reason leaves out."""
    lines = split_lines(locate(str(bim), encoding))
    for number, cells in enumerate(lines, 1):
        if len(cells) not in (5, 6):  # the genetic position may be left out
            raise InputError(f"variant {number} of {bim} has {len(cells)} columns, and not 6")
    try:
        is_placed = np.array([cells[-3] for cells in lines], float) >= 0
    except ValueError:
        raise InputError(f"{bim} has a position that is no number, or a header") from None
    others = _other_chromosomes({cells[0] for cells in lines}, autosomes, bim)
    tests = {
        "negative_position": is_placed,
        "not_autosomal": np.array([cells[0] not in others for cells in lines], bool),
    }
    is_chosen, counts = np.ones(len(lines), bool), {}
    if listed is not None:
        names = [cells[1] for cells in lines]
        tests["not_listed"], counts["listed_but_absent"] = _are_listed(names, listed, bim)
    for reason, passes in tests.items():
        counts[reason] = int(np.sum(is_chosen & ~passes))
        is_chosen &= passes
    return is_chosen, counts
