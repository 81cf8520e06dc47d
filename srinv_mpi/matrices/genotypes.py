"""A PLINK .bed as the matrix K = Z Zᵀ/m. Each process reads and holds a share of the variants."""

import os
import weakref
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError, positive, randomness, spans, whole_number
from srinv_mpi.files.binary import bed
from srinv_mpi.files.binary.bim import chosen_variants
from srinv_mpi.files.kinship import split_lines
from srinv_mpi.files.locate import Location, locate
from srinv_mpi.files.store.identity import Identity
from srinv_mpi.files.version import FileVersion
from srinv_mpi.linalg import blas
from srinv_mpi.matrices.contract import (
    READ_FLOPS,
    VECTOR_FLOPS,
    Columns,
    MatrixCosts,
    RowMatrix,
    signature,
)
from srinv_mpi.matrices.coupled import Spreading
from srinv_mpi.matrices.matrix import Matrix
from srinv_mpi.matrices.standardised import StandardisedCalls
from srinv_mpi.native.calls import STRIP, PackedCalls, strips_for
from srinv_mpi.parallel import Layout, ProcessGroup, overlap, share_whole
from srinv_mpi.parallel.layout import sum_rows

CALL_FLOPS = 1.3  # for one call and one vector, in both directions
COLUMNS_AT_ONCE = 32  # each process holds a few copies of so many whole vectors
_IDLE_COLUMNS = 4  # a product takes as long as if it had about so many more
_WORTH_SELECTING = 0.85  # a larger share of the samples is left among the others
_MISSING_ALLOWANCE = 1.1  # over the packed calls, for the list of those that are missing


def packed_costs(n: int, samples: int, variants: int, processes: int) -> MatrixCosts:
    """For n rows, among so many packed samples."""
    calls = float(samples) * variants
    packed = int(_MISSING_ALLOWANCE * STRIP * strips_for(samples) * variants / 4)
    return MatrixCosts(
        CALL_FLOPS / 4 * calls * n,
        CALL_FLOPS * calls * _IDLE_COLUMNS,
        CALL_FLOPS * calls,
        held_bytes=packed // processes + 4 * 8 * samples * COLUMNS_AT_ONCE,
        is_operator=True,
        packed_bytes=packed,
        formed_bytes=8 * n * n,
    )


