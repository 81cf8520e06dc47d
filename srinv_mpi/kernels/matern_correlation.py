"""The Matérn correlation as a function of u = (distance / lengthscale)², and its table."""

import math
from functools import lru_cache

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.native.core import PIECE_SHIFT, PIECE_TERMS

_PIECES_PER_OCTAVE = 2 ** (52 - PIECE_SHIFT)
_NEGLIGIBLE = 1e-30


def _lowest_octave(nu: float) -> int:
    """Below 2 to this power the correlation rounds to 1."""
    return -min(1020, math.ceil(62 / min(nu, 1.0)))


def _gamma_mixture(nu: float, u: Array) -> Array:
    """The mean of exp(-u / 2g) over g ~ Gamma(nu, rate nu), by the trapezoid rule in log g.

    It converges geometrically, and neither overflows nor cancels as Bessel functions do."""
    reach = 42 / nu + math.sqrt(84 / nu)
    logs = np.arange(-reach, math.sqrt(84 / nu), min(0.15, 0.4 / math.sqrt(nu)))
    weights = np.exp(nu * (logs - np.expm1(logs)))
    total, weight_sum = np.zeros_like(u), 0.0
    for node in np.argsort(weights):
        total += weights[node] * np.exp(u * (-0.5 * math.exp(-logs[node])))
        weight_sum += weights[node]
    return total / weight_sum


def correlation(nu: float, u: Array) -> Array:
    u = np.minimum(u, 1e200)
    if math.isinf(nu):
        return np.exp(-0.5 * u)
    if nu > 1.5 and nu != 2.5:
        return _gamma_mixture(nu, u)
    z = np.sqrt(2 * nu * u)
    if nu in (0.5, 1.5, 2.5):
        return np.minimum((1 + z * (nu > 1) + z * z / 3 * (nu > 2)) * np.exp(-z), 1.0)
    from scipy.special import kv

    is_one = u < 2.0 ** _lowest_octave(nu)
    z = np.where(is_one, 1.0, np.minimum(z, 800.0))
    return np.where(is_one, 1.0, np.minimum(2 / math.gamma(nu) * (z / 2) ** nu * kv(nu, z), 1.0))


@lru_cache(maxsize=8)
def table(nu: float) -> tuple[Array, float, float]:
    """Polynomial pieces, and the range of u that they cover, as native/kernel.h reads them.

    Pieces are equal steps within each octave of u, so they shrink towards the singularity at 0.
    The first is exactly 1 and the last exactly 0."""
    octaves = np.arange(_lowest_octave(nu), 200)
    octaves = octaves[correlation(nu, 2.0**octaves) > _NEGLIGIBLE]
    nodes = (1 - np.cos(np.pi * np.arange(PIECE_TERMS) / (PIECE_TERMS - 1))) / 2
    steps = 1 + (np.arange(_PIECES_PER_OCTAVE)[:, None] + nodes) / _PIECES_PER_OCTAVE
    values = correlation(nu, (2.0 ** octaves[:, None, None] * steps).reshape(-1, PIECE_TERMS))
    pieces = np.zeros((len(values) + 1, PIECE_TERMS))
    pieces[:-1] = np.linalg.solve(np.vander(nodes, increasing=True), (values - values[:, :1]).T).T
    pieces *= float(_PIECES_PER_OCTAVE) ** np.arange(PIECE_TERMS)
    pieces[:-1, 0] = values[:, 0]
    pieces[0] = np.eye(1, PIECE_TERMS)
    return pieces, 2.0 ** float(octaves[0]), 2.0 ** float(octaves[-1] + 1)
