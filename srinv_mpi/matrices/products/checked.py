"""A kernel matrix's product at one tolerance, and its test against exact entries.

Each term of a sum takes its own way. Everything here is collective."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from srinv_mpi.base import EPS, Array, map_threads, randomness, shares, spans
from srinv_mpi.matrices.coupled import Spreading
from srinv_mpi.matrices.geometry import Geometry
from srinv_mpi.matrices.products.costs import takes_tree
from srinv_mpi.matrices.products.crowding import DistinctPoints, is_crowded, without_gaps
from srinv_mpi.matrices.products.direct import ring_product
from srinv_mpi.matrices.products.fast import FastProduct
from srinv_mpi.matrices.products.schedule import make_schedule
from srinv_mpi.parallel import Layout

Product = Callable[[Array], Array]
LEAST_TOLERANCE = 1e-13  # rounding allows no less, so the direct product takes over
_CHECKED_COLUMNS = 64  # exact ones, whose signed sum rides along with the first product
# An entry passes through two skeletons, and neither test meets the very worst one.
_REFERENCE_MARGIN, _MEASURED_MARGIN = 4.0, 2.0
_MOST_EXCESS = 100.0  # of the error over the tolerance


def exact_rows(geometry: Geometry, rows: Array, vectors: Array) -> Array:
    """These rows of M V, on every process."""
    group, kernel, width = geometry.group, geometry.kernel, vectors.shape[1]
    chosen, ours = geometry.pick(rows), geometry.ours
    threads, padded = group.threads if kernel.thread_safe else 1, kernel.padded_width(width)

    def work(share: slice) -> Array:
        total = np.zeros((len(rows), padded))
        for some in spans(share.start, share.stop, 4096):  # sums of short sums round less
            part = np.zeros_like(total)
            kernel.product(
                chosen, ours[some], np.pad(vectors[some], ((0, 0), (0, padded - width))), part
            )
            total += part
        return total[:, :width]

    with group.together():
        total = sum(
            map_threads(work, shares(len(ours), threads), threads), np.zeros((len(rows), width))
        )
    return group.sum(total)


def _structured_product(term: Geometry) -> Product:
    if (form := term.kernel.low_rank_form(term.ours)) is not None:
        return lambda vectors: np.asarray(form @ term.group.sum(form.T @ vectors))
    return partial(DistinctPoints(term).apply, lambda sums: sums)


class CheckedProduct:
    """With `only_if_cheaper`, a term whose points defeat the tree is multiplied directly.

    `error` is that of one entry of M. It is None until the first product has measured it."""

    def __init__(self, geometry: Geometry, tolerance: float, only_if_cheaper: bool) -> None:
        self._geometry, self.tolerance = geometry, tolerance
        self._terms: list[tuple[float, Product]] = []
        self._reference_error, self.is_fast = 8 * EPS, False
        self.error: float | None = None
        for weight, kernel, points in geometry.kernel.addends(geometry.ours):
            term = replace(geometry, kernel=kernel, ours=points)
            apply = self._quick_way(term, weight, only_if_cheaper)
            self.is_fast |= apply is not None
            self._terms.append((weight, apply or partial(ring_product, term)))

    def _quick_way(self, term: Geometry, weight: float, only_if_cheaper: bool) -> Product | None:
        if term.kernel.is_structured:
            return _structured_product(term)
        if takes_tree(term.kernel, term.ours):
            return self._by_tree(term, weight, only_if_cheaper)
        if (parts := term.kernel.without_loadings(term.ours)) is None:
            return None
        # Cells of several responses take one product between their sites, with more columns.
        kernel, points, loadings = parts
        sites, places = np.unique(points, axis=0, return_inverse=True)
        of_sites = Geometry(term.group, Layout.of_blocks(len(sites), term.group), kernel, sites)
        if (apply := self._quick_way(of_sites, weight, only_if_cheaper)) is None:
            return None
        spreading = Spreading(places, len(sites), loadings)
        return lambda vectors: spreading.to_cells(apply(spreading.to_sites(vectors)))

    def _by_tree(self, term: Geometry, weight: float, only_if_cheaper: bool) -> Product | None:
        schedule, distinct = make_schedule(term, self.tolerance), None
        if is_crowded(schedule):
            distinct = DistinctPoints(term)
            schedule = make_schedule(term := distinct.geometry, self.tolerance)
        if is_crowded(schedule):
            schedule = make_schedule(term := without_gaps(term), self.tolerance)
        if is_crowded(schedule):
            term.group.warn(
                "the fast product is slow, since its tree cannot tell many of the points apart: "
                "look for a far outlier, such as a fill value"
            )
        if only_if_cheaper and schedule.total_work > self._geometry.layout.n**2 / 2:
            return None
        self._reference_error += _REFERENCE_MARGIN * weight * schedule.error
        apply = FastProduct(term, schedule).apply
        return partial(distinct.apply, apply) if distinct else apply

    def _multiply(self, vectors: Array) -> Array:
        (weight, apply), *others = self._terms
        out = apply(vectors if weight == 1 else weight * vectors)
        for weight, apply in others:
            out += apply(weight * vectors)
        return out

    def apply(self, vectors: Array) -> Array:
        """Our rows of M V. The first call also sums some columns of M, with random signs."""
        if self.error is not None:
            return self._multiply(vectors)
        geometry, group, layout = self._geometry, self._geometry.group, self._geometry.layout
        columns = randomness.subset(0, "check", layout.n, _CHECKED_COLUMNS)
        signs = np.where(randomness.uniforms(0, "check", columns, 1) < 0.5, -1.0, 1.0)[:, None]
        (places, local), chosen = geometry.find(columns), geometry.pick(columns)
        picking, exact = np.zeros((2, layout.count, 1))
        picking[local] = signs[places]
        with group.together():
            for some in spans(0, layout.count, 2**14):
                geometry.kernel.product(geometry.ours[some], chosen, signs, exact[some])
        out = self._multiply(np.hstack([vectors, picking]))
        gaps = np.nan_to_num(np.abs(out[:, -1:] - exact), nan=np.inf)
        measured = float(group.max(gaps.max(initial=0)))
        self.error = max(self._reference_error, _MEASURED_MARGIN * measured)
        return np.ascontiguousarray(out[:, :-1])

    @property
    def has_failed(self) -> bool:
        return self.error is not None and self.error > _MOST_EXCESS * self.tolerance
