"""What every kernel offers. The defaults serve a subclass that only defines `__call__`."""

import copy
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from srinv_mpi.base import Array, InputError, as_columns
from srinv_mpi.kernels.compiled import Addend, TreeEvaluator, plain_matern
from srinv_mpi.kernels.evaluators import (
    Evaluator,
    FunctionEvaluator,
    MaternEvaluator,
    TranslatedEvaluator,
)
from srinv_mpi.kernels.parameters import Axis, DataScales, Free, Value, given, variance_axis

_DEFAULT_BOUNDS, _STARTS = (1e-4, 1e4), 7
_ELEMENT = re.compile(r"(\w+)\[(\d+)\]")
_TYPES: dict[str, type["Kernel"]] = {}


class Kernel(ABC):
    """A covariance function k(x, x'). It is immutable, and nothing here is collective.

    To define one, subclass this as a frozen dataclass, with a field for each parameter and a
    `__call__`. A fit estimates the fields that are None or `Free`, as positive numbers. `+` and `*`
    combine kernels. Of the named methods, `parameters` and `with_values` are for users.

    bounds: the range of the search for each parameter. By default 1e-4 to 1e4, and for one
        called `variance` 1e-6 to 1e6 times the variance of y.
    """

    bounds: ClassVar[Mapping[str, tuple[float, float]]] = {}
    _tag: ClassVar[str]

    def __init_subclass__(cls, tag: str | None = None) -> None:
        cls._tag = tag or f"{cls.__module__}.{cls.__qualname__}"
        _TYPES[cls._tag] = cls

    def __post_init__(self) -> None:  # noqa: B027 (a subclass may check its values here)
        pass

    @abstractmethod
    def __call__(self, a: Any, b: Any) -> Array:
        """k(a[i], b[j]) in float64, for two arrays with a row for each point."""

    def __add__(self, other: Any) -> "Kernel":
        from srinv_mpi.kernels.algebra import Sum

        return Sum.of(self, other) if isinstance(other, Kernel) else NotImplemented

    def __mul__(self, other: Any) -> "Kernel":
        from srinv_mpi.kernels.algebra import Product

        return Product.of(self, other) if isinstance(other, Kernel) else NotImplemented

    def parameters(self) -> dict[str, Value]:
        """Each parameter by name, None where it is left to a fit."""
        listed: tuple[Any, ...] = fields(self) if is_dataclass(self) else ()
        return {f.name: getattr(self, f.name) for f in listed if not f.metadata.get("is_option")}

    def _leaves(self) -> Iterator["Kernel"]:
        yield self

    def _mapped(self, change: Callable[["Kernel"], "Kernel"]) -> "Kernel":
        """With each leaf changed."""
        return change(self)

    def _typical_size(self, scales: DataScales) -> float:
        """Of k(x, x) at unit variance."""
        return 1.0

    def with_values(self, values: Mapping[str, Value]) -> Self:
        """A copy with these `values` of parameters. `name[i]` is one element of a tuple."""
        updated: dict[str, Any] = self.parameters()
        for key, value in values.items():
            element = _ELEMENT.fullmatch(key)
            if (name := element[1] if element else key) not in updated:
                raise InputError(f"the kernel has no parameter {key}: it has {', '.join(updated)}")
            old, at = updated[name], int(element[2]) if element else None
            if at is not None and (
                not isinstance(old, tuple | list | np.ndarray) or at >= len(old)
            ):
                raise InputError(f"the kernel has no parameter {key}: its {name} is {old}")
            updated[name] = value if at is None else (*old[:at], value, *old[at + 1 :])
        return changed(self, **updated)

    def search_space(self, scales: DataScales) -> tuple[Self, list[Axis]]:
        """The free parameters' axes for data of these `scales`, and this kernel at their units."""
        axes = []
        for name, value in self.parameters().items():
            low, high = self.bounds.get(name, _DEFAULT_BOUNDS)
            unit = (low * high) ** 0.5
            starts = np.geomspace(low / unit, high / unit, _STARTS + 2)[1:-1]
            axis = Axis(name, unit, (low / unit, high / unit), tuple(starts))
            is_variance = name == "variance" and name not in self.bounds
            axes += (variance_axis(name, scales) if is_variance else axis).for_value(value)
        return self.with_values({axis.name: axis.unit for axis in axes}), axes

    def scale_parameters(self) -> list[str]:
        """Multiplying all of these by c multiplies k by c. Empty where that is not known."""
        return []

    def check_on_sphere(self) -> None:  # noqa: B027
        """Refuses parameters that make no sense for points in space, made from two angles."""

    def evaluator(self, dim: int) -> Evaluator:
        """For points with `dim` columns."""
        free = [name for name, value in self.parameters().items() if value is None]
        require_given([name for name in free if name != "variance"])
        starts = {k: given(v) for k, v in self.parameters().items() if isinstance(v, Free)}
        values = dict.fromkeys(free, 1.0) | starts
        return FunctionEvaluator(self.with_values(values) if values else self)

    def describe(self) -> dict[str, Any]:
        """The kernel's keys in a report's `model`."""
        return dict.fromkeys(("lengthscale", "nu", "variance", "expression")) | {
            "kernel": repr(self)
        }

    def to_record(self) -> dict[str, Any]:
        """Plain data. What is None is left out, so that a new parameter changes no record."""
        held = vars(self) | Kernel.parameters(self)  # slots are not among the vars
        return {"type": self._tag, **{k: v for k, v in held.items() if v is not None}}

    @classmethod
    def _from_fields(cls, stored: dict[str, Any]) -> Self:
        blank = dict.fromkeys(getattr(cls, "__dataclass_fields__", ()))
        blank = {name: None for name in blank if getattr(cls, name, None) is None}
        values = {k: tuple(v) if isinstance(v, list) else v for k, v in stored.items()}
        return _filled(object.__new__(cls), blank | values)


