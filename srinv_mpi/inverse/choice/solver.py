"""The choice between a factorisation and the iteration, by their work for what is asked."""

import math
from dataclasses import dataclass, replace

from srinv_mpi.base import format_bytes
from srinv_mpi.base.choices import AUTO, DENSE, ITERATIVE, STATESPACE
from srinv_mpi.inverse.choice import memory
from srinv_mpi.inverse.choice.method import APPROXIMATE, Method, choose_method
from srinv_mpi.inverse.costs.direct import DenseCosts, DirectCosts, MixedCosts, SparseCosts
from srinv_mpi.inverse.costs.factor import factor_flops
from srinv_mpi.inverse.costs.iteration import WorkModel, neighbour_flops
from srinv_mpi.inverse.costs.workload import Workload
from srinv_mpi.inverse.settings import DEFAULT_TOL, Settings
from srinv_mpi.linalg.sparse_cholesky import Fill

# Where no tolerance is given, the iteration is priced at a logdet with an error of this many nats:
# the first where a dense factorisation would be quick, and otherwise the second.
_SMALL_ERROR, LARGE_ERROR = 3.0, 15.0
_MOST_FOR_ACCURACY, _QUICK_FLOPS = 100.0, 1e12  # times the work of the first probes, or at least
_MOST_FINITE_RANK = 512  # beside Markov terms: beyond it, the iteration is quicker
QUADRATIC_TOL = 1e-3  # about the residual that a likelihood needs
QUADRATURE_SHARE = 1 / 3  # of the passes of a solve


@dataclass(frozen=True)
class SolveRequest:
    """What a call asks of the matrix."""

    columns: int = 0  # solved for, to `tol`
    tol: float = DEFAULT_TOL
    needs_logdet: bool = False
    logdet_tol: float | None = None
    is_correctable: bool = False  # whether its answer may come from a factor in float32


@dataclass(frozen=True)
class Choice:
    solver: str
    reason: str
    flops: float = math.inf


def takes_state_space(load: Workload, settings: Settings) -> bool:
    """Left to itself, it does so unless terms of low rank would take too many columns."""
    if not (load.states and settings.leaves_method_open):
        return settings.method == STATESPACE
    is_narrow = load.finite_rank <= min(_MOST_FINITE_RANK, load.n // 4)
    return not load.finite_rank or (is_narrow and memory.state_space_fits(load))


def settled_choice(load: Workload, settings: Settings) -> Choice | None:
    """The choice, if it needs no weighing."""
    solver = choose_method(load, settings).solver
    if settings.method != AUTO or solver == APPROXIMATE:
        return Choice(solver, "it was asked for")
    if takes_state_space(load, settings):
        return Choice(STATESPACE, "the kernel is that of a Markov process in one coordinate")
    if solver == DENSE:
        return Choice(solver, "the matrix is small")
    if not settings.leaves_method_open:
        return Choice(solver, "the options that were given are the iteration's")
    return None


def is_mixed_cheaper(load: Workload, request: SolveRequest) -> bool:
    """Than float64, or else the only one of the two that fits."""
    mixed, double = MixedCosts(load), DenseCosts(load)
    is_quicker = mixed.total_flops(request.columns) < double.total_flops(request.columns)
    return memory.dense_fits(mixed) and (is_quicker or not memory.dense_fits(double))


def direct_choice(
    load: Workload, request: SolveRequest, fill: Fill | None, is_mixed: bool = False
) -> Choice | None:
    """The cheaper factorisation, if one fits with room to spare."""
    dense = MixedCosts(load) if is_mixed else DenseCosts(load)
    fitting: list[DirectCosts] = [dense] if memory.dense_fits(dense) else []
    fitting += [SparseCosts(load, fill)] if fill and memory.sparse_fits(load, fill) else []
    choices = (Choice(each.name, "", each.total_flops(request.columns)) for each in fitting)
    return min(choices, key=lambda choice: choice.flops, default=None)


def iteration_passes(model: WorkModel, method: Method, request: SolveRequest) -> tuple[int, int]:
    """The passes that the iteration should take, and the columns in each."""
    rank, neighbours, most = method.rank, method.neighbours, memory.MOST_COLUMNS
    probes = model.probes(rank, neighbours, request.logdet_tol) if request.needs_logdet else 0
    solving = math.ceil(request.columns / most) * model.passes(rank, neighbours, request.tol)
    probing = max(1, math.ceil(probes / most)) * QUADRATURE_SHARE * method.passes
    width = min(request.columns + probes, most) or int(request.needs_logdet)
    return math.ceil(max(solving, probing * request.needs_logdet)), width


def useful_error(n: int) -> float:
    return _SMALL_ERROR if n**3 / 3 <= _QUICK_FLOPS else LARGE_ERROR


def worth_paying(for_useful_error: float, for_first_probes: float) -> float:
    """For a logdet whose tolerance was not given."""
    return min(for_useful_error, max(_MOST_FOR_ACCURACY * for_first_probes, _QUICK_FLOPS))


def iteration_flops(
    model: WorkModel, method: Method, request: SolveRequest, is_set_up: bool
) -> float:
    load, set_up = model.load, 0.0
    if not is_set_up:
        set_up = factor_flops(load, model.sketch, method.rank)
        set_up += load.n * neighbour_flops(load, method.neighbours, method.held_rank)

    def flops(logdet_tol: float | None) -> float:
        passes, width = iteration_passes(model, method, replace(request, logdet_tol=logdet_tol))
        step = model.step_flops(method.rank, method.neighbours, width) + load.vector_flops(width)
        return set_up + passes * step

    if request.logdet_tol:
        return flops(request.logdet_tol)
    return worth_paying(flops(useful_error(load.n)), flops(None))


def weighed(direct: Choice, iterating: float, request: SolveRequest, n: int) -> Choice:
    """The cheaper of a factorisation and an iteration of this many flops."""
    ratio = max(iterating, 1.0) / direct.flops
    if ratio < 1:
        reason = f"a {direct.solver} factorisation would take {_times(1 / ratio)} the work"
        return Choice(ITERATIVE, reason, iterating)
    if request.needs_logdet and not request.logdet_tol:
        reason = f"the iteration would take longer to bring logdet within {useful_error(n):g} nats"
        return replace(direct, reason=reason)
    return replace(direct, reason=f"the iteration would take {_times(ratio)} the work")


def _times(ratio: float) -> str:
    return f"about {ratio:.2g} times" if ratio < 99 else "over 100 times"


def for_lack_of_room(load: Workload, fill: Fill | None) -> Choice:
    size = format_bytes(DenseCosts(load).memory())
    reason = f"a dense factorisation, of {size} for a process, would leave too little memory"
    if fill and fill.obstacle:
        reason += f"; {fill.obstacle}"
    elif fill:
        over = "" if fill.is_complete else "over "
        reason += f", and a sparse one would have {over}{fill.nonzeros:.2g} nonzeros"
    return Choice(ITERATIVE, reason)
