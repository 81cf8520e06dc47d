"""Correlations as functions of u = (distance / lengthscale)², and their tables for the C loops."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.kernels import matern_correlation
from srinv_mpi.native.structures import PIECE_SHIFT, PIECE_TERMS

MATERN, RATIONAL, OSCILLATOR, EQUAL, DOT = "matern", "rq", "sho", "group", "linear"
Table = tuple[Array, float, float]
_PIECES_PER_OCTAVE = 2 ** (52 - PIECE_SHIFT)
_NEGLIGIBLE = 1e-30
_SAME = 2.0**-1000  # the u below which two labels are equal


@dataclass(frozen=True)
class Shape:
    """`order` is Matérn's ν, the rational quadratic's α, or the oscillator's quality. `DOT` is no
    function of u."""

    family: str
    order: float = 0.0

    @property
    def is_radial(self) -> bool:
        return self.family in (MATERN, RATIONAL, OSCILLATOR)

    @property
    def damping(self) -> float:
        """The oscillator's; zero for any other shape."""
        return 0.5 / self.order if self.family == OSCILLATOR else 0.0

    @property
    def is_gaussian(self) -> bool:
        return self.family == MATERN and math.isinf(self.order)

    def correlation(self, u: Array) -> Array:
        if self.family == MATERN:
            return matern_correlation.correlation(self.order, u)
        if self.family == RATIONAL:
            return np.exp(-self.order * np.log1p(u / (2 * self.order)))
        if self.family == OSCILLATOR:
            return _oscillation(self.damping, np.sqrt(u))
        return (u <= _SAME) * 1.0

    def table(self) -> Table | None:
        return None if self.is_gaussian or self.family in (DOT, OSCILLATOR) else _table(self)


def _oscillation(damping: float, phase: Array) -> Array:
    """The twin of `oscillations` in native/oscillator.h."""
    eta = math.sqrt(abs((1 - damping) * (1 + damping)))
    if damping > 1:
        fast = np.expm1(-2 * eta * phase)
        return np.asarray(np.exp(-phase / (damping + eta)) * (1 + fast * (1 - damping / eta) / 2))
    sine = np.sin(eta * phase) / eta if eta else phase
    return np.asarray(np.exp(-damping * phase) * (np.cos(eta * phase) + damping * sine))


@lru_cache(maxsize=32)
def _table(shape: Shape) -> Table:
    if shape.family == EQUAL:
        return (
            np.diag([1.0, 0.0]) @ np.eye(2, PIECE_TERMS),
            _SAME,
            _SAME * (1 + 1 / _PIECES_PER_OCTAVE),
        )
    lowest = matern_correlation.lowest_octave(shape.order if shape.family == MATERN else 1.0)
    return _pieces(shape.correlation, lowest)


def _pieces(correlation: Callable[[Array], Array], lowest_octave: int) -> Table:
    """Polynomial pieces, and the range of u that they cover, as native/kernel.h reads them.

    Pieces are equal steps within each octave of u, so they shrink towards the singularity at 0.
    The first is exactly 1 and the last exactly 0."""
    octaves = np.arange(lowest_octave, 200)
    octaves = octaves[correlation(2.0**octaves) > _NEGLIGIBLE]
    nodes = (1 - np.cos(np.pi * np.arange(PIECE_TERMS) / (PIECE_TERMS - 1))) / 2
    steps = 1 + (np.arange(_PIECES_PER_OCTAVE)[:, None] + nodes) / _PIECES_PER_OCTAVE
    values = correlation((2.0 ** octaves[:, None, None] * steps).reshape(-1, PIECE_TERMS))
    pieces = np.zeros((len(values) + 1, PIECE_TERMS))
    pieces[:-1] = np.linalg.solve(np.vander(nodes, increasing=True), (values - values[:, :1]).T).T
    pieces *= float(_PIECES_PER_OCTAVE) ** np.arange(PIECE_TERMS)
    pieces[:-1, 0] = values[:, 0]
    pieces[0] = np.eye(1, PIECE_TERMS)
    return pieces, 2.0 ** float(octaves[0]), 2.0 ** float(octaves[-1] + 1)
