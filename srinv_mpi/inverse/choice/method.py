"""The choice of a sketch, a rank and neighbours. It is pure, so runs, `fit` and `plan` agree."""

import math
from dataclasses import dataclass, replace

from srinv_mpi.base import InputError
from srinv_mpi.base.choices import (
    AUTO,
    DCT,
    DENSE,
    FACTORISATIONS,
    ITERATIVE,
    PIVOTED,
    SPARSE,
    UNIFORM,
)
from srinv_mpi.inverse.choice import memory
from srinv_mpi.inverse.costs.decay import Decay, ladder
from srinv_mpi.inverse.costs.factor import LEAST_RANK, factor_flops
from srinv_mpi.inverse.costs.iteration import WorkModel
from srinv_mpi.inverse.costs.workload import Workload
from srinv_mpi.inverse.settings import DEFAULT_NEIGHBOURS, Settings
from srinv_mpi.matrices.charts import MOST_DIMENSIONS
from srinv_mpi.matrices.conditioning import is_grouped

APPROXIMATE = "approximate"
DENSE_LIMIT = 5000  # rows, up to which a dense factorisation is taken without weighing
KNOTS = 256  # of a model's predictive variances
# Those that are weighed. Their work grows with the cube, so finer steps would hardly matter.
_NEIGHBOUR_COUNTS = (DEFAULT_NEIGHBOURS, 60, 120)
_PASSES_WORTH_A_GAMBLE = 80  # of a projection alone, beyond which neighbours alone are tried
_QUICK_FLOPS = 1e10
_NEARLY_AS_QUICK = 1.15  # then fewer neighbours are taken, for their memory
# An approximate answer may cost this many flops, or this rank, without being asked to.
_APPROX_FLOPS, _APPROX_RANK = 1e11, 2048
_APPROX_NATS = 0.1


@dataclass(frozen=True)
class Method:
    """The rank and what follows are known only once the decay of the spectrum is."""

    solver: str
    sketch: str  # beside a dense solver, that of a factor which is asked for itself
    rank: int = 0
    neighbours: int = 0
    passes: float = 0.0  # expected, of a solve
    held_rank: int = 0  # the columns of the factor that lie under the neighbours

    @property
    def name(self) -> str:
        """As reports give it."""
        return "lowrank" + "+neighbours" * bool(self.neighbours)


def is_small(load: Workload) -> bool:
    return load.n <= DENSE_LIMIT and memory.whole_bytes(load.n) <= load.memory


def choose_method(
    load: Workload,
    settings: Settings,
    decay: Decay | None = None,
    *,
    rank: int | None = None,
    logdet_tol: float | None = None,
    least_rank: int = LEAST_RANK,
    for_logdet: bool = False,
) -> Method:
    """The cheapest way to what `settings` ask for. A run asks again as it learns the `decay`.
    Where they leave the method open, `choice.solver` weighs this iteration against factorising.

    `rank` is given where the factor exists, or the pilot has spoken. A tolerance on logdet is met
    by a rank of at least `least_rank` where that is cheaper than probes."""
    if settings.method in FACTORISATIONS:
        solver, sketch = settings.method, DCT
    elif settings.leaves_method_open and is_small(load):
        solver, sketch = DENSE, DCT
    else:
        solver = APPROXIMATE if settings.approx else ITERATIVE
        sketch = PIVOTED if settings.is_automatic and load.costs.has_diagonal else DCT
    sketch = sketch if settings.sketch == AUTO else settings.sketch
    if settings.neighbours and load.costs.dim is None:
        raise InputError("neighbours need coordinates, so they need a kernel matrix")
    if rank is None and isinstance(settings.rank, int):
        rank = min(settings.rank, load.n)
    if decay is None:
        return Method(solver, sketch, rank or 0)
    model = WorkModel(load, sketch, decay)
    if rank is None:
        rank = _rank(model, settings, logdet_tol, least_rank)
    if solver != ITERATIVE:
        return Method(solver, sketch, rank)
    neighbours = _neighbours(model, settings, rank, for_logdet)
    passes, held = model.passes(rank, neighbours), model.held_rank(rank, neighbours)
    return Method(solver, sketch, rank, neighbours, passes, held)


