"""PLINK's .bed: a row of two-bit calls for each variant. Nothing here is collective."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.files.binary.raw import RawFile
from srinv_mpi.files.failures import reading
from srinv_mpi.files.kinship import ids_beside, split_lines
from srinv_mpi.files.locate import BED_SIGNATURE, Location, beside, locate
from srinv_mpi.native.calls import LOW_BITS, STRIP, WORD

_CACHED_BYTES = 2**18
_BEYOND_CHANCE = -40.0  # the logarithm of a probability
_LEAST_FAM_COLUMNS = 5  # the trait may be left out


def locate_bed(path: str, encoding: str | None) -> Location:
    if (location := locate(path, encoding)).format != "bed":
        raise InputError(
            f"{path} does not begin as PLINK's .bed does: it is damaged, from before PLINK 1.0, or "
            "a BED file of genomic intervals"
        )
    return location


def sample_ids(location: Location) -> list[str]:
    fam = beside(location.file, ".fam")
    if not (ids := ids_beside(location)):
        raise InputError(f"{fam} has no samples")
    for number, cells in enumerate(split_lines(locate(str(fam), location.encoding)), 1):
        if len(cells) < _LEAST_FAM_COLUMNS:
            raise InputError(f"sample {number} of {fam} has {len(cells)} column(s), and not 6")
    return ids


def bim_file(location: Location) -> Path:
    if not (file := beside(location.file, ".bim")).is_file():
        raise InputError(f"{location.spec} needs its variants beside it, in {file}")
    return file


def require_size(location: Location, samples: int, variants: int) -> None:
    size, row = location.file.stat().st_size - len(BED_SIGNATURE), -(-samples // 4)
    if size == row * variants:
        return
    causes = ["it is truncated"] * (size < row * variants)
    if size % row == 0:
        causes.append(f"the .bim does not match its {size // row:,} variants")
    if variants and size % variants == 0:
        causes.append(f"the .fam does not match its {4 * size // variants:,} samples or so")
    cause = ", or ".join(causes) or "those files belong to another"
    raise InputError(
        f"{location.spec} has {size:,} bytes of calls, but the {samples:,} samples of its .fam and "
        f"the {variants:,} variants of its .bim call for {row * variants:,}: {cause}"
    )


@dataclass
class LastByte:
    """What the ends of the rows show. A .fam that is off by up to three samples can fit the size of
    the file, and would give all that follow the gap another's calls."""

    paddings: set[int] = field(default_factory=set)
    log_chance: float = 0.0  # that the last sample's calls are all 00 like padding; inf if not

    def require_fit(self, others: list["LastByte"], path: str, n: int) -> None:
        paddings = self.paddings.union(*(each.paddings for each in others))
        if len(paddings) > 1:
            raise InputError(
                f"{path} has calls beyond the {n:,} samples of its .fam: it lacks some"
            )
        if self.log_chance + sum(each.log_chance for each in others) < _BEYOND_CHANCE:
            raise InputError(
                f"{path} has only padding for the last of the {n:,} samples of its .fam: it has "
                "too many"
            )


def _selected(words: Array, samples: Array) -> Array:
    """The rows' calls of these samples. Turned round, each step runs along the variants."""
    by_sample = np.ascontiguousarray(words.view(np.uint8).T)
    packed = np.zeros((-(-len(samples) // WORD) * 8, len(words)), np.uint8)
    for place in range(4):
        some = samples[place::4]
        shifts = (2 * (some % 4)).astype(np.uint8)[:, None]
        packed[: len(some)] |= (by_sample[some // 4] >> shifts & 3) << 2 * place
    return np.ascontiguousarray(packed.T).view(np.uint64)


class BedReader:
    """Gives the variants that vary as `PackedCalls` takes them. A call counts the rarer allele.

    Afterwards, `frequencies` has that allele's among all n samples, and `left_out` the counts."""

    def __init__(self, location: Location, n: int, maf: float) -> None:
        self._location, self._n, self._maf = location, n, maf
        self._row_bytes, self._is_sample = -(-n // 4), np.full(-(-n // WORD), LOW_BITS)
        self._is_sample[-1] >>= np.uint64(2 * (-n % WORD))
        self.frequencies: list[Array] = [np.empty(0)]
        self.left_out, self.last_byte = {"constant": 0, "rare": 0}, LastByte()

    def _read(self, file: RawFile, variants: Array) -> Array:
        raw = np.empty((len(variants), self._row_bytes), np.uint8)
        ends = [0, *(np.flatnonzero(np.diff(variants) > 1) + 1).tolist(), len(variants)]
        for first, stop in pairwise(ends):
            offset = len(BED_SIGNATURE) + int(variants[first]) * self._row_bytes
            file.read_into(raw[first:stop], offset)
        return raw

    def _look_at_ends(self, last: Array, share_of_zeros: Array) -> None:
        if used := 2 * (self._n % 4):
            self.last_byte.paddings.update((last >> used).tolist())
        if used != 2:  # otherwise one sample fewer would change the size
            is_like_padding = not (last >> (used or 8) - 2).any()
            chance = np.log(np.maximum(share_of_zeros, 1e-9)).sum() if is_like_padding else np.inf
            self.last_byte.log_chance += float(chance)

    def _recoded(self, raw: Array) -> Array:
        """In the file, 00 and 11 are the homozygotes, 10 is the heterozygote, and 01 is missing."""
        words = np.zeros((len(raw), len(self._is_sample)), np.uint64)
        words.view(np.uint8)[:, : self._row_bytes] = raw
        low, high = words & self._is_sample, words >> 1 & self._is_sample
        second = low & high
        lows, highs, seconds = (
            np.bitwise_count(each).sum(axis=1, dtype=np.int32) for each in (low, high, second)
        )
        alleles, copies = 2 * (self._n - lows + seconds), highs + seconds
        self._look_at_ends(raw[:, -1], 1 - (lows + highs - seconds) / self._n)
        frequencies = np.minimum(copies, alleles - copies) / np.maximum(alleles, 1)
        is_kept = (frequencies > 0) & (frequencies >= self._maf)
        self.left_out["constant"] += int(np.sum(frequencies == 0))
        self.left_out["rare"] += int(np.sum(~is_kept & (frequencies > 0)))
        self.frequencies.append(frequencies[is_kept])
        is_first_rarer = 2 * copies > alleles
        low_bit = low ^ high
        low[is_first_rarer] = high[is_first_rarer] ^ self._is_sample  # the high bit, in either case
        recoded = low_bit | low << 1
        return np.asarray(recoded if is_kept.all() else recoded[is_kept])

    def strips(self, variants: Array, samples: Array | None) -> Iterator[Array]:
        """Of these ascending variants, and these samples or all."""
        step, waiting = min(STRIP, max(1, _CACHED_BYTES // self._row_bytes)), list[Array]()
        with reading(self._location.spec), closing(RawFile(self._location.file)) as file:
            for first in range(0, len(variants), step):
                waiting.append(self._recoded(self._read(file, variants[first : first + step])))
                is_last = first + step >= len(variants)
                while (count := sum(map(len, waiting))) >= STRIP or (count and is_last):
                    strip, rest = np.split(np.concatenate(waiting), [STRIP])
                    waiting = [rest]
                    yield strip if samples is None else _selected(strip, samples)
