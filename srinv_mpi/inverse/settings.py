"""The options that choose a method."""

from dataclasses import dataclass

from srinv_mpi.base.arrays import one_of, positive, whole_number
from srinv_mpi.base.errors import InputError
from srinv_mpi.parallel.trees import TREES
from srinv_mpi.sketch.families import SKETCHES

NORMS = ("trace", "frobenius", "spectral")
MOST_NEIGHBOURS = 500


@dataclass(frozen=True)
class Settings:
    sketch: str = "auto"
    rank: int | str | None = None
    rank_tol: float | None = None
    norm: str = "trace"
    tree: str = "butterfly"
    approx: bool = False
    neighbours: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        one_of(self.sketch, SKETCHES, "sketch")
        one_of(self.tree, TREES, "tree")
        one_of(self.norm, NORMS, "norm")
        object.__setattr__(self, "seed", whole_number(self.seed, "seed", least=0))
        if self.rank not in (None, "pilot"):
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

    @property
    def fixes_rank(self) -> bool:
        return self.rank is not None or self.rank_tol is not None

    @property
    def is_automatic(self) -> bool:
        """Whether the program is free to take the fastest way to the true answer."""
        return self.sketch == "auto" and not self.fixes_rank and not self.approx

    @property
    def chosen_sketch(self) -> str:
        if self.sketch != "auto":
            return self.sketch
        return "pivoted" if self.is_automatic else "dct"
