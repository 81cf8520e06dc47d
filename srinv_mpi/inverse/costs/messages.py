"""The messages and bytes of the steps that solvers are made of, as `parallel.channel` counts them.

Sizes follow from the methods. The numbers of small steps, and the sizes of halos, are those of
runs on even points in a random order, which is the worst for moving rows."""

from dataclasses import dataclass

from srinv_mpi.parallel import post, shared

_STEP_BYTES = 120  # the mean of a meeting's, a small sum's and a small broadcast's
# Small steps, in which the processes agree on something or sum a few numbers.
_OPENING, _REGION_LEVEL = 36, 3.5
_COUNTED_BYTES = 80_000  # for the medians of one level


@dataclass(frozen=True)
class Traffic:
    """What the busiest process sends."""

    messages: float = 0.0
    bytes_sent: float = 0.0

    def __add__(self, other: "Traffic") -> "Traffic":
        return Traffic(self.messages + other.messages, self.bytes_sent + other.bytes_sent)

    def __rmul__(self, times: float) -> "Traffic":
        return Traffic(times * self.messages, times * self.bytes_sent)


@dataclass(frozen=True)
class TrafficModel:
    """For n rows. `dim` is that of their points, or 0 for a matrix without any."""

    n: int
    dim: int
    processes: int
    nodes: int = 1
    sums_rows: bool = False  # whether each process has a part of every row of a product

    @property
    def rows(self) -> float:
        """Of each process."""
        return self.n / self.processes

    def steps(self, count: float, words: float = 0.0) -> Traffic:
        """Reductions or broadcasts, with this many further numbers in all."""
        return levels(self.processes) * Traffic(count, count * _STEP_BYTES + 8 * words)

    def scattered(self, rows: float, width: float) -> Traffic:
        """Rows that go to all processes alike."""
        size, rounds = self.processes, [self.processes]
        if size - 1 > post.MOST_SMALL_PARTNERS and rows / size < post.LARGE_BATCH:
            units = (post.RADIX**each for each in range(size.bit_length()))
            rounds = [min(post.RADIX, -(-size // unit)) for unit in units if unit < size]
        hops = sum(1 - 1 / ways for ways in rounds)
        return Traffic(sum(rounds) - len(rounds), 8 * rows * width * hops)

    def nearby(self, words: float) -> Traffic:
        """To the processes with the next regions, and by relay to those with coarse points."""
        return Traffic(
            min(self.processes - 1, 1.5 * levels(self.processes)), 8 * words * (self.processes > 1)
        )

    def edge(self) -> float:
        """The points along the faces of a region that it shares with others."""
        dim = max(self.dim, 1)
        return float(self.rows ** (1 - 1 / dim) * min(levels(self.processes), 2 * dim))

    def _whole(self, width: float) -> Traffic:
        """An array that every node gets."""
        is_shared = self.processes > self.nodes and 8 * self.n * width > shared.SHARE_ABOVE_BYTES
        if not is_shared:
            return self.steps(1, self.n * width)
        share = 8 * self.n * width / self.nodes
        return self.steps(3) + levels(self.nodes) * Traffic(self.processes / self.nodes, share)

    def opening(self) -> Traffic:
        """Checking the arguments and sharing the matrix out."""
        return self.steps(_OPENING)

    def direct_pass(self, width: int) -> Traffic:
        """One product with this many columns, round the ring of processes."""
        if not self.dim:
            ring = (self.processes - 1) * Traffic(1, 8 * self.rows * width)
            return self._whole(width) + self.steps(1) + float(self.sums_rows) * ring
        messages = 2 * (self.processes // 2)
        return Traffic(messages, 8 * messages * self.rows * width) + self.steps(1)

    def fast_pass(self, width: int) -> Traffic:
        """Rows go to the process with their leaf, and shared skeletons are summed, twice."""
        return (
            2 * self.nearby(0.9 * self.rows * width)
            + 4 * self.nearby(24 * self.edge() * width)
            + self.steps(1)
        )

    def regions(self) -> Traffic:
        """Dealing the points out so that each process has one region."""
        depth = levels(self.processes) + 3 * (self.processes.bit_count() > 1)
        found = self.steps(depth * _REGION_LEVEL, depth * _COUNTED_BYTES / 8)
        return found + self.scattered(self.rows, self.dim + 2.5)


def levels(processes: int) -> int:
    """Of a binary tree over them."""
    return (processes - 1).bit_length()
