"""Leading eigenvectors of K: a sketch, made orthonormal by TSQR, and refined by block Lanczos.

Each step is one pass over K. It adds the residuals of the best vectors so far to their space, which
is cut back to its leading part whenever it is full. Everything here is collective."""

import math

import numpy as np

from srinv_mpi.base import Array, NotConverged, randomness
from srinv_mpi.files.store.stage import Piece
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.linalg import blas
from srinv_mpi.linalg.tsqr import TSQR

_SPARE_COLUMNS, _BLOCKS = 4, 10
_LEAST_VALUE = 1e-4  # of the largest: a smaller one's residual is taken over this, for rounding
_MOST_IDLE_STEPS = 60  # in which the worst residual has not fallen by a tenth


def block_width(count: int, n: int) -> int:
    """A product's columns come in eights."""
    return min(8 * math.ceil((count + _SPARE_COLUMNS) / 8), n)


def eigenvector_bytes(rows: int, width: int) -> int:
    return 8 * rows * width * (3 * _BLOCKS + 4) + 24 * (_BLOCKS * width) ** 2


class _Space:
    """Our rows of an orthonormal basis and of its product with M, and M in that basis."""

    def __init__(self, problem: Problem, settings: Settings, room: int) -> None:
        self._problem, self._group, self._settings = problem, problem.group, settings
        self._store, self.size = np.empty((2, problem.layout.count, room)), 0
        self._projected = np.zeros((room, room))

    def _orthonormal(self, vectors: Array) -> Array:
        """To each other and to the basis. A round that changes little shows that they are."""
        group, basis = self._group, self._store[0, :, : self.size]
        for round_ in range(8):
            blas.add_product(vectors, -1.0, basis, group.sum(blas.product(basis.T, vectors)))
            qr = TSQR(group, vectors, self._settings.tree, None, keep_q=True)
            vectors = qr.apply_q(np.eye(len(qr.r)))
            least = group.broadcast(np.linalg.svd(qr.r, compute_uv=False)[-1])
            if round_ and least > 0.5:
                break
            if round_ and least < 1e-6:  # they lie within the basis, so any others serve as well
                mine, columns = self._problem.layout.mine, range(vectors.shape[1])
                vectors += randomness.normal_columns(self.size + round_, "basis", mine, columns)
        return vectors

    def extend(self, vectors: Array) -> None:
        problem, first = self._problem, self.size
        with self._group.costs.phase("tsqr"):
            fresh = self._orthonormal(
                np.array(vectors[:, : len(self._projected) - first], order="C")
            )
        with self._group.costs.phase("iterate"):
            image = (
                problem.products.product(fresh) - np.reshape(problem.matrix.shift, (-1, 1)) * fresh
            )
        self.size = stop = first + fresh.shape[1]
        self._store[:, :, first:stop] = fresh, image
        self._projected[:stop, first:stop] = self._group.sum(
            blas.product(self._store[0, :, :stop].T, image)
        )

    def ritz_pairs(self) -> tuple[Array, Array]:
        """The values, descending, and their vectors in the basis."""
        own = self._projected[: self.size, : self.size]
        values, rotation = self._group.decide(lambda: np.linalg.eigh(own, "U"))
        return values[::-1], rotation[:, ::-1].copy()

    def combined(self, rotation: Array) -> list[Array]:
        """These combinations of the basis, and their products with M."""
        return [blas.product(each[:, : self.size], rotation) for each in self._store]

    def cut_back(self, values: Array, rotation: Array) -> None:
        self._store[:, :, : len(values)], self.size = self.combined(rotation), len(values)
        self._projected[: self.size, : self.size] = np.diag(values)


def _with_positive_peaks(problem: Problem, vectors: Array) -> Array:
    """So that the signs depend on neither the seed nor the processes."""
    ends = problem.group.max([vectors.max(axis=0, initial=0), -vectors.min(axis=0, initial=0)])
    return np.asarray(vectors * np.where(ends[0] >= ends[1], 1, -1))


def leading_eigenpairs(
    problem: Problem, settings: Settings, start: Array, count: int, tol: float
) -> tuple[Array, Array, Array]:
    """Of M: the `count` largest values, our rows of their vectors, and their relative residuals.

    start: our rows of a sketch."""
    group, layout, width = problem.group, problem.layout, block_width(count, problem.n)
    room = min(max(_BLOCKS * width, start.shape[1] + width), problem.n)
    needed = problem.matrix.costs.held_bytes + eigenvector_bytes(layout.longest, room // _BLOCKS)
    group.require_memory(needed, f"{count} eigenvectors of {problem.n} rows", "take fewer")
    space, corner = _Space(problem, settings, room), (layout.mine.start, 0)
    stage = problem.checkpoint.stage("eigenvectors", about=problem.matrix.fingerprint)
    if stage.state:
        group.note("resuming the refinement of the eigenvectors")
        stage.fill("vectors", corner, start := np.empty((layout.count, stage.state["width"])))
    if (lacking := width - start.shape[1]) > 0:
        further = randomness.normal_columns(settings.seed, "start", layout.mine, range(lacking))
        start = np.hstack([start, further])
    space.extend(start)
    best, idle_steps = math.inf, 0
    with group.progress("eigenvectors") as progress:
        while True:
            values, rotation = space.ritz_pairs()
            vectors, residuals = space.combined(rotation[:, :width])
            residuals -= vectors * values[:width]
            sizes = np.maximum(np.abs(values[:width]), _LEAST_VALUE * np.abs(values).max() + 1e-300)
            relative = np.sqrt(problem.dots(residuals, residuals)) / sizes
            if (worst := float(relative[:count].max())) <= tol:
                return (
                    values[:count],
                    _with_positive_peaks(problem, vectors[:, :count]),
                    relative[:count],
                )
            best, idle_steps = (worst, 0) if worst < 0.9 * best else (best, idle_steps + 1)
            if idle_steps > _MOST_IDLE_STEPS or space.size == problem.n:
                raise NotConverged(
                    f"the eigenvectors' residuals stalled at {worst:.2g}, above the tolerance "
                    f"{tol:g}: loosen it, or take fewer"
                )
            progress.update(min(max(math.log(best) / math.log(min(tol, 0.5)), 0), 1))
            if stage.is_due():
                stage.save({"width": width}, [Piece("vectors", corner, vectors)])
            if space.size + width > room and room < problem.n:
                space.cut_back(values[: room // 2], rotation[:, : room // 2])
            space.extend(residuals[:, relative > tol])