class GenotypeRows(RowMatrix):
    """Collective to make. `places` has the packed sample of each row, and `counts` is the report on
    the variants. Entries are there only after `hold_columns`, which forms our rows."""

    is_psd = thread_safe = True

    def __init__(
        self, group: ProcessGroup, ours: StandardisedCalls, places: Array, counts: dict[str, Any]
    ) -> None:
        self._ours, self._places, self._m = ours, places, counts["used"]
        self._spreading = Spreading(places, ours.calls.n, np.ones((len(places), 1)))
        self._is_whole = np.array_equal(places, np.arange(ours.calls.n))
        self.group, self.layout = group, Layout.even(len(places), group)
        super().__init__(group, self.layout, self._summed(ours.gram_diagonal))
        self.costs = packed_costs(self.n, ours.calls.n, self._m, group.size)
        self.variants = (counts,)
        self._formed: list[Array] = []  # scaled copies share it

    def _summed(self, share: Callable[[], Array]) -> Array:
        """Our rows of the sum over all variants, from a result for the packed samples."""
        with self.group.together():
            found = share() if self._is_whole else share()[self._places]
        return sum_rows(self.group, found, self.layout) / self._m

    def _packed_product(self, vectors: Array) -> Array:
        whole = share_whole(self.group, np.ascontiguousarray(vectors), self.layout)
        whole = whole if self._is_whole else self._spreading.to_sites(whole)
        return self._summed(lambda: self._ours.gram_times(whole))

    def product(self, vectors: Array) -> Array:
        width, out = vectors.shape[1], np.empty_like(vectors)
        formed_flops = self.n**2 * (READ_FLOPS + VECTOR_FLOPS * width)
        if self._formed and formed_flops < self.costs.pass_flops(width):
            return blas.product(self._formed[0], share_whole(self.group, vectors, self.layout))
        for some in spans(0, width, COLUMNS_AT_ONCE):
            out[:, some] = self._packed_product(vectors[:, some])
        return out

    def columns(self, indices: Array) -> Columns:
        found = self._formed[0][:, indices] if self._formed else None
        if found is None:
            found, chosen = np.empty((self.layout.count, len(indices))), self._places[indices]
            for some in spans(0, len(indices), COLUMNS_AT_ONCE):
                found[:, some] = self._summed(partial(self._ours.gram_columns, chosen[some]))
        return lambda rows: found[overlap(self.layout.mine, rows)].T.copy()

    def principal(self, indices: Array) -> Array | None:
        if self._formed or len(indices) == self.n:
            return super().principal(indices)
        with self.group.together():
            share = self._ours.gram_block(self._places[indices])
        total = self.group.sum_on_root(share)
        return total / self._m if self.group.is_root else None

    def hold_columns(self) -> None:
        if self._formed:
            return
        group, mine = self.group, self.layout.mine
        needed = self.costs.held_bytes + 8 * self.layout.longest * self.n
        group.require_memory(needed, "K, formed from the genotypes,", "use the iterative method")
        rows, places = np.empty((self.layout.count, self.n)), self._places
        with group.progress("forming K") as progress:
            for some in spans(0, self.n, 4 * COLUMNS_AT_ONCE):  # columns of the lower triangle
                below, first = slice(some.start, self.n), int(places[some.start :].min())
                with group.together():
                    share = self._ours.gram_columns(places[some], first)
                block = group.sum(share[places[below] - first]) / self._m
                square = block[: block.shape[1]]
                square[:] = np.tril(square) + np.tril(square, -1).T
                rows[overlap(mine, below), some] = block[overlap(below, mine)]
                rows[overlap(mine, some), below] = block.T[overlap(some, mine)]
                progress.update(1 - (1 - some.stop / self.n) ** 2)
        self._formed.append(rows)

    def entries(self, rows: slice, columns: slice) -> Array:
        return self._formed[0][overlap(self.layout.mine, rows), columns]

    @cached_property
    def _fingerprint(self) -> Identity:
        probe = randomness.normal_columns(0, "signature", self.layout.mine, range(1))
        image = self._packed_product(probe)[:, 0]
        return {
            "n": self.n,
            "variants": self._m,
            "signature": signature(self.group, self.layout, image),
        }


class GenotypeOutline(RowMatrix):
    """For a plan, which reads no calls: the costs of genotypes, and the entries of a K between
    unrelated samples."""

    is_psd = True

    def __init__(self, group: ProcessGroup, n: int, samples: int, variants: int) -> None:
        layout = Layout.even(n, group)
        super().__init__(group, layout, np.ones(layout.count))
        self.costs = packed_costs(n, samples, variants, group.size)

    def entries(self, rows: slice, columns: slice) -> Array:
        return np.eye(
            rows.stop - rows.start, columns.stop - columns.start, rows.start - columns.start
        )

    def principal(self, indices: Array) -> Array | None:
        return np.eye(len(indices)) if self.group.is_root else None


