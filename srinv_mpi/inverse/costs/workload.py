"""All that the choice of a method may depend on, as plain numbers."""

from dataclasses import dataclass

from srinv_mpi.matrices.contract import MatrixCosts

VECTOR_FLOPS = 1000.0  # a dozen sweeps through memory


@dataclass(frozen=True)
class Workload:
    """Variances are in the units of M. `rows` and `memory` are those of the fullest process."""

    n: int
    rows: int
    memory: int
    costs: MatrixCosts
    trace: float
    rounding: float  # how far that can move an eigenvalue
    least_noise: float
    most_noise: float
    has_noise: bool
    processes: int = 1
    is_fast: bool = False  # whether passes take the fast product
    states: int = 0  # of its Markov terms, if it is a time series
    finite_rank: int = 0  # of its other terms then

    def vector_flops(self, columns: int) -> float:
        """Of a step of the iteration, beside its products."""
        return VECTOR_FLOPS * self.n * columns
