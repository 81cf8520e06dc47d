"""What the methods need from a matrix, whatever its kind."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from srinv_mpi.base.arrays import Array
from srinv_mpi.parallel.group import Group
from srinv_mpi.parallel.layout import Layout


class RowMatrix(ABC):
    """M = K / scale + diag(shift), with this process owning the rows `layout.mine`.

    Dividing by `scale` brings the diagonal near 1, so that no later step depends on units.
    `shift` covers the rounding of stored entries, which could otherwise make M indefinite; it is
    taken out of the noise again. Slices and indices are global. Slices of rows must be ours."""

    group: Group
    layout: Layout
    scale: float
    shift: Array  # of our rows
    mean_shift = 0.0
    assumes_psd = True
    thread_safe = False
    # Whether the user passed this process's rows, and so expects this process's rows back.
    given_in_blocks = False
    diagonal: Array  # of our rows
    labels: list[str] | None = None  # of the rows, if the user's matrix has them; on the root
    held_bytes = 0  # what each process keeps for the matrix itself

    @property
    def n(self) -> int:
        return self.layout.n

    @abstractmethod
    def entries(self, rows: slice, columns: slice) -> Array:
        """Local: M[rows, columns]. Never write to it."""

    def unscaled_entries(self) -> tuple[Callable[[slice, slice], Array], float]:
        """Local: a function like `entries` that may be cheaper, and what to divide it by."""
        return self.entries, 1.0

    @abstractmethod
    def columns(self, indices: Array, rows: slice) -> Array:
        """Local: M[indices, rows], as a new C-ordered array."""

    @abstractmethod
    def principal(self, indices: Array) -> Array | None:
        """Collective: M[indices][:, indices] on the root, for ascending indices."""

    @abstractmethod
    def product(self, vectors: Array) -> Array:
        """Collective: our rows of M V, from our rows of V. It is one pass over K."""

    @abstractmethod
    def fingerprint(self) -> dict[str, object]:
        """Collective: what identifies K up to its variance, on any number of processes."""

    @abstractmethod
    def pass_flops(self, columns: int) -> float:
        """The cost of `product`, as the GEMM flops that would take as long on all processes."""