class CompiledKernel(Kernel):
    """A kernel with an evaluator of its own, unless a subclass overrides `__call__`."""

    @abstractmethod
    def _addends(self, dim: int) -> list[Addend] | None:
        """Multiplied out, unless it has a user's term or would be too long."""

    def _compile(self, dim: int) -> Evaluator:
        addends = self._addends(dim)
        assert addends is not None
        if len(addends) == 1 and (plain := plain_matern(addends[0], dim)):
            return MaternEvaluator(*plain, addends[0].variance)
        return TreeEvaluator(addends)

    @property
    def _is_overridden(self) -> bool:
        return type(self).__call__ is not CompiledKernel.__call__

    def evaluator(self, dim: int) -> Evaluator:
        return super().evaluator(dim) if self._is_overridden else self._compile(dim)

    def __call__(self, a: Any, b: Any = None) -> Array:
        """The kernel between the rows of a and of b (by default a itself)."""
        from srinv_mpi.kernels.columns import as_point_pair

        kernel, a, b = as_point_pair(self, a, a if b is None else b)
        left, right = as_columns(a, "a"), as_columns(b, "b")
        if left.shape[1] != right.shape[1]:
            raise InputError(f"a has {left.shape[1]} column(s), but b has {right.shape[1]}")
        compiled: Evaluator = kernel._compile(left.shape[1])
        return compiled.scale * compiled.block(compiled.prepare(left), compiled.prepare(right))


def changed(kernel: Any, **values: Any) -> Any:
    """A copy with these fields, whether or not its class has a constructor of its own."""
    constructor = next(kind for kind in type(kernel).__mro__ if "__init__" in vars(kind))
    if "__dataclass_fields__" in vars(constructor):
        bound = {
            name: value
            for name, value in getattr(kernel, "__dict__", {}).items()
            if name == "_columns"
        }
        return _filled(replace(kernel, **values), bound) if bound else replace(kernel, **values)
    return _filled(copy.copy(kernel), values)


def _filled(kernel: Any, values: dict[str, Any]) -> Any:
    for name, value in values.items():
        object.__setattr__(kernel, name, value)
    kernel.__post_init__()
    return kernel


def require_given(free: list[str]) -> None:
    if free:
        raise InputError(f"the kernel needs a {free[0]}; only a fit can estimate it")


def evaluator_of(kernel: Any, dim: int) -> Evaluator:
    """For a `Kernel`, or for a plain function of two arrays of points."""
    if isinstance(kernel, Kernel):
        return kernel.evaluator(dim)
    if not callable(kernel) or isinstance(kernel, type):
        raise InputError(f"kernel must be a kernel or a function, not {kernel!r}")
    from srinv_mpi.kernels.translation import translated

    ours = translated(kernel, dim)
    return FunctionEvaluator(kernel) if ours is None else TranslatedEvaluator(ours.evaluator(dim))


def kernel_from_record(record: Mapping[str, Any]) -> Kernel:
    """A file never makes us import anything, so a user's class must already be defined."""
    if record["type"] not in _TYPES:
        raise InputError(f"the model's kernel is a {record['type']}: define or import that first")
    return _TYPES[record["type"]]._from_fields({k: v for k, v in record.items() if k != "type"})
