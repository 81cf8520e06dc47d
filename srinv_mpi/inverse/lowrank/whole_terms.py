"""The columns that hold a kernel's terms of low rank whole. Everything here is collective."""

import math

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.inverse.choice import memory
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.matrices.finite_terms import TermRows, finite_terms, sum_of
from srinv_mpi.sketch.pivoted import PivotedCholesky

# A term whose eigenvalues are below this many times the noise costs only a pass or two.
_WORTH_HOLDING = 4.0
# Columns take about 3 n r² flops. They may take as much work as this many passes, and a little.
_WORTH_IN_PASSES, _QUICK_FLOPS = 100, 1e10
_LEAST_MEMBERS = 2.0  # of the levels that are still found: a single point's is only more noise
_SHARE_OF_ROOM = 0.6  # the pivots of the other terms need the rest


def _choice(problem: Problem, terms: list[TermRows]) -> tuple[list[int], int]:
    """The terms to hold, the lowest ranks first, and the most columns that they may have."""
    load, chosen, total = problem.workload, [], 0.0
    flops = _WORTH_IN_PASSES * (load.costs.pass_flops(16) + load.vector_flops(16)) + _QUICK_FLOPS
    most = min(_SHARE_OF_ROOM * memory.largest_rank(load), math.sqrt(flops / 3 / load.n))
    for rank, at in sorted((term.effective_rank(), at) for at, term in enumerate(terms)):
        trace = terms[at].scale * float(problem.group.sum(terms[at].diagonal.sum()))
        if trace > _WORTH_HOLDING * rank * problem.least_noise and total + rank <= most:
            chosen.append(at)
            total += rank
    return chosen, int(most)


def whole_terms(problem: Problem, seed: int) -> Array | None:
    """Zᵀ for our rows, where Z Zᵀ is the sum of the terms that are worth holding, if any are.

    Z is their own pivoted factor, so its columns are independent, even for nested groups."""
    if not (terms := finite_terms(problem.matrix)) or not problem.has_noise:
        return None
    structure = problem.structure
    chosen, most = structure.keep("whole terms", lambda: _choice(problem, terms))
    if not chosen:
        return None
    matrix = sum_of([terms[at] for at in chosen])
    pivoting = PivotedCholesky(matrix, seed, most)
    with problem.group.costs.phase("sketch"):
        if (pivots := structure.recall("pivots of whole terms")) is not None:
            pivoting.take(pivots)
        while pivots is None and not pivoting.is_exhausted and (before := pivoting.rank) < most:
            pivoting.grow(most - before)
            removed = pivoting.gaps[before] - pivoting.gaps[-1]
            if removed < _LEAST_MEMBERS * (pivoting.rank - before) * pivoting.gaps[0] / matrix.n:
                break
    structure.keep("pivots of whole terms", lambda: np.array(pivoting.pivots, np.int64))
    return np.multiply(pivoting.columns, math.sqrt(matrix.scale), out=pivoting.columns)
