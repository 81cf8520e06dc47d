"""The cheapest way to each left-out set that meets the tolerance on sd. All is collective."""

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.gp.predict.contract import PredictionOptions
from srinv_mpi.gp.predict.variances import CHECK_POINTS, DEFAULT_SD_TOL, SdMethod, affordable_flops
from srinv_mpi.gp.validation.nearby import NearbyBlocks
from srinv_mpi.gp.validation.precision import LeftOut, Precision
from srinv_mpi.gp.validation.refits import by_refits
from srinv_mpi.gp.validation.sets import Sets
from srinv_mpi.inverse.choice.method import DENSE_LIMIT

EXACT_UP_TO = DENSE_LIMIT
_FEW_SETS, _LARGEST_NEARBY = 12, 1500
_NEIGHBOURS = (30, 90, 270, 810)
_GROWTH = 20.0  # of the work, from one of those to the next
_AIM, _SHARE_WITHIN = 0.3, 0.95  # of the tolerance, since the means err with the sds; of the rows
_SOLVES_FOR_A_REFIT = 40  # that take as long, in a batch


def _by_neighbours(
    precision: Precision, sets: Sets, chosen: Array, labels: list[int], request: PredictionOptions
) -> tuple[LeftOut | None, Array, SdMethod]:
    """With the sets that it defers. It gives no result if exact solves must and can serve."""
    posterior, tol = precision.posterior, request.sd_tol or DEFAULT_SD_TOL
    with posterior.group.together():
        blocks = NearbyBlocks(precision, sets, labels)
    affordable = affordable_flops(posterior.group)
    for count in _NEIGHBOURS:
        found = blocks.run(chosen, count, CHECK_POINTS)
        gaps = blocks.gaps(found, request.is_latent)
        gap = float(np.quantile(gaps, _SHARE_WITHIN, method="higher")) if len(gaps) else 0.0
        exact = 2 * posterior.variance_flops(int(sets.sizes[chosen].sum()))
        if gap <= _AIM * tol or _GROWTH * found.flops > min(exact, affordable):
            break
    if not gap <= tol and exact <= affordable:
        return None, chosen, SdMethod("solves")
    shortfall = (
        f"sd is up to {gaps.max(initial=0):.1%} from its exact value at {len(gaps)} rows, and "
        f"exact ones would take about {exact:.0e} flops: loosen --sd-tol (sd_tol in Python), or "
        "take a few folds"
    )
    worst, median = (float(f(gaps)) if len(gaps) else 0.0 for f in (np.max, np.median))
    method = SdMethod(
        "neighbours", None, tol, worst, median, shortfall=None if gap <= tol else shortfall
    )
    found.out.facts["sd_neighbours"] = count
    return found.out, np.array(found.deferred, int), method


def left_out(
    precision: Precision, sets: Sets, labels: list[int], request: PredictionOptions
) -> tuple[LeftOut, str | None]:
    """On every process, and why the tolerance was missed, if it was. `labels` are the columns of
    the points that hold those of groups."""
    posterior, sizes = precision.posterior, sets.sizes
    group, n, is_series = posterior.group, posterior.layout.n, bool(posterior.system.series)
    is_exact = n <= EXACT_UP_TO or (is_series and len(sizes) == n)
    is_small = (sizes <= _LARGEST_NEARBY) & (len(sizes) > _FEW_SETS) & (not is_exact)
    out, left, methods = LeftOut(*np.zeros((2, n))), np.flatnonzero(~is_small), []
    if is_small.any():
        near, deferred, method = _by_neighbours(
            precision, sets, np.flatnonzero(is_small), labels, request
        )
        out, left, is_exact = near or out, np.append(left, deferred), near is None
        methods += [method] * bool(near)
    is_solved = is_exact | (sizes[left] <= _SOLVES_FOR_A_REFIT)
    if is_solved.any():
        if is_exact and not is_series and n <= EXACT_UP_TO and not posterior.system.is_small:
            posterior.hold_dense_factor()
        name = posterior.prepare_variances(int(sizes[left[is_solved]].sum()))
        precision.by_solves(out, sets, left[is_solved])
        methods.append(SdMethod(name, gap=0.0, median=0.0))
    if not is_solved.all():
        methods.append(by_refits(precision, out, sets, left[~is_solved], request))
    worst = max(methods, key=lambda each: (bool(each.shortfall), each.gap or 0.0))
    facts = {k: v for k, v in worst.describe().items() if k != "sd_latent_gap"}
    facts |= out.facts if worst is methods[0] else {}
    return LeftOut(group.sum(out.errors), group.sum(out.variances), facts), worst.shortfall