@dataclass(frozen=True)
class GenotypeFile(Matrix):
    """Its fields are the arguments of `open_matrix`."""

    path: str
    encoding: str | None = None
    maf: float | None = None
    variants: Any = None
    autosomes: int | None = None

    def __post_init__(self) -> None:
        if self.maf is not None and positive(self.maf, "maf", or_zero=True) > 0.5:
            raise InputError(f"maf is the rarer allele's frequency, so at most 0.5, not {self.maf}")
        if self.autosomes is not None:
            whole_number(self.autosomes, "autosomes")
        if isinstance(self.variants, os.PathLike):
            object.__setattr__(self, "variants", os.fspath(self.variants))
        elif not isinstance(self.variants, str | None):
            object.__setattr__(self, "variants", tuple(map(str, self.variants)))

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def _remembered(self, read: Callable[[Location], Any]) -> Any:
        """For as long as the files stay as they are."""
        memo = vars(self)
        if "_version" not in memo or not memo["_version"].is_current():
            listed = [self.variants] * isinstance(self.variants, str)
            memo.update(_version=FileVersion(self.path, *listed), _found={})
        if read not in memo["_found"]:
            location = bed.locate_bed(self.path, self.encoding)
            memo["_found"][read] = memo["_version"].checked(read, location)
        return memo["_found"][read]

    @property
    def ids(self) -> list[str]:
        return list(self._remembered(bed.sample_ids))

    @property
    def n(self) -> int:
        return len(self._remembered(bed.sample_ids))

    def _choice(self, location: Location) -> tuple[int, Array, dict[str, int]]:
        """The count of samples, the variants to read, and the counts of those left out."""
        listed = self.variants
        if isinstance(listed, str):
            listed = [name for line in split_lines(locate(listed, self.encoding)) for name in line]
        given = bed.bim_file(location), listed, self.autosomes, self.encoding
        is_chosen, counts = chosen_variants(*given)
        bed.require_size(location, self.n, len(is_chosen))
        return self.n, np.flatnonzero(is_chosen), counts

    def _read(
        self, n: int, variants: Array, samples: Array | None, threads: int
    ) -> tuple[StandardisedCalls, bed.BedReader]:
        reader = bed.BedReader(bed.locate_bed(self.path, self.encoding), n, self.maf or 0.0)
        count = n if samples is None else len(samples)
        calls = PackedCalls(reader.strips(variants, samples), count, len(variants))
        return StandardisedCalls(calls, np.concatenate(reader.frequencies), threads), reader

    def _report(self, used: int, left_out: dict[str, int]) -> dict[str, Any]:
        if not used:
            reasons = (
                f"{count:,} {why.replace('_', ' ')}" for why, count in left_out.items() if count
            )
            raise InputError(f"no variant of {self.path} is left: {', '.join(reasons)}")
        return {"used": used, **left_out}

    def entries(self, rows: slice, columns: slice) -> Array:
        n, variants, counts = self._remembered(self._choice)
        down, across = np.arange(n)[rows], np.arange(n)[columns]
        ours, reader = self._read(n, variants, samples := np.union1d(down, across), 1)
        reader.last_byte.require_fit([], self.path, n)
        used = self._report(ours.calls.variants, counts | reader.left_out)["used"]
        block = ours.gram_columns(np.searchsorted(samples, across))
        return np.asarray(block[np.searchsorted(samples, down)] / used)

    def _distribute(
        self, group: ProcessGroup, checked: bool, kept: Array | None = None
    ) -> RowMatrix:
        group.require_same((self.maf, self.variants, self.autosomes), "the choice of variants")
        version = FileVersion(self.path)
        n, variants, counts = group.decide(lambda: self._remembered(self._choice))
        self._report(len(variants), counts)
        rows = np.arange(n) if kept is None else kept
        samples, places = np.unique(rows, return_inverse=True)
        if len(samples) > _WORTH_SELECTING * n:
            samples, places = np.arange(n), rows
        if not checked:
            return GenotypeOutline(group, len(rows), len(samples), len(variants))
        held, report = vars(self).get("_held", (None, None))
        ours: Any = held() if held and report[0].is_current() and report[1] is group else None
        if len(samples) == n and not group.tally(ours is None):
            return GenotypeRows(group, ours, places, report[2])
        if not self.maf:  # which may leave far fewer
            needed = packed_costs(len(rows), len(samples), len(variants), group.size).held_bytes
            group.require_spare(needed, f"holding {self.path}", "take fewer variants")
        with group.together(), group.progress("reading the genotypes"):
            share = variants[Layout.even(len(variants), group).mine]
            chosen = samples if len(samples) < n else None
            ours, reader = version.checked(self._read, n, share, chosen, group.threads)
        first, *others = group.allgather(reader.last_byte)
        first.require_fit(others, self.path, n)
        used, *lost = group.sum([ours.calls.variants, *reader.left_out.values()]).tolist()
        counts = counts | dict(zip(reader.left_out, lost, strict=True))
        counts = self._report(used, counts)
        if len(samples) == n:  # other rows can then share it, for as long as it is in use
            vars(self)["_held"] = weakref.ref(ours), (version, group, counts)
        return GenotypeRows(group, ours, places, counts)
