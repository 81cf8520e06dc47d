"""Ω = D T P: random signs, an orthonormal DCT-II, Hartley or real Fourier transform, and `rank`
of its outputs. Rows are padded with zeros to `size`, so that a prime n costs nothing extra.

Each output is Re(phase[k] X[k]), where X is the discrete Fourier transform of the row (for the
DCT, in Makhoul's order: even entries, then odd ones backwards).
"""

import numpy as np

from srinv_mpi.base import Array, randomness
from srinv_mpi.native import structures
from srinv_mpi.sketch.pruned import PrunedProjection


def _turns(size: int) -> Array:
    """The frequency, in turns, that the C transform leaves at each of `size` places."""
    turns = np.zeros(1)
    while len(turns) < size:
        turns = (turns[:, None] / 4 + np.array([0, 0.5, 0.25, 0.75])).ravel()
    return turns


class Trigonometric(PrunedProjection):
    def __init__(self, n: int, rank: int, seed: int, name: str) -> None:
        super().__init__(n, rank, seed)
        self.name, self.size = name, self.segments * self.length
        if 4 * rank > n and self.size != n:
            # Padding would make Ω nearly singular. The QR now costs more than the transform.
            self.size, self.loops = n, None
        self.picks = randomness.subset(seed, "picks", self.size, rank)

    def _phases(self) -> Array:
        k, size = self.picks, self.size
        if self.name == "hartley":
            return np.full(self.rank, (1 + 1j) / np.sqrt(size))
        if self.name == "dct":
            return np.sqrt(np.where(k == 0, 1, 2) / size) * np.exp(-0.5j * np.pi * k / size)
        # Cosines up to half the size, and sines above it.
        return np.sqrt(np.where(2 * k % size == 0, 1, 2) / size) * np.where(2 * k > size, 1j, 1)

    def times(self, weights: Array, rows: slice) -> Array:
        spectrum, own = np.zeros(self.size, complex), np.arange(rows.start, rows.stop)
        spectrum[self.picks] = self._phases() * weights
        places = (
            np.where(own % 2, self.size - 1 - own // 2, own // 2) if self.name == "dct" else own
        )
        return np.asarray(self.signs(own) * np.fft.fft(spectrum).real[places])

    def sources(self, segments: Array) -> Array:
        # Segment s takes two interleaved sequences, as the real and imaginary parts of one.
        strides = 2 * self.segments * np.arange(self.length // 2)
        order = (2 * segments[:, None, None] + strides[:, None] + np.arange(2)).ravel()
        if self.name != "dct":
            return order
        return np.where(2 * order < self.size, 2 * order, 2 * (self.size - order) - 1)

    def plan(self, segments: Array) -> structures.SketchPlan:
        half, k = self.length // 2, self.picks
        place_of_bin = np.argsort(_turns(half))
        bins = place_of_bin[np.stack([k % half, -k % half], axis=1)].astype(np.int32)
        roots = np.exp(-0.5j * np.pi * _turns(half // 4)[:, None] * np.arange(1, 4))
        # The two sequences have the spectra (Z[k] + conj Z[-k]) / 2 and (Z[k] - conj Z[-k]) / 2i.
        real, imaginary = (
            self._phases() * np.exp(-2j * np.pi / self.size * (offset[:, None] * k % self.size))
            for offset in (2 * segments, 2 * segments + 1)
        )
        direct, mirrored = (real - 1j * imaginary) / 2, (real + 1j * imaginary) / 2
        weights = np.stack([direct.real, -direct.imag, mirrored.real, mirrored.imag], axis=2)
        return structures.SketchPlan(
            structures.FOURIER, len(segments), self.length, self.rank, roots, bins, weights
        )

    def add_rows_in_numpy(self, rows: Array, first: int, out: Array) -> None:
        import scipy.fft

        whole, k = self.padded(rows, first, self.size), self.picks
        if self.name == "dct":
            out += scipy.fft.dct(whole, norm="ortho", overwrite_x=True)[:, k].T
            return
        spectrum = scipy.fft.rfft(whole)[:, np.minimum(k, self.size - k)]
        out += (self._phases() * np.where(2 * k > self.size, spectrum.conj(), spectrum)).real.T
