"""What every kernel offers, and the sums and products that `+` and `*` make of kernels.

The defaults serve a subclass that only defines `__call__`.
"""

import math
import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from srinv_mpi.base import Array, InputError, as_columns
from srinv_mpi.kernels.columns import as_point_pair
from srinv_mpi.kernels.compiled import (
    MOST_FACTORS,
    Addend,
    TreeEvaluator,
    multiplied_out,
    plain_matern,
)
from srinv_mpi.kernels.copies import changed, filled
from srinv_mpi.kernels.evaluators import (
    Evaluator,
    FunctionEvaluator,
    MaternEvaluator,
    ProductEvaluator,
    SumEvaluator,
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
    # What `columns.py` asks of a leaf: whether it is built in, and what its columns hold.
    _is_term: ClassVar[bool] = False
    _is_radial: ClassVar[bool] = False
    _takes_labels: ClassVar[bool] = False

    def __init_subclass__(cls, tag: str | None = None) -> None:
        cls._tag = tag or f"{cls.__module__}.{cls.__qualname__}"
        _TYPES[cls._tag] = cls

    def __post_init__(self) -> None:  # noqa: B027 (a subclass may check its values here)
        pass

    @abstractmethod
    def __call__(self, a: Any, b: Any) -> Array:
        """k(a[i], b[j]) in float64, for two arrays with a row for each point."""

    def __add__(self, other: Any) -> "Kernel":
        return Sum.of(self, other) if isinstance(other, Kernel) else NotImplemented

    def __mul__(self, other: Any) -> "Kernel":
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
        return filled(object.__new__(cls), blank | values)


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
        kernel, a, b = as_point_pair(self, a, a if b is None else b)
        left, right = as_columns(a, "a"), as_columns(b, "b")
        if left.shape[1] != right.shape[1]:
            raise InputError(f"a has {left.shape[1]} column(s), but b has {right.shape[1]}")
        compiled: Evaluator = kernel._compile(left.shape[1])
        return compiled.scale * compiled.block(compiled.prepare(left), compiled.prepare(right))


def require_given(free: list[str]) -> None:
    if free:
        raise InputError(f"the kernel needs a {free[0]}; only a fit can estimate it")


def kernel_from_record(record: Mapping[str, Any]) -> Kernel:
    """A file never makes us import anything, so a user's class must already be defined."""
    if record["type"] not in _TYPES:
        raise InputError(f"the model's kernel is a {record['type']}: define or import that first")
    return _TYPES[record["type"]]._from_fields({k: v for k, v in record.items() if k != "type"})


@dataclass(frozen=True, repr=False)
class Combination(CompiledKernel):
    """A sum or a product. Parameters are named by leaf and place, as in `se2.variance`."""

    terms: tuple[Kernel, ...]

    @classmethod
    def of(cls, *kernels: Kernel) -> Self:
        nested = (k.terms if isinstance(k, cls) else (k,) for k in kernels)
        return cls(tuple(term for terms in nested for term in terms))

    def _leaves(self) -> Iterator[Kernel]:
        for term in self.terms:
            yield from term._leaves()

    def _mapped(self, change: Callable[[Kernel], Kernel]) -> Kernel:
        return replace(self, terms=tuple(term._mapped(change) for term in self.terms))

    def _term_addends(self, dim: int) -> list[list[Addend]] | None:
        """None if any term has none."""
        found = [
            term._addends(dim)
            if isinstance(term, CompiledKernel) and not term._is_overridden
            else None
            for term in self.terms
        ]
        return None if None in found else [each for each in found if each]

    @abstractmethod
    def _combined(self, terms: list[Evaluator]) -> Evaluator: ...

    def _compile(self, dim: int) -> Evaluator:
        addends = self._addends(dim)
        if addends and sum(len(addend.factors) for addend in addends) <= MOST_FACTORS:
            return super()._compile(dim)
        return self._combined([term.evaluator(dim) for term in self.terms])

    def describe(self) -> dict[str, Any]:
        is_ours = all(leaf.describe()["expression"] for leaf in self._leaves())
        return super().describe() | ({"kernel": None, "expression": str(self)} if is_ours else {})

    def _names(self) -> list[dict[str, str]]:
        """For each term: from its own name of each parameter to ours."""
        seen: Counter[str] = Counter()
        ours = []
        for leaf in self._leaves():
            family = leaf._tag.rpartition(".")[2].lower()
            seen[family] += 1
            ours += [f"{family}{seen[family]}.{name}" for name in leaf.parameters()]
        remaining = iter(ours)
        return [{name: next(remaining) for name in term.parameters()} for term in self.terms]

    def parameters(self) -> dict[str, Value]:
        pairs = zip(self.terms, self._names(), strict=True)
        return {names[k]: v for term, names in pairs for k, v in term.parameters().items()}

    def with_values(self, values: Mapping[str, Value]) -> Self:
        left, terms = dict(values), []
        for term, names in zip(self.terms, self._names(), strict=True):
            theirs = {ours: own for own, ours in names.items()}
            keys = [key for key in left if key.partition("[")[0] in theirs]
            terms.append(term.with_values({_renamed(key, theirs): left.pop(key) for key in keys}))
        if left:
            known = ", ".join(self.parameters())
            raise InputError(f"the kernel has no parameter {next(iter(left))}: it has {known}")
        return replace(self, terms=tuple(terms))

    @abstractmethod
    def _term_spaces(self, scales: DataScales) -> list[tuple[Kernel, list[Axis]]]: ...

    def search_space(self, scales: DataScales) -> tuple[Self, list[Axis]]:
        spaces = self._term_spaces(scales)
        pairs = zip(spaces, self._names(), strict=True)
        axes = [replace(a, name=_renamed(a.name, names)) for (_, own), names in pairs for a in own]
        return replace(self, terms=tuple(start for start, _ in spaces)), axes

    def _term_scales(self) -> list[list[str]]:
        pairs = zip(self.terms, self._names(), strict=True)
        return [[names[name] for name in term.scale_parameters()] for term, names in pairs]

    def _carrier(self) -> int:
        """The term whose variances stand for those of all: one that has any given, or the first."""
        values, scales = self.parameters(), self._term_scales()
        claims = [(any(values[name] for name in names), bool(names)) for names in scales]
        return claims.index(max(claims))

    def check_on_sphere(self) -> None:
        for term in self.terms:
            term.check_on_sphere()

    def to_record(self) -> dict[str, Any]:
        return {"type": self._tag, "terms": [term.to_record() for term in self.terms]}

    @classmethod
    def _from_fields(cls, stored: dict[str, Any]) -> Self:
        return cls(tuple(map(kernel_from_record, stored["terms"])))


def _renamed(key: str, names: Mapping[str, str]) -> str:
    name, bracket, element = key.partition("[")
    return names[name] + bracket + element


class Sum(Combination, tag="sum"):
    def _addends(self, dim: int) -> list[Addend] | None:
        found = self._term_addends(dim)
        return [addend for addends in found for addend in addends] if found else None

    def _combined(self, terms: list[Evaluator]) -> Evaluator:
        return SumEvaluator(terms, max(term.scale for term in terms))

    def _term_spaces(self, scales: DataScales) -> list[tuple[Kernel, list[Axis]]]:
        return [term.search_space(scales) for term in self.terms]

    def scale_parameters(self) -> list[str]:
        scales = self._term_scales()
        return [name for names in scales for name in names] if all(scales) else []

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    def __str__(self) -> str:
        return " + ".join(map(str, self.terms))


def sum_terms(kernel: Kernel) -> tuple[Kernel, ...]:
    return kernel.terms if isinstance(kernel, Sum) else (kernel,)


class Product(Combination, tag="product"):
    def _addends(self, dim: int) -> list[Addend] | None:
        found = self._term_addends(dim)
        return multiplied_out(found) if found else None

    def _combined(self, terms: list[Evaluator]) -> Evaluator:
        return ProductEvaluator(terms)

    def _term_spaces(self, scales: DataScales) -> list[tuple[Kernel, list[Axis]]]:
        """A product has one variance to estimate. Those of the other factors are 1."""
        spaces, carrier = [], self._carrier()
        others = math.prod(
            t._typical_size(scales) for at, t in enumerate(self.terms) if at != carrier
        )
        for at, term in enumerate(self.terms):
            held = term.scale_parameters() if at != carrier else []
            start, axes = term.search_space(
                replace(
                    scales,
                    variance=scales.variance / others
                    if at == carrier
                    else term._typical_size(scales),
                )
            )
            if all(term.parameters()[name] is None for name in held):
                axes = [axis for axis in axes if axis.name not in held[:1]]
            spaces.append((start, axes))
        return spaces

    def scale_parameters(self) -> list[str]:
        return self._term_scales()[self._carrier()]

    def __repr__(self) -> str:
        return " * ".join(f"({t!r})" if isinstance(t, Sum) else repr(t) for t in self.terms)

    def __str__(self) -> str:
        return " * ".join(f"({t})" if isinstance(t, Sum) else str(t) for t in self.terms)
