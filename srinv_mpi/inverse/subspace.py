"""A growing subspace, and the matrix within it (Rayleigh and Ritz). Everything is collective."""

import numpy as np

from srinv_mpi.base import Array, randomness
from srinv_mpi.files.store.stage import Piece, Stage
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.linalg import blas
from srinv_mpi.linalg.tsqr import TSQR

_KEYS = ("basis", "images")


def subspace_bytes(rows: int, room: int) -> int:
    return 16 * rows * room + 32 * room**2


class Subspace:
    """Our rows of an orthonormal basis of up to `room` vectors, and of its product with K over its
    scale. It begins with what its `stage` has saved."""

    def __init__(self, problem: Problem, tree: str, room: int, stage: Stage) -> None:
        self._problem, self._group, self._tree, self._stage = problem, problem.group, tree, stage
        saved = stage.state["projected"] if stage.state else np.empty((0, 0))
        self.size = self._saved = len(saved)
        self.room = room = max(room, self.size)
        self._store = np.empty((2, room, problem.layout.count))  # unwritten vectors take no memory
        self._projected = np.pad(saved, (0, room - self.size))
        if self.size:
            self._group.note(f"resuming the Lanczos steps with {self.size} vectors")
            stage.fill_pieces(self._pieces(0))

    @property
    def basis(self) -> Array:
        return self._store[0, : self.size].T

    @property
    def images(self) -> Array:
        return self._store[1, : self.size].T

    def _pieces(self, first: int) -> list[Piece]:
        corner, parts = (first, self._problem.layout.mine.start), self._store[:, first : self.size]
        return [Piece(key, corner, part) for key, part in zip(_KEYS, parts, strict=True)]

    def coefficients(self, vectors: Array) -> Array:
        """Whole: those of their projections, in the basis."""
        return self._group.sum(blas.product(self.basis.T, vectors))

    def _orthonormal(self, vectors: Array) -> Array:
        """To each other and to the basis. A round that changes little shows that they are."""
        for round_ in range(8):
            blas.add_product(vectors, -1.0, self.basis, self.coefficients(vectors))
            qr = TSQR(self._group, vectors, self._tree, None, keep_q=True)
            vectors = qr.apply_q(np.eye(len(qr.r)))
            least = self._group.broadcast(np.linalg.svd(qr.r, compute_uv=False)[-1])
            if round_ and least > 0.5:
                break
            if round_ and least < 1e-6:  # they lie within the basis, so any others serve as well
                mine, columns = self._problem.layout.mine, range(vectors.shape[1])
                vectors += randomness.normal_columns(self.size + round_, "basis", mine, columns)
        return vectors

    def extend(self, vectors: Array) -> None:
        """By as many of them as there is room for, which takes one pass over K."""
        problem, first = self._problem, self.size
        with self._group.costs.phase("tsqr"):
            fresh = self._orthonormal(np.array(vectors[:, : self.room - first], order="C"))
        with self._group.costs.phase("iterate"):
            image = problem.products.product(fresh)
            image -= np.reshape(problem.matrix.shift, (-1, 1)) * fresh
        self.size = stop = first + fresh.shape[1]
        self._store[0, first:stop], self._store[1, first:stop] = fresh.T, image.T
        self._projected[:stop, first:stop] = self.coefficients(image)
        if self._stage.is_due():
            pieces, kept, self._saved = self._pieces(self._saved), _KEYS * bool(self._saved), stop
            self._stage.save({"projected": self._projected[:stop, :stop]}, pieces, keep=kept)

    def ritz_pairs(self) -> tuple[Array, Array]:
        """Whole: the values, descending, and their vectors in the basis."""
        own = self._projected[: self.size, : self.size]
        values, rotation = self._group.decide(lambda: np.linalg.eigh(own, "U"))
        return values[::-1], rotation[:, ::-1].copy()

    def with_residuals(self, values: Array, rotation: Array) -> tuple[Array, Array]:
        """Our rows of these Ritz vectors, and of their residuals."""
        vectors = blas.product(self.basis, rotation)
        return vectors, blas.product(self.images, rotation) - vectors * values

    def cut_back(self, values: Array, rotation: Array) -> None:
        """To these Ritz pairs."""
        for each in self._store:
            each[: len(values)] = blas.product(rotation.T, each[: self.size])
        self.size, self._saved = len(values), 0
        self._projected[: self.size, : self.size] = np.diag(values)
