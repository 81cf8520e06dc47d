"""What the built-in kernels share: their columns, their variance, and their expression."""

import copy
import numbers
from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any, ClassVar, Self

from srinv_mpi.base import InputError
from srinv_mpi.kernels.compiled import Addend, Multiplicand
from srinv_mpi.kernels.contract import CompiledKernel
from srinv_mpi.kernels.parameters import (
    Axis,
    DataScales,
    Free,
    Value,
    checked,
    given,
    variance_axis,
)
from srinv_mpi.kernels.spelling import spelt

Columns = tuple[str | int, ...]


def option(default: Any = None) -> Any:
    """A field that is no parameter."""
    return field(default=default, kw_only=True, repr=False, metadata={"is_option": True})


@dataclass(frozen=True, repr=False)
class Term(CompiledKernel):
    """`on` names its columns. `_columns` are the names of all, once it has met a table."""

    _: KW_ONLY
    on: Any = option()
    _columns: ClassVar[tuple[str, ...] | None] = None  # an instance has its own
    _family: ClassVar[str]
    _is_term = True

    def __post_init__(self) -> None:
        if self.on is not None:
            is_one = isinstance(self.on, str | numbers.Integral) or not hasattr(self.on, "__iter__")
            on = [self.on] if is_one else list(self.on)
            if not on or not all(isinstance(c, str) or _is_position(c) for c in on):
                raise InputError(f"on must give columns by name or position, not {self.on!r}")
            if len(set(on)) < len(on):
                raise InputError(f"on names a column twice: {on}")
            self._set("on", tuple(str(c) if isinstance(c, str) else int(c) for c in on))
        self._set("variance", checked(self._variance, "variance"))

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    @property
    def _variance(self) -> Value:
        variance: Value = getattr(self, "variance")  # noqa: B009 (a field of each subclass)
        return variance

    def _places(self, dim: int) -> list[int]:
        """Of its columns, among `dim`."""
        names, places = list(self._columns or ()), []
        for column in range(dim) if self.on is None else self.on:
            if isinstance(column, str):
                alike = [name for name in names if name.casefold() == column.casefold()]
                if column not in names and len(alike) != 1:
                    known = f"they are {', '.join(names)}" if names else "they have no names"
                    raise InputError(f"the kernel names the column {column!r}, but {known}")
                column = names.index(column if column in names else alike[0])
            if column >= dim or (names and len(names) != dim):
                wanted = f"the columns {', '.join(names)}" if names else f"column {column}"
                raise InputError(f"the kernel takes {wanted}, but the points have {dim} column(s)")
            places.append(column)
        return places

    def _named(self, names: tuple[str, ...] | None) -> Self:
        uses_names = any(isinstance(column, str) for column in self.on or ())
        named = copy.copy(self)
        if uses_names and names:
            named._set("_columns", names)
        return named

    @abstractmethod
    def _factor(self, places: list[int]) -> Multiplicand: ...

    def _addends(self, dim: int) -> list[Addend] | None:
        return [Addend(given(self._variance) or 1.0, (self._factor(self._places(dim)),))]

    def _variance_space(self, scales: DataScales) -> list[Axis]:
        axis = variance_axis("variance", scales)
        return axis.for_value(self._variance)

    def _own_space(self, scales: DataScales) -> tuple[dict[str, Value], list[Axis]]:
        """The axes but the variance's, and the values that their elements need beforehand."""
        return {}, []

    def search_space(self, scales: DataScales) -> tuple[Self, list[Axis]]:
        shapes, axes = self._own_space(scales)
        axes += self._variance_space(scales)
        start = self.with_values(shapes).with_values({axis.name: axis.value(0.0) for axis in axes})
        start, of_subclass = CompiledKernel.search_space(start, scales)
        return start, axes + of_subclass

    def scale_parameters(self) -> list[str]:
        return [] if self._is_overridden else ["variance"]

    def _options(self) -> dict[str, Any]:
        names = (each.name for each in fields(self) if each.metadata.get("is_option"))
        return {name: value for name in names if (value := getattr(self, name))}

    def to_record(self) -> dict[str, Any]:
        return {
            k: v
            for k, v in super().to_record().items()
            if v is not False or k not in ("ard", "lonlat")
        }

    def describe(self) -> dict[str, Any]:
        values = self.parameters()
        own = {name: given(values.get(name)) for name in ("lengthscale", "nu", "variance")}
        if self._is_overridden:
            return own | {"kernel": repr(self), "expression": None}
        return {"kernel": self._family, **own, "expression": str(self)}

    def _written(self) -> dict[str, Any]:
        return {name: value for name, value in self.parameters().items() if value is not None}

    def __str__(self) -> str:
        if self._is_overridden:
            return repr(self)
        options = self._options()
        if len(options.get("on", ())) == 1:
            options["on"] = options["on"][0]
        arguments = (
            f"{name}={spelt(value)}" for name, value in (options | self._written()).items()
        )
        return f"{self._family}({', '.join(arguments)})"

    def __repr__(self) -> str:
        arguments = (
            f"{name}={value!r}" for name, value in (self.parameters() | self._options()).items()
        )
        return f"{type(self).__qualname__}({', '.join(arguments)})"


def _is_position(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= 0


def is_estimated(value: Value) -> bool:
    return value is None or isinstance(value, Free)
