"""Genotype calls, packed as genotypes.h describes, and their products. Nothing is collective."""

import ctypes
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from srinv_mpi.base import Array, map_threads, spans
from srinv_mpi.native import core
from srinv_mpi.native.arguments import address, require

STRIP, WORD = 256, 32
LOW_BITS = np.uint64(0x5555555555555555)  # of each call in a word
_TABLE_ENTRIES = 8 * 81
_BLOCK_STRIPS = 16  # of results, which share a table and stay in the second-level cache
_UNPACKED_CALLS = 2**21


def strips_for(count: int) -> int:
    return -(-count // STRIP)


def _aligned_zeros(*shape: int) -> Array:
    """A vector that crosses two cache lines takes twice as long to store."""
    memory = np.zeros(int(np.prod(shape)) + 8)
    return memory[-memory.ctypes.data // 8 % 8 :][: len(memory) - 8].reshape(shape)


def _missing_calls(strip: Array) -> tuple[Array, Array]:
    """The list for one strip's words, and its length in each square."""
    marks = (strip & (strip >> 1) & LOW_BITS).view(np.uint8).ravel()
    marked = np.flatnonzero(marks != 0)
    bits = np.flatnonzero(np.unpackbits(marks[marked], bitorder="little").view(bool))
    places = 4 * marked[bits >> 3] + (bits >> 1 & 3)  # by group, variant and sample
    ends = np.searchsorted(places, STRIP**2 * np.arange(len(strip) * WORD // STRIP + 1))
    low = places.astype(np.uint16)
    return (low >> 5 << 8) | (low >> 13 << 5) | (low & 31), np.diff(ends)


class PackedCalls:
    """A matrix X with a row for each of n samples, and a column for each variant.

    strips: a row of words for each variant, `STRIP` at a time but for the last. Calls beyond the n
        samples are 0.
    most: variants, at least as many as there are."""

    def __init__(self, strips: Iterable[Array], n: int, most: int) -> None:
        self.n, self.variants, self._squares = n, 0, strips_for(n)
        words = np.zeros((strips_for(most), self._squares * STRIP // WORD, STRIP), np.uint64)
        self._missing: list[Array] = []  # for each block of strips
        self._starts: list[Array] = []
        listed: list[tuple[Array, Array]] = []
        for at, rows in enumerate(strips):
            require(self.variants == at * STRIP, "a short strip before the last")
            words[at, : rows.shape[1], : len(rows)] = rows.T
            self.variants += len(rows)
            listed.append(_missing_calls(words[at]))
            if len(listed) == _BLOCK_STRIPS:
                self._keep(listed)
        self._keep(listed)
        self._words = words[: strips_for(self.variants)]

    def _keep(self, listed: list[tuple[Array, Array]]) -> None:
        if listed:
            missing, counts = map(np.concatenate, zip(*listed, strict=True))
            self._missing.append(missing)
            self._starts.append(np.append(0, np.cumsum(counts)))
        listed.clear()

    @property
    def held_bytes(self) -> int:
        return self._words.nbytes + sum(each.nbytes for each in self._missing + self._starts)

    def rows(self, samples: Array, values: Array) -> Iterator[tuple[slice, Array]]:
        """These rows of X, a few variants at a time. `values` has a row for each variant, with what
        its four kinds of call stand for."""
        places = samples % WORD
        columns, shifts = places // 4, (2 * (places % 4)).astype(np.uint8)[:, None, None]
        step = max(1, _UNPACKED_CALLS // STRIP // max(len(samples), 1))
        for some in spans(0, len(self._words), step):
            held = self._words[some, :, :, None].view(np.uint8)[:, samples // WORD, :, columns]
            own = slice(STRIP * some.start, min(STRIP * some.stop, self.variants))
            calls = (held >> shifts & 3).reshape(len(samples), STRIP * (some.stop - some.start))
            count = own.stop - own.start
            yield own, values[own].take(calls[:, :count] + 4 * np.arange(count))

    def _unpacked(self, fill: Array, two: float) -> Iterator[tuple[slice, Array]]:
        values = np.column_stack([np.outer(np.ones(len(fill)), [0, 1, two]), fill])
        return self.rows(np.arange(self.n), values)

    def _arguments(self, block: int, fill: Array) -> tuple[slice, list[Any]]:
        """The padded variants of a block of strips, and what both loops are told of them."""
        words = self._words[block * _BLOCK_STRIPS :][:_BLOCK_STRIPS]
        first, missing, starts = block * _BLOCK_STRIPS, self._missing[block], self._starts[block]
        own = slice(first * STRIP, (first + len(words)) * STRIP)
        return own, [
            *(address(words, words.shape, np.uint64), len(words), self._squares),
            address(missing, (int(starts[-1]),), np.uint16),
            address(starts, (len(words) * self._squares + 1,), np.int64),
            address(fill[own], (len(words) * STRIP,)),
        ]

    def _padded(self, fill: Array) -> Array:
        require(fill.shape == (self.variants,), "fill values for other variants")
        return np.pad(fill, (0, -self.variants % STRIP))

    def sum_over_samples(self, vectors: Array, fill: Array, threads: int) -> Array:
        """XᵀV, where a variant's missing calls have its `fill` value."""
        require(len(vectors) == self.n, "vectors for other samples")
        out = np.zeros((self.variants, vectors.shape[1]))
        if not (loops := core.loops()):
            for own, block in self._unpacked(fill, 2.0):
                out[own] = block.T @ vectors
            return out
        fill, panel = self._padded(fill), _aligned_zeros(STRIP * self._squares, loops.lanes)
        sums = _aligned_zeros(len(fill), loops.lanes)

        def add(block: int) -> None:
            own, given = self._arguments(block, fill)
            shape = own.stop - own.start, loops.lanes
            given += [address(panel, panel.shape), address(sums[own], shape)]
            loops.call("sum_over_samples", *given, scratch_vectors=_TABLE_ENTRIES)

        for columns in spans(0, vectors.shape[1], loops.lanes):
            width = columns.stop - columns.start
            panel[: self.n, :width], sums[:] = vectors[:, columns], 0
            map_threads(add, range(len(self._missing)), threads)
            out[:, columns] = sums[: self.variants, :width]
        return out

    def sum_over_variants(
        self, vectors: Array, fill: Array, threads: int, two: float = 2.0, first: int = 0
    ) -> Array:
        """X V, likewise, for the samples from `first` on. A call of 2 counts as `two`."""
        require(len(vectors) == self.variants, "vectors for other variants")
        require(0 <= first <= self.n, "samples out of range")
        out = np.zeros((self.n - first, vectors.shape[1]))
        if not (loops := core.loops()):
            for own, block in self._unpacked(fill, two):
                out += block[first:] @ vectors[own]
            return out
        fill, sums = self._padded(fill), _aligned_zeros(STRIP * self._squares, loops.lanes)
        panel = _aligned_zeros(len(fill), loops.lanes)
        blocks = [self._arguments(block, fill) for block in range(len(self._missing))]

        def add(squares: slice) -> None:
            for own, given in blocks:
                shape = own.stop - own.start, loops.lanes
                loops.call(
                    "sum_over_variants",
                    *(*given, address(panel[own], shape), address(sums, sums.shape)),
                    *(squares.start, squares.stop, ctypes.c_double(two)),
                    scratch_vectors=_TABLE_ENTRIES,
                )

        step = min(_BLOCK_STRIPS, -(-self._squares // threads))
        for columns in spans(0, vectors.shape[1], loops.lanes):
            width = columns.stop - columns.start
            panel[: self.variants, :width], sums[:] = vectors[:, columns], 0
            map_threads(add, spans(first // STRIP, self._squares, step), threads)
            out[:, columns] = sums[first : self.n, :width]
        return out
