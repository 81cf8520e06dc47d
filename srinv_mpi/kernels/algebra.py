"""Sums and products of kernels. Parameters are named by leaf and place, as in `se2.variance`."""

import math
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from srinv_mpi.base import InputError
from srinv_mpi.kernels.compiled import MOST_FACTORS, Addend, multiplied_out
from srinv_mpi.kernels.contract import CompiledKernel, Kernel, kernel_from_record
from srinv_mpi.kernels.evaluators import Evaluator, ProductEvaluator, SumEvaluator
from srinv_mpi.kernels.parameters import Axis, DataScales, Value


@dataclass(frozen=True, repr=False)
class Combination(CompiledKernel):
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
