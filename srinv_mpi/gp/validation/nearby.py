"""Many small sets, each with the block of A⁻¹ that the rows near it give.

Sets that lie close share one neighbourhood, and so one factorisation. Q y stays exact, so a mean is
off by about as much of its sd as the sd is itself."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import lapack

from srinv_mpi.base import Array, limit_blas, randomness
from srinv_mpi.gp.validation.precision import LeftOut, Precision
from srinv_mpi.gp.validation.sets import Sets
from srinv_mpi.matrices.charts import MOST_DIMENSIONS
from srinv_mpi.matrices.geometry import dimension
from srinv_mpi.parallel import Layout

# Each stride of thinned rows, with its share of the count of neighbours. They reach further.
_LEVELS = {1: 1.0, 8: 0.25, 64: 0.125}
_CLUSTER_ROWS, _SMALL_UNION, _LARGEST_UNION = 48, 300, 4000
_MOST_LEVERAGE = 0.5  # on the trend: beyond it, a block's error would be magnified
_CHECK_TOL = 1e-6


@dataclass
class NearbyPass:
    """What one pass over the sets has found, on this process."""

    out: LeftOut
    is_checked: Array  # for each row
    deferred: list[int] = field(default_factory=list)  # sets that need another way
    # For each checked row: its set's rows, and its column of their covariance, for a known trend.
    columns: dict[int, tuple[Array, Array]] = field(default_factory=dict)
    flops: float = 0.0


class NearbyBlocks:
    """Making one is local. `labels` are the columns of the points that hold those of groups."""

    def __init__(self, precision: Precision, sets: Sets, labels: list[int]) -> None:
        from scipy.spatial import cKDTree

        model, self._precision, self._sets = precision.model, precision, sets
        self._kernel = kernel = model.evaluator()
        self._points, everyone = kernel.prepare(model.points), np.arange(len(model.points))
        self._scaled = self._points / kernel.distance_units
        self._slack = 0.7 * (dimension(kernel, self._points) > MOST_DIMENSIONS)
        chances = randomness.uniforms(0, "thinning", everyone)
        thinned = {stride: np.flatnonzero(chances * stride < 1) for stride in _LEVELS}
        self._trees = {
            stride: (rows, cKDTree(self._scaled[rows], balanced_tree=False))
            for stride, rows in thinned.items()
            if len(rows)
        }
        self._ranks = np.argsort(
            self._trees[1][1].indices
        )  # in an order that keeps near rows close
        orders = (np.lexsort((self._ranks, model.points[:, at])) for at in labels)
        self._by_label = [(order, np.argsort(order)) for order in orders]

    def _neighbours(self, rows: Array, count: int) -> Array:
        """Of each row: its nearest, and those beside it among the rows of its group."""
        found = []
        for stride, (thinned, tree) in self._trees.items():
            wanted = range(1, min(int(_LEVELS[stride] * count) + 1, tree.n) + 1)
            found.append(
                thinned.take(tree.query(self._scaled[rows], wanted, self._slack)[1], mode="clip")
            )
        window = np.arange(-(count // 2), count // 2 + 1)
        found += [order.take(at[rows, None] + window, mode="clip") for order, at in self._by_label]
        return np.hstack(found)

    def _block(self, members: Array, others: Array) -> Array | None:
        """That of A⁻¹ for the members, if the two were all the rows. None if they are singular."""
        rows, kernel = np.append(others, members), self._kernel
        matrix = kernel.block(self._points[rows], self._points[rows])
        matrix[np.diag_indices_from(matrix)] += (
            self._precision.model.total_noise(rows) / kernel.scale
        )
        upper, failed = lapack.dpotrf(matrix.T, overwrite_a=True, clean=False)
        if failed:
            return None
        root = lapack.dtrtri(np.triu(upper[len(others) :, len(others) :]))[0]
        return np.asarray(root @ root.T / kernel.scale)

    def _record(self, found: NearbyPass, chosen: Array, members: Array, block: Array) -> None:
        sizes = self._sets.sizes[chosen]
        for size in np.unique(sizes).tolist():
            places = (np.cumsum(sizes) - sizes)[sizes == size, None] + np.arange(size)
            rows, blocks = members[places], block[places[:, :, None], places[:, None]]
            covariances, own = np.linalg.inv(blocks), self._precision.projection[rows]
            leverages = np.sum(own * (covariances @ own), axis=(1, 2))
            for at in np.flatnonzero(leverages > _MOST_LEVERAGE):  # the trace was only a bound
                leverages[at] = np.linalg.eigvalsh(own[at].T @ covariances[at] @ own[at])[-1]
            is_safe = leverages <= _MOST_LEVERAGE
            found.deferred += chosen[sizes == size][~is_safe].tolist()
            self._precision.record(found.out, rows[is_safe], blocks[is_safe])
            for at, place in np.argwhere(found.is_checked[rows] & is_safe[:, None]):
                found.columns[int(rows[at, place])] = rows[at], covariances[at, place]

    def _cluster(self, found: NearbyPass, chosen: Array, members: Array, near: Array) -> None:
        """It is halved while its sets share too few neighbours to be worth one factorisation."""
        others = np.setdiff1d(near, members)
        size, worthwhile = len(others) + len(members), near.shape[1] * len(members) ** (1 / 3)
        if len(chosen) > 1 and size > min(max(_SMALL_UNION, worthwhile), _LARGEST_UNION):
            half = len(chosen) // 2
            cut = self._sets.sizes[chosen[:half]].sum()
            self._cluster(found, chosen[:half], members[:cut], near[:cut])
            self._cluster(found, chosen[half:], members[cut:], near[cut:])
        elif size > _LARGEST_UNION or (block := self._block(members, others)) is None:
            found.deferred += chosen.tolist()
        else:
            found.flops += size**2 * (size / 3 + 100)
            self._record(found, chosen, members, block)

    def _our_clusters(self, chosen: Array) -> Iterator[tuple[float, Array]]:
        chosen = chosen[np.argsort(self._ranks[self._sets.first_rows(chosen)])]
        reached = np.cumsum(self._sets.sizes[chosen]) // _CLUSTER_ROWS
        ends = np.concatenate([[0], np.flatnonzero(np.diff(reached)) + 1, [len(chosen)]])
        ours = Layout.even(len(ends) - 1, self._precision.posterior.group).my_rows
        for done, at in enumerate(ours.tolist()):
            yield done / len(ours), chosen[ends[at] : ends[at + 1]]

    def run(self, chosen: Array, count: int, checked: int) -> NearbyPass:
        """Collective: with `count` neighbours, and columns for about `checked` rows at random."""
        group, n, rows = self._precision.posterior.group, len(self._points), self._sets.rows(chosen)
        found = NearbyPass(LeftOut(*np.zeros((2, n))), np.zeros(n, bool))
        found.is_checked[rows[randomness.subset(count, "sd check", len(rows), checked)]] = True
        with group.progress("neighbours") as progress, group.together(), limit_blas(1):
            for share, cluster in self._our_clusters(chosen):
                members = self._sets.rows(cluster)
                self._cluster(found, cluster, members, self._neighbours(members, count))
                progress.update(share)
        found.deferred = sorted(each for part in group.allgather(found.deferred) for each in part)
        found.columns = {k: v for part in group.allgather(found.columns) for k, v in part.items()}
        found.flops = float(group.sum(found.flops))
        return found

    def gaps(self, found: NearbyPass, is_latent: bool) -> Array:
        """Collective: the relative error of sd at the checked rows, by a solve for each.

        For a column c of the stated covariance, cᵢ² / cᵀA⁻¹c is the true variance, but for an
        error of second order."""
        posterior, checked = self._precision.posterior, np.array(sorted(found.columns), int)
        vectors, stated = np.zeros((posterior.layout.count, len(checked))), np.zeros(len(checked))
        for at, row in enumerate(checked.tolist()):
            rows, column = found.columns[row]
            is_ours, local = posterior.layout.owned(rows)
            vectors[local, at], stated[at] = column[is_ours], column[rows == row][0]
        if not len(checked):
            return stated
        true = stated**2 / np.diagonal(posterior.system.quadratic(vectors, _CHECK_TOL))
        noise = is_latent * self._precision.model.total_noise(checked) * (1 - 1e-9)
        return np.asarray(
            posterior.group.broadcast(
                np.abs(np.sqrt(np.abs((stated - noise) / (true - noise))) - 1)
            )
        )
