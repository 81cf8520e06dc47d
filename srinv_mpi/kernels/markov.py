"""Recognising a sum of Markov processes in one coordinate, and of terms of low rank."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from srinv_mpi.kernels.compiled import Addend, Multiplicand
from srinv_mpi.kernels.contract import CompiledKernel, Kernel
from srinv_mpi.kernels.features import COLUMN
from srinv_mpi.kernels.profiles import MATERN, OSCILLATOR
from srinv_mpi.kernels.translation import translated
from srinv_mpi.native.recursions import MarkovTerm

WHAT_IS_MARKOV = (
    "a kernel on one coordinate that is a sum of sho terms, and of matern terms whose nu is held "
    "at 0.5, 1.5 or 2.5; linear and group terms may be added"
)
_SMOOTHNESSES = (0.5, 1.5, 2.5)
_NU_STEP = 3e-3  # the most by which a central difference moves ν
# The trapezoid rule in log t, with steps of 1, between these ends (the upper one over ν).
_FIRST_NODE, _LAST_NODE = -8, 25


@dataclass(frozen=True)
class MarkovForm:
    """The kernel is the sum of `terms` along the `column`, and of the `finite` addends. There is
    no column if there are no terms."""

    column: int | None
    terms: list[MarkovTerm]
    finite: list[Addend]

    @property
    def states(self) -> int:
        return sum(term.states for term in self.terms)


def _change_with_nu(term: MarkovTerm, change: float) -> list[MarkovTerm]:
    """What raising ν by a little adds to a Matérn term at a fixed rate λ, to first order.

    Frullani's integral for the logarithm in the derivative of the spectrum gives
    ∂K/∂ν = ∫ (K(λ) - K(λ √(1 + t))) (1 + t)^-ν dt / t, over all positive t."""
    nu = term.states - 0.5
    stretches = 1 + np.exp(np.arange(_FIRST_NODE, _LAST_NODE / nu))
    weights = term.variance * change * stretches**-nu
    weights[0] /= 1 - 1 / math.e  # it stands for the nodes before it, which fall geometrically
    rates = term.rate * np.sqrt(stretches)
    quicker = zip(rates.tolist(), (-weights).tolist(), strict=True)
    return [
        term._replace(variance=float(weights.sum())),
        *(term._replace(rate=rate, variance=weight) for rate, weight in quicker),
    ]


def _terms_of(factor: Multiplicand, variance: float, slack: float) -> list[MarkovTerm]:
    """None at all, if it is not Markov."""
    family, order, length = factor.shape.family, factor.shape.order, factor.lengthscales[0]
    if family == OSCILLATOR:
        return [MarkovTerm(2, 1 / length, factor.shape.damping, variance)]
    nu = min(_SMOOTHNESSES, key=lambda each: abs(each - order))
    if family != MATERN or abs(order - nu) > slack:
        return []
    exact = MarkovTerm(round(nu + 0.5), math.sqrt(2 * nu) / length, 1.0, variance)
    if order == nu:
        return [exact]
    return [exact._replace(rate=math.sqrt(2 * order) / length), *_change_with_nu(exact, order - nu)]


def markov_form(kernel: Any, dim: int, is_in_difference: bool = False) -> MarkovForm | None:
    """That of a kernel on points with `dim` columns, if it has one.

    is_in_difference: the kernel is one end of a central difference. Its ν may then be a step away
        from a half-integer, since an error of second order cancels against the other end's.
    """
    kernel = kernel if isinstance(kernel, Kernel) else translated(kernel, dim)
    if not isinstance(kernel, CompiledKernel) or kernel._is_overridden:
        return None
    columns, terms, finite = set(), [], []
    for addend in kernel._addends(dim) or ():
        first, *others = addend.factors
        if not any(factor.shape.is_radial for factor in addend.factors):
            finite.append(addend)
        elif others or [feature.kind for feature in first.features] != [COLUMN]:
            return None
        elif own := _terms_of(first, addend.variance, _NU_STEP * is_in_difference):
            columns.add(first.features[0].columns[0])
            terms += own
        else:
            return None
    if len(columns) > 1 or not (terms or finite):
        return None
    return MarkovForm(min(columns, default=None), terms, finite)
