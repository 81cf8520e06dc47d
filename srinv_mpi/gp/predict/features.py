"""The part of a kernel that kriging from neighbours carries whole, because it links distant points.

The function is φ(x)ᵀu plus a remainder, for features φ and a standard normal u. All the data tell
of u, and the neighbours of the remainder. Points are prepared, in the evaluator's units."""

from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import solve_triangular

from srinv_mpi.base import Array
from srinv_mpi.gp.model import Knots
from srinv_mpi.kernels.evaluators import Evaluator
from srinv_mpi.linalg.triangle import Triangle
from srinv_mpi.matrices.geometry import Geometry
from srinv_mpi.matrices.products.cross import direct_cross_product

MOST_LEVELS = 1024  # each takes a solve, and their covariance is held whole


class Features(Protocol):
    rank: int

    def at(self, points: Array) -> Array:
        """φ, with a row for each point."""

    def variance(self, rows: Array) -> Array:
        """The posterior variance of dᵀu, for each row d."""


class KnotFeatures:
    """The kernel's projection on the knots, which are at `points`. There may be none."""

    def __init__(self, kernel: Evaluator, points: Array, knots: Knots) -> None:
        self._kernel, self._points, self._knots, self.rank = kernel, points, knots, len(points)

    def at(self, points: Array) -> Array:
        cross = self._kernel.block(points, self._points)
        if not self.rank:
            return cross
        self._lower.solve(cross.T)
        return cross

    @cached_property
    def _lower(self) -> Triangle:
        return Triangle(self._knots.lower)

    def variance(self, rows: Array) -> Array:
        if not self.rank:
            return np.zeros(len(rows))
        spread = solve_triangular(self._knots.triangle, rows.T, "T", check_finite=False)
        return np.asarray(np.sum(spread**2, axis=0))


class GroupEffects:
    """The effect of each level of the kernel's `group` terms. The rows of a rare level are seldom
    among a point's neighbours, which would then take its effect as unknown.

    Making one is collective. `covariance`, that of u given the data, is to be set before use."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry, self.covariance = geometry, np.empty((0, 0))
        self._levels: dict[int, Array] = {}  # by the term's place among the kernel's addends
        self._places, self.rank, group = list[int](), 0, geometry.group
        for place, (_, term, points) in enumerate(geometry.kernel.addends(geometry.ours)):
            if term.is_structured and term.low_rank_form(points[:0]) is None:
                self._places.append(place)
                ours = np.unique(points, axis=0)[: MOST_LEVELS + 1]
                levels = np.unique(np.vstack(group.allgather(ours)), axis=0)
                if self.rank + len(levels) <= MOST_LEVELS:
                    self._levels[place], self.rank = levels, self.rank + len(levels)

    def at(self, points: Array) -> Array:
        parts = [
            np.sqrt(weight) * term.block(own, self._levels[place])
            for place, (weight, term, own) in enumerate(self._geometry.kernel.addends(points))
            if place in self._levels
        ]
        return np.hstack(parts)

    def variance(self, rows: Array) -> Array:
        return np.asarray(np.einsum("ij,ij->i", rows @ self.covariance, rows))

    def rarest(self, points: Array, count: int) -> Array:
        """Collective: the places of up to `count` of these whole points, whose levels have the
        fewest training rows. A level with none is left out, since its effect is indeed unknown."""
        geometry, sizes = self._geometry, np.full(len(points), np.inf)
        for place in self._places:
            (_, term, ours), (*_, asked) = (
                geometry.kernel.addends(each)[place] for each in (geometry.ours, points)
            )
            found = direct_cross_product(term, ours, np.ones((len(ours), 1)), asked, 1)
            found = np.round(geometry.group.sum(found[:, 0].copy()))
            sizes = np.minimum(sizes, np.where(found > 0, found, np.inf))
        return np.argsort(sizes, kind="stable")[: min(count, int(np.isfinite(sizes).sum()))]
