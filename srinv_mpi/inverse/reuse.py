"""Taking over a factor that was made earlier, or refusing one that does not fit."""

import math
import os
from dataclasses import replace
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError, randomness, spans
from srinv_mpi.base.choices import AUTO, FACTORISATIONS, PIVOTED, UNIFORM
from srinv_mpi.files.store import format1
from srinv_mpi.files.store.identity import Identity, differences, near, plain
from srinv_mpi.inverse.factor import Factor, Origin, load_factor
from srinv_mpi.inverse.lowrank.low_rank import NEGATIVE_BEYOND_ROUNDING, LowRank
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.matrices.contract import BLOCK_ENTRIES
from srinv_mpi.parallel import overlap, redistribute
from srinv_mpi.sketch.families import make_projection

_NAMES = {"n": "row count", "values": "kernel function", "coordinates": "points"}
_SPOT_CHECKS = 16  # columns, where the fingerprint has already settled it


def _another_matrix(evidence: str) -> InputError:
    return InputError(
        f"the factor is of another matrix ({evidence}): only the noise, the variance, the mean and "
        "the right-hand sides may change"
    )


def _check_fingerprint(origin: Origin, problem: Problem) -> bool:
    """Whether it shows for certain that the matrix is the same."""
    saved, current = plain(origin.fingerprint), plain(problem.matrix.fingerprint())
    differing = problem.group.broadcast(differences(saved, current, format1.UNRECORDED))
    if saved.keys() - current.keys() or current.keys() - saved.keys() - {*format1.UNRECORDED}:
        differing = ["kind of matrix"]
    if differing:
        signed = "kernel function" if problem.matrix.geometry else "entries"
        names = (signed if name == "signature" else _NAMES.get(name, name) for name in differing)
        raise _another_matrix(f"it differs in {', '.join(dict.fromkeys(names))}")
    return problem.matrix.is_fingerprint_complete and saved.keys() == current.keys()


def _check_options(factor: Factor, settings: Settings) -> None:
    origin = factor._origin
    conflicts = {
        f"the {origin.sketch} sketch": settings.sketch not in (AUTO, origin.sketch),
        f"rank {factor.rank}": settings.rank not in (None, factor.rank, origin.rank_asked),
        f"rank {factor.rank}, whatever the tolerance": settings.rank_tol is not None,
        f"seed {origin.seed}": settings.seed not in (0, origin.seed),
    }
    if differing := [what for what, differs in conflicts.items() if differs]:
        raise InputError(
            f"the factor has {' and '.join(differing)}: leave those options out, or extend it with "
            "the pivoted sketch and a larger rank"
        )


def _best_explained(problem: Problem, residual: Array, count: int) -> Array:
    """The global rows of which the factor leaves least. Its pivots are among them."""
    left = np.abs(residual) / np.maximum(np.abs(problem.matrix.diagonal), 1e-300)
    ours = np.argsort(left)[:count]
    offers = problem.group.allgather((left[ours], problem.layout.mine.start + ours))
    left, rows = map(np.concatenate, zip(*offers, strict=True))
    return np.sort(rows[np.argsort(left)[:count]])


