"""The Matérn correlation as a function of u = (distance / lengthscale)²."""

import math

import numpy as np

from srinv_mpi.base import Array


def lowest_octave(nu: float) -> int:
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

    is_one = u < 2.0 ** lowest_octave(nu)
    z = np.where(is_one, 1.0, np.minimum(z, 800.0))
    return np.where(is_one, 1.0, np.minimum(2 / math.gamma(nu) * (z / 2) ** nu * kv(nu, z), 1.0))
