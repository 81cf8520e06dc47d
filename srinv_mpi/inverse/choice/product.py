"""The choice between the direct and the fast product."""

from dataclasses import replace

from srinv_mpi.base import InputError
from srinv_mpi.base.choices import DIRECT, FAST
from srinv_mpi.matrices.charts import MOST_DIMENSIONS
from srinv_mpi.matrices.contract import MatrixCosts

# The fast product is taken where a run of this size would repay its set-up.
_TYPICAL_COLUMNS, _TYPICAL_PASSES = 8, 10


def choose_product(costs: MatrixCosts, asked: str) -> tuple[str, MatrixCosts]:
    """The way, and the costs of a matrix that takes it."""
    if asked == FAST and costs.fast is None:
        if costs.dim is None:
            reason = "the points of a kernel matrix, and this matrix has only entries"
        elif costs.dim > MOST_DIMENSIONS:
            reason = f"points in at most {MOST_DIMENSIONS} dimensions, and these have {costs.dim}"
        else:
            reason = (
                "a term that is known to be stationary and smooth across the axes, "
                "which a function is not"
            )
        raise InputError(f"the fast product needs {reason}")
    if asked == DIRECT or costs.fast is None:
        return DIRECT, costs
    fast = replace(costs, product_flops=costs.fast.product, column_flops=costs.fast.column)
    saving = costs.pass_flops(_TYPICAL_COLUMNS) - fast.pass_flops(_TYPICAL_COLUMNS)
    if asked == FAST or _TYPICAL_PASSES * saving > costs.fast.set_up:
        return FAST, fast if saving > 0 else costs
    return DIRECT, costs
