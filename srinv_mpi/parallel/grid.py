"""The processes as a two-dimensional grid."""

import math
from dataclasses import dataclass

from srinv_mpi.parallel.channel import Channel


def grid_shape(processes: int) -> tuple[int, int]:
    """As square as the count allows, with no more rows than columns."""
    rows = max(each for each in range(1, math.isqrt(processes) + 1) if processes % each == 0)
    return rows, processes // rows


@dataclass(frozen=True)
class ProcessGrid:
    """Processes fill it row by row. `across` joins those of our row, `down` those of our column."""

    across: Channel
    down: Channel

    @property
    def shape(self) -> tuple[int, int]:
        return self.down.size, self.across.size

    def is_in_row(self, row: int) -> bool:
        """Rows and columns are counted round and round."""
        return row % self.down.size == self.down.index

    def is_in_column(self, column: int) -> bool:
        return column % self.across.size == self.across.index

    def process_at(self, row: int, column: int) -> int:
        return row % self.down.size * self.across.size + column % self.across.size
