"""K with the work on it that outlasts one noise, or one set of its parameters' values."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

from srinv_mpi.base.choices import AUTO
from srinv_mpi.inverse.structure import Structure
from srinv_mpi.matrices.contract import RowMatrix
from srinv_mpi.matrices.products.checked import CheckedProduct
from srinv_mpi.matrices.regions import Regions
from srinv_mpi.parallel.halo import Arrangement


@dataclass
class EntryWork:
    """What has been computed from the entries of M. It serves any noise and any multiple of K."""

    # The fast products, by their tolerance and by the order of their rows (None for the given one).
    products: dict[tuple[float, Arrangement | None], CheckedProduct] = field(default_factory=dict)
    factor: Any = None  # the latest, as `LowRank.detached` gives it


@dataclass(frozen=True)
class PreparedMatrix:
    """A matrix, the work on its entries, and the structure that it shares with nearby matrices.

    product: the way to multiply that was asked for.
    is_derived: whether it was made from another, and so may take over that one's factor.
    point_work: what has been found from the points alone, such as their order in time.
    """

    matrix: RowMatrix
    product: str = AUTO
    structure: Structure = field(default_factory=Structure)
    work: EntryWork = field(default_factory=EntryWork)
    is_derived: bool = False
    point_work: dict[Hashable, Any] = field(default_factory=dict)

    def with_values(self, matrix: RowMatrix, structure: Structure) -> "PreparedMatrix":
        """For the same rows with other values. If K has at most been scaled, all work is kept."""
        work = self.work if matrix.is_multiple_of(self.matrix) else EntryWork()
        return PreparedMatrix(matrix, self.product, structure, work, True, self.point_work)

    def by_region(self) -> tuple[Arrangement, Regions]:
        """Collective: the points dealt out by regions, as in `Geometry.by_region`."""
        geometry = self.matrix.geometry
        assert geometry is not None
        return self.structure.keep("regions", lambda: geometry.by_region)