def _neighbours(model: WorkModel, settings: Settings, rank: int, for_logdet: bool = False) -> int:
    if settings.neighbours is not None or model.load.costs.dim is None:
        return settings.neighbours or 0
    if model.sketch != PIVOTED and model.passes(rank) < _PASSES_WORTH_A_GAMBLE:
        return 0  # alone, neighbours do badly on smooth kernels with noise
    counts = [each for each in _NEIGHBOUR_COUNTS if memory.neighbours_fit(model.load, rank, each)]
    in_groups = is_grouped(model.load.n)
    if for_logdet and in_groups:
        counts = counts[1:] or counts  # in groups, neighbours lower the error sooner than probes do
    least = min((model.flops(rank, count) for count in counts), default=0)
    # In many dimensions each doubling of the neighbours takes a third off the error of logdet.
    is_flat = model.load.costs.dim <= MOST_DIMENSIONS
    counts = counts if is_flat or not (for_logdet and in_groups) else counts[::-1]
    enough = least * (_NEARLY_AS_QUICK if in_groups else 1)
    count = next((count for count in counts if model.flops(rank, count) <= enough), 0)
    flops = model.flops(rank, count)
    # On a small problem either is quick, and fewer passes also mean a smaller error.
    is_quick = flops < _QUICK_FLOPS and model.passes(rank, count) < model.passes(rank) / 2
    return count if flops < model.flops(rank, 0) or is_quick else 0


def _rank(model: WorkModel, settings: Settings, logdet_tol: float | None, least: int) -> int:
    load, most = model.load, memory.largest_rank(model.load)

    def total_flops(rank: int) -> float:
        return model.flops(rank, _neighbours(model, settings, rank))

    def bounding(width: float, most: int) -> int | None:
        """The lowest rank at which the bounds on logdet should be this close."""
        return next((r for r in ladder(least, most) if model.bounds_width(r) <= width), None)

    if settings.rank_tol is not None:  # with room to spare, since it is cut back afterwards
        return min(most, model.decay.rank_for(settings.rank_tol, settings.norm, most) * 3 // 2 + 16)
    if settings.approx:
        affordable = min(most, max(_APPROX_RANK, int(math.sqrt(_APPROX_FLOPS / 4 / load.n))))
        if logdet_tol is not None and (enough := bounding(0.9 * logdet_tol, most)):
            return enough
        return bounding(_APPROX_NATS, affordable) or affordable
    best = min(ladder(LEAST_RANK + model.decay.whole_rank, most), key=total_flops)
    if logdet_tol is not None and model.sketch == PIVOTED:
        enough = bounding(1.8 * logdet_tol, most)  # the answer is the middle of the bounds
        one_pass = load.costs.pass_flops(1)
        if enough and factor_flops(load, PIVOTED, enough) + one_pass < total_flops(best):
            return enough
    return best


def rank_in_place_of_probes(model: WorkModel, rank: int, probe_flops: float) -> int | None:
    """A higher rank, if it costs less than the probes that it saves."""
    load, decay = model.load, model.decay
    most = min(memory.largest_rank(load), 2 * rank + LEAST_RANK)
    if most <= rank or math.isinf(probe_flops):
        return most if most > rank else None

    def total_flops(higher: int) -> float:
        ratio = decay.error(higher, "frobenius") / max(decay.error(rank, "frobenius"), 1e-300)
        # Large eigenvalues of the remainder count only by their logarithm.
        saving = ratio ** (2 if decay.error(rank, "spectral") < load.least_noise else 1)
        return factor_flops(load, model.sketch, higher) + probe_flops * saving

    best = min(ladder(rank + 1, most), key=total_flops)
    return best if total_flops(best) < 0.8 * probe_flops else None


def settings_for_fit(settings: Settings) -> Settings:
    """An approximate fit is to be linear in n, which only pivoting is."""
    if settings.method == SPARSE:
        raise InputError("the sparse method needs a stored matrix, and a fit has a kernel's")
    if not settings.approx:
        return settings
    if settings.neighbours is not None:
        raise InputError("an approximate fit chooses its own neighbours")
    sketch = PIVOTED if settings.sketch == AUTO else settings.sketch
    return replace(settings, sketch=sketch, rank=settings.rank if settings.fixes_rank else KNOTS)


def settings_for_sampler(settings: Settings, fitc: bool) -> Settings:
    if settings.sketch == PIVOTED or (fitc and settings.sketch not in (AUTO, UNIFORM)):
        raise InputError("mcmc takes a projection, not pivots; and fitc takes uniform knots")
    if settings.method != AUTO:
        raise InputError("mcmc samples the low-rank model, so it takes no method")
    sketch = UNIFORM if fitc else DCT if settings.sketch == AUTO else settings.sketch
    return replace(settings, sketch=sketch, approx=True)
