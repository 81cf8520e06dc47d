"""The options that choose a method."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from srinv_mpi.base import InputError, one_of, positive, whole_number
from srinv_mpi.base.choices import (
    AUTO,
    DENSE,
    FACTORISATIONS,
    FAST,
    METHODS,
    MIXED,
    NORMS,
    PILOT,
    PRECISIONS,
    PRODUCTS,
    SKETCHES,
    TREES,
)

DEFAULT_TOL = 1e-8
DEFAULT_PROBES = 15  # with one right-hand side, they fill whole vector registers
DEFAULT_NEIGHBOURS = 30
MOST_NEIGHBOURS = 500
# The keys of a report on a method that takes no pass over K.
NO_PRODUCT: dict[str, Any] = {"product": None, "product_error": None}


@dataclass(frozen=True)
class Settings:
    sketch: str = AUTO
    rank: int | str | None = None
    rank_tol: float | None = None
    norm: str = "trace"
    tree: str = "butterfly"
    approx: bool = False
    neighbours: int | None = None
    seed: int = 0
    product: str = AUTO
    method: str = AUTO
    precision: str = AUTO

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Settings":
        """From those of `options` that are settings."""
        return cls(**{f.name: options[f.name] for f in fields(cls) if f.name in options})

    def __post_init__(self) -> None:
        object.__setattr__(self, "approx", bool(self.approx))
        one_of(self.sketch, SKETCHES, "sketch")
        one_of(self.tree, TREES, "tree")
        one_of(self.norm, NORMS, "norm")
        one_of(self.product, PRODUCTS, "product")
        one_of(self.method, METHODS, "method")
        if one_of(self.precision, PRECISIONS, "precision") == MIXED:
            if self.method != DENSE and not self.leaves_method_open:
                raise InputError(
                    "mixed precision is the dense method's, so it goes with no other method, and "
                    "with no sketch, rank, neighbours, approx or fast product"
                )
            object.__setattr__(self, "method", DENSE)
        if self.approx and self.method != AUTO:
            raise InputError(f"approx does not go with the {self.method} method, which is exact")
        if self.approx and self.product == FAST:
            raise InputError("an approximate answer makes no pass over K, so it takes no product")
        object.__setattr__(self, "seed", whole_number(self.seed, "seed", least=0))
        if self.rank not in (None, PILOT):
            object.__setattr__(self, "rank", whole_number(self.rank, "rank (or 'pilot')"))
        if self.rank_tol is not None:
            if self.rank is not None:
                raise InputError("give a rank or a rank tolerance, not both")
            if positive(self.rank_tol, "the rank tolerance") >= 1:
                raise InputError(f"the rank tolerance is relative: {self.rank_tol} is not below 1")
        elif self.norm != "trace":
            raise InputError("a norm applies only to a rank tolerance")
        if self.neighbours is not None:
            if whole_number(self.neighbours, "neighbours", least=0) > MOST_NEIGHBOURS:
                raise InputError(f"neighbours must be at most {MOST_NEIGHBOURS}")
            if self.neighbours and self.approx:
                raise InputError("neighbours only speed up the exact answer, so not with approx")
        if self.method in FACTORISATIONS and not self._implies_no_iteration:
            raise InputError(
                f"the {self.method} method takes no sketch, rank, neighbours or fast product: "
                "those are the iterative method's"
            )

    def refuse_idle_tol(self, tol: float | None) -> None:
        """A residual cannot be asked of an approximate answer."""
        if self.approx and tol not in (None, DEFAULT_TOL):
            raise InputError("tol does not apply with approx, which does not iterate")

    @property
    def fixes_rank(self) -> bool:
        return self.rank is not None or self.rank_tol is not None

    @property
    def is_automatic(self) -> bool:
        """Whether the program is free to choose the factor."""
        return self.sketch == AUTO and not self.fixes_rank and not self.approx

    @property
    def _implies_no_iteration(self) -> bool:
        return self.is_automatic and not self.neighbours and self.product != FAST

    @property
    def leaves_method_open(self) -> bool:
        """Whether the program is free to take the fastest way to the true answer."""
        return self.method == AUTO and self._implies_no_iteration
