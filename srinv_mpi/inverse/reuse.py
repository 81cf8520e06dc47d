"""Taking over a factor that was made earlier, or refusing one that does not fit."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from srinv_mpi.base.errors import InputError
from srinv_mpi.inverse.factor import Factor, load_factor
from srinv_mpi.inverse.factoring import Factoring
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.parallel.layout import redistribute

_NAMES = {"n": "row count", "values": "kernel function"}


def _differences(saved: dict[str, Any], current: dict[str, Any]) -> list[str]:
    def agree(key: str) -> bool:
        if key == "values" and len(saved.get(key, ())) == len(current.get(key, ())):
            return bool(np.allclose(saved[key], current[key], rtol=1e-11, atol=0))
        return bool(saved.get(key) == current.get(key))

    if saved.keys() != current.keys():
        return ["kind of matrix"]
    return [_NAMES.get(key, key) for key in saved if not agree(key)]


def _check_options(factor: Factor, settings: Settings) -> None:
    origin = factor._origin
    conflicts = {
        f"the {origin.sketch} sketch": settings.sketch not in ("auto", origin.sketch),
        f"rank {factor.rank}": settings.rank not in (None, factor.rank, origin.rank_asked),
        f"rank {factor.rank}, whatever the tolerance": settings.rank_tol is not None,
        f"seed {origin.seed}": settings.seed not in (0, origin.seed),
    }
    if differing := [what for what, differs in conflicts.items() if differs]:
        raise InputError(
            f"the factor has {' and '.join(differing)}: leave those options out, or extend it with "
            "the pivoted sketch and a larger rank"
        )


def reuse(problem: Problem, settings: Settings, source: Any) -> Factoring:
    """Collective. `source` is a `Factor` or the path of one."""
    group = problem.group
    if not isinstance(source, Factor | str | os.PathLike):
        raise InputError(f"factor must be a Factor or a path, not {type(source).__name__}")
    factor = (
        source
        if isinstance(source, Factor)
        else load_factor(group, os.fspath(source), problem.layout)
    )
    origin = factor._origin
    if differing := _differences(origin.fingerprint, problem.matrix.fingerprint()):
        raise InputError(
            f"the factor is of another matrix (it differs in {', '.join(differing)}): only the "
            "noise, the variance, the mean and the right-hand sides may change"
        )
    if origin.shift > (1 + 1e-9) * problem.matrix.mean_shift + 1e-13:
        raise InputError(
            "the factor includes part of the noise, since K is indefinite: factor again"
        )
    if len(factor._layout.offsets) != len(problem.layout.offsets):
        raise InputError("the factor is held by another number of processes: save it and load it")
    moved = redistribute(group, factor._columns.T, factor._layout, problem.layout)
    columns = np.ascontiguousarray(moved.T)
    is_larger = isinstance(settings.rank, int) and settings.rank > factor.rank
    if settings.sketch == "pivoted" and (is_larger or settings.rank_tol is not None):
        factoring = Factoring(problem, settings, "pivoted")
        factoring.build(columns)
        factoring.label = origin.sketch.removesuffix("+pivoted")
        factoring.label += "" if factoring.label == "pivoted" else "+pivoted"
        return factoring
    _check_options(factor, settings)
    factoring = Factoring(
        problem, replace(settings, rank=factor.rank, seed=origin.seed), origin.sketch
    )
    factoring.columns, factoring.triangle = columns, factor._triangle
    return factoring
