"""From the chosen method to its solver."""

from srinv_mpi.inverse.choice.memory import require_room
from srinv_mpi.inverse.choice.method import APPROXIMATE, DENSE, ITERATIVE, choose_method
from srinv_mpi.inverse.lowrank.build import build_factor
from srinv_mpi.inverse.lowrank.low_rank import LowRank
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.inverse.solvers.approximate import ApproximateSolver, require_noise
from srinv_mpi.inverse.solvers.contract import Solver
from srinv_mpi.inverse.solvers.dense import DenseSolver
from srinv_mpi.inverse.solvers.iterative import IterativeSolver


def build_solver(
    problem: Problem,
    settings: Settings,
    factor: LowRank | None = None,
    logdet_tol: float | None = None,
    for_logdet: bool = False,
) -> Solver:
    """Collective. It uses `factor` if it needs one. `logdet_tol` guides the rank of a new one."""
    method = choose_method(problem.workload, settings)
    if method.solver == APPROXIMATE:
        require_noise(problem)
    elif method.solver == ITERATIVE and method.rank:
        require_room(problem.group, problem.workload, method.rank, columns=8)
    problem.require_positive_diagonal()
    if method.solver == DENSE:
        return DenseSolver.of(problem, settings)
    factor = factor or build_factor(problem, settings, logdet_tol)
    if method.solver == APPROXIMATE:
        return ApproximateSolver.of(factor)
    return IterativeSolver.of(factor, for_logdet)