def _on_columns(problem: Problem, picked: Array) -> tuple[Array, Array]:
    """Our rows of a random w that is zero outside `picked`, and of M w."""
    layout, weights = problem.layout, randomness.uniforms(0, "reuse", picked) - 0.5
    vector, image = np.zeros((2, layout.count))
    is_ours, local = layout.owned(picked)
    vector[local], columns = weights[is_ours], problem.matrix.columns(picked)
    with problem.group.together():
        for rows in spans(layout.mine.start, layout.mine.stop, BLOCK_ENTRIES // len(picked)):
            image[overlap(layout.mine, rows)] = weights @ columns(rows)
    return vector, image


def _test_against_matrix(factor: LowRank, origin: Origin, is_settled: bool) -> None:
    """The bounds need E = M - F Fᵀ to be positive semidefinite, so that (E w)ᵢ² ≤ Eᵢᵢ wᵀE w for
    every w. The test is sharpest where E w should be zero: on the pivots, and in the range of Ω."""
    problem, group, columns = factor.problem, factor.problem.group, factor.columns
    diagonal, rank = problem.matrix.diagonal, factor.rank
    residual = diagonal - np.einsum("ki,ki->i", columns, columns)
    count = min(rank, _SPOT_CHECKS) if is_settled else rank
    trials = [_on_columns(problem, _best_explained(problem, residual, count))]
    if not is_settled and (sketch := origin.sketch.partition("+")[0]) not in (PIVOTED, UNIFORM):
        drawn = origin.rank_asked if isinstance(origin.rank_asked, int) else rank
        omega = make_projection(sketch, problem.n, origin.projected_rank or drawn, origin.seed)
        weights = randomness.uniforms(0, "reuse", np.arange(omega.rank)) - 0.5
        vector = omega.times(weights, problem.layout.mine)
        trials.append((vector, problem.products.product(vector[:, None])[:, 0]))
    # As much as the bounds allow for.
    negative = np.clip(-residual, 0, NEGATIVE_BEYOND_ROUNDING * np.abs(diagonal)).sum()
    slack = math.sqrt(rank + 1) * problem.rounding + 4 * float(group.sum(negative))
    for vector, image in trials:
        excess = image - group.sum(columns @ vector) @ columns + slack * vector
        energy = float(group.sum(vector @ excess))
        with group.together():
            if len(bad := np.flatnonzero(excess**2 > 2 * (residual + slack) * energy)):
                row = problem.layout.mine.start + bad[0]
                raise _another_matrix(f"it does not fit the entries of row {row}, among others")


def require_factor_or_path(source: Any) -> None:
    if not isinstance(source, Factor | str | os.PathLike):
        raise InputError(f"factor must be a Factor or a path, not {type(source).__name__}")


def reused_factor(problem: Problem, settings: Settings, source: Any) -> LowRank:
    """Collective. `source` is a `Factor` or the path of one."""
    require_factor_or_path(source)
    if settings.method in FACTORISATIONS:
        raise InputError(f"the {settings.method} method has no use for a low-rank factor")
    group, layout = problem.group, problem.layout
    given = source if isinstance(source, Factor) else load_factor(group, os.fspath(source), layout)
    origin = given._origin
    is_settled = _check_fingerprint(origin, problem)
    if origin.shift > (1 + 1e-9) * problem.matrix.mean_shift + 1e-13:
        raise InputError(
            "the factor includes part of the noise, since K is indefinite: factor again"
        )
    if len(given._layout.offsets) != len(layout.offsets):
        raise InputError("the factor is held by another number of processes: save it and load it")
    if not is_to_be_extended(given.rank, settings):
        _check_options(given, settings)
    columns = np.ascontiguousarray(redistribute(group, given._columns.T, given._layout, layout).T)
    family = origin.sketch.partition("+")[0]
    own = Settings(family, given.rank, seed=origin.seed)
    own = replace(own, tree=settings.tree, approx=settings.approx, neighbours=settings.neighbours)
    own = replace(own, method=settings.method)
    factor = LowRank(problem, own, origin.sketch, columns, given._triangle, origin.projected_rank)
    with group.costs.phase("read"):
        _test_against_matrix(factor, origin, is_settled)
    return factor


def is_to_be_extended(rank: int, settings: Settings) -> bool:
    is_larger = isinstance(settings.rank, int) and settings.rank > rank
    return settings.sketch == PIVOTED and (is_larger or settings.rank_tol is not None)


def factor_identity(factor: LowRank) -> Identity:
    """Collective. Rounding may turn the columns, but hardly moves F Fᵀ."""
    signs = randomness.sign_columns(0, "factor", factor.problem.layout.mine, range(2))
    squares = (factor.problem.group.sum(factor.columns @ signs) ** 2).sum(axis=0)
    made = {"sketch": factor.sketch, "rank": factor.rank, "seed": factor.settings.seed}
    return made | {"sums": near(squares, 1e-8)}
