"""scikit-learn's kernels as ours, so that they run on the C core."""

import math
from functools import reduce
from operator import add, mul
from typing import Any

import numpy as np

from srinv_mpi.base import InputError
from srinv_mpi.kernels.contract import Kernel
from srinv_mpi.kernels.evaluators import Evaluator, FunctionEvaluator, TranslatedEvaluator
from srinv_mpi.kernels.linear import Linear
from srinv_mpi.kernels.matern import Matern, SquaredExponential
from srinv_mpi.kernels.parameters import Free
from srinv_mpi.kernels.periodic import Periodic
from srinv_mpi.kernels.radial import RationalQuadratic

_MODULE = "sklearn.gaussian_process.kernels"
_FLAT = 1e100  # the lengthscale of a constant


class _Untranslatable(Exception):
    pass


def _kind(kernel: Any) -> str | None:
    """A subclass may compute something else, and has none."""
    return type(kernel).__name__ if type(kernel).__module__ == _MODULE else None


def _value(kernel: Any, name: str, power: int = 1) -> Any:
    """Free within its bounds, unless they are "fixed"."""
    values, bounds = (
        np.atleast_1d(getattr(kernel, name)) ** power,
        getattr(kernel, f"{name}_bounds"),
    )
    each: list[Any] = values.tolist()
    if not isinstance(bounds, str):
        ends = np.broadcast_to(np.reshape(bounds, (-1, 2)), (len(values), 2)) ** power
        each = [
            Free(v, min(v, low) or None, max(v, high) if high < math.inf else None)
            if low < high
            else v
            for v, (low, high) in zip(each, ends.tolist(), strict=True)
        ]
    return each if len(each) > 1 else each[0]


def _factors(kernel: Any) -> list[Any]:
    return _factors(kernel.k1) + _factors(kernel.k2) if _kind(kernel) == "Product" else [kernel]


def _translated(kernel: Any, dim: int) -> Kernel:
    match _kind(kernel):
        case "Sum":
            return _translated(kernel.k1, dim) + _translated(kernel.k2, dim)
        case "Product":
            factors = _factors(kernel)
            terms = [_translated(each, dim) for each in factors]
            constant = next(
                (at for at, f in enumerate(factors) if _kind(f) == "ConstantKernel"), None
            )
            host = next(
                (
                    at
                    for at, t in enumerate(terms)
                    if t.parameters().get("variance") == 1 and at != constant
                ),
                None,
            )
            if constant is not None and host is not None:
                terms[host] = terms[host].with_values(
                    {"variance": terms[constant].parameters()["variance"]}
                )
                del terms[constant]
            return reduce(mul, terms)
        case "ConstantKernel":
            return SquaredExponential(_FLAT, _value(kernel, "constant_value"))
        case "RBF":
            return SquaredExponential(_value(kernel, "length_scale"), 1.0)
        case "Matern":
            return Matern(kernel.nu, _value(kernel, "length_scale"), 1.0)
        case "RationalQuadratic":
            return RationalQuadratic(_value(kernel, "alpha"), _value(kernel, "length_scale"), 1.0)
        case "ExpSineSquared" if dim == 1:  # beyond, it takes the sine of the distance
            return Periodic(_value(kernel, "periodicity"), _value(kernel, "length_scale"), 1.0)
        case "DotProduct":
            offset = (
                [SquaredExponential(_FLAT, _value(kernel, "sigma_0", 2))] if kernel.sigma_0 else []
            )
            return reduce(add, offset, Linear(1.0))
    raise _Untranslatable


def translated(kernel: Any, dim: int) -> Kernel | None:
    """For points with `dim` columns. None if it is not wholly of the kinds that we have."""
    try:
        return _translated(kernel, dim)
    except (_Untranslatable, ValueError):
        return None


def evaluator_of(kernel: Any, dim: int) -> Evaluator:
    """For a `Kernel`, or for a plain function of two arrays of points."""
    if isinstance(kernel, Kernel):
        return kernel.evaluator(dim)
    if not callable(kernel) or isinstance(kernel, type):
        raise InputError(f"kernel must be a kernel or a function, not {kernel!r}")
    ours = translated(kernel, dim)
    return FunctionEvaluator(kernel) if ours is None else TranslatedEvaluator(ours.evaluator(dim))
