"""A kernel between the cells of several responses."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.kernels.compiled import MOST_FACTORS, Addend, Multiplicand
from srinv_mpi.kernels.contract import CompiledKernel, Kernel, kernel_from_record
from srinv_mpi.kernels.evaluators import Evaluator, FunctionEvaluator
from srinv_mpi.kernels.features import LOOKUP, Feature
from srinv_mpi.kernels.parameters import Value
from srinv_mpi.kernels.profiles import DOT, Shape


@dataclass(frozen=True)
class Coregional(CompiledKernel, tag="coregional"):
    """k = `term`(x, x') B[r, r'], where the last column r of a point numbers its response.

    B is L Lᵀ for the `loadings` L, which have a row for each response."""

    term: Kernel
    loadings: tuple[tuple[float, ...], ...]

    @classmethod
    def of(cls, term: Kernel, loadings: Any) -> Self:
        return cls(term, tuple(map(tuple, np.asarray(loadings).tolist())))

    @property
    def coupling(self) -> Array:
        return np.asarray(np.inner(self.loadings, self.loadings))

    def parameters(self) -> dict[str, Value]:
        own = {k: v for k, v in self.term.parameters().items() if not k.endswith("variance")}
        return own | {"variance": tuple(np.diagonal(self.coupling).tolist())}

    def _addends(self, dim: int) -> list[Addend] | None:
        term, size = self.term, float(np.diagonal(self.coupling).max())
        is_compiled = isinstance(term, CompiledKernel) and not term._is_overridden
        if not (own := term._addends(dim - 1) if is_compiled else None):  # type: ignore[attr-defined]
            return None
        columns = (np.transpose(self.loadings) / size**0.5).tolist()
        features = tuple(Feature(LOOKUP, (dim - 1,), table=tuple(each)) for each in columns)
        coupling = Multiplicand(Shape(DOT), features, (1.0,) * len(features))
        return [Addend(size * variance, (*factors, coupling)) for variance, factors in own]

    def _compile(self, dim: int) -> Evaluator:
        addends, coupling = self._addends(dim), self.coupling
        if addends and sum(len(addend.factors) for addend in addends) <= MOST_FACTORS:
            return super()._compile(dim)
        own, size = self.term.evaluator(dim - 1), float(np.diagonal(coupling).max())

        def over_scale(a: Array, b: Array) -> Array:
            shares = coupling[np.ix_(a[:, -1].astype(int), b[:, -1].astype(int))] / size
            return np.asarray(shares * own.block(own.prepare(a[:, :-1]), own.prepare(b[:, :-1])))

        compiled = FunctionEvaluator(over_scale)
        compiled.scale = size * own.scale
        return compiled

    def to_record(self) -> dict[str, Any]:
        return {"type": self._tag, "term": self.term.to_record(), "loadings": self.loadings}

    @classmethod
    def _from_fields(cls, stored: dict[str, Any]) -> Self:
        return cls.of(kernel_from_record(stored["term"]), stored["loadings"])
