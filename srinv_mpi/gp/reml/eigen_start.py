"""A start for several traits and one matrix, which is the restricted maximum itself.

If every record has every trait, K's eigenvectors turn B ⊗ K + E ⊗ I into a block λB + E for each
eigenvalue λ. One decomposition then serves every step. Everything here is collective."""

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.gp.fit.optimiser import MOST_STEPS, Point, begin, maximise
from srinv_mpi.gp.reml.data import TraitData
from srinv_mpi.gp.reml.traits import TraitComponents
from srinv_mpi.inverse.choice.method import DENSE_LIMIT
from srinv_mpi.linalg.eigenbasis import Eigenbasis
from srinv_mpi.parallel import gather_to_root

_ENOUGH = 1e-11  # nats left to gain
_BYTES_FOR_AN_ENTRY = 64  # of K: the decomposition's arrays, with as much again to spare


class _RotatedLikelihood:
    """An `Objective`. Only the root holds the rotated data."""

    is_cheap, label = True, "likelihood on the eigenvectors"

    def __init__(self, data: TraitData, components: TraitComponents) -> None:
        self.group, self.domain, self._components = data.cells.group, components.domain, components
        term, regressors = data.terms[0].unshifted(), data.traits[0].values[:, 1:]
        ours = np.column_stack([*(each.values[:, 0] for each in data.traits), regressors])
        whole = gather_to_root(self.group, ours, term.layout)
        matrix = term.principal(np.arange(term.n))

        def rotate() -> None:
            assert matrix is not None
            y, design = np.hsplit(whole, [data.cells.count])
            basis = np.linalg.qr(design)[0]
            image = matrix @ basis
            half = (image - basis @ (basis.T @ image) / 2) @ basis.T
            eigen = Eigenbasis(matrix - half - half.T)  # with the regressors projected out
            self._nodes = np.append(term.scale * np.maximum(eigen.values, 0), 0.0)
            self._y = np.pad(eigen.coordinates(y), ((0, 1), (0, 0)))
            # Each regressor has left an eigenvalue of zero, which the last row takes back.
            self._counts = np.append(np.ones(len(y)), -basis.shape[1])

        self.group.on_root(rotate)

    def _changes(self, position: Array) -> Array:
        """Of B and E along each axis. Differences are exact, since they are at most quadratic."""
        matrices, steps = self._components.matrices, np.eye(len(position))
        return np.array(
            [
                matrices(position + step) - matrices(position)
                if is_variance
                else (matrices(position + step) - matrices(position - step)) / 2
                for step, is_variance in zip(steps, self.domain.is_variance, strict=True)
            ]
        )

    def _point(self, position: Array) -> Point | None:
        powers = np.column_stack([self._nodes, np.ones(len(self._nodes))])
        matrices, changes = self._components.matrices(position), self._changes(position)
        if not np.linalg.eigvalsh(matrices[-1])[0] > 1e-10:
            return None
        blocks = np.tensordot(powers, matrices, 1)
        inverses = np.linalg.inv(blocks)
        solved = np.einsum("iab,ib->ia", inverses, self._y)
        value = -(self._counts @ np.linalg.slogdet(blocks)[1] + np.vdot(solved, self._y)) / 2
        forms = solved[:, :, None] * solved[:, None] - self._counts[:, None, None] * inverses
        gradient = np.tensordot(changes, np.tensordot(powers.T, forms, 1), 3) / 2
        images = np.einsum("it,ktab,ib->iak", powers, changes, solved, optimize=True)
        information = np.tensordot(images, inverses @ images, ((0, 1), (0, 1))) / 2
        return Point(position, float(value), gradient, information, 0 * information)

    def at(self, position: Array) -> Point | None:
        return self.group.decide(lambda: self._point(position))

    def differentiated(self, point: Point) -> Point:
        return point


def eigen_start(data: TraitData, components: TraitComponents, start: Array) -> Array:
    """Or the given `start`, where there is no such decomposition or it would be too large."""
    term, group = data.terms[0], data.cells.group
    is_complete = data.training.n == term.n * data.cells.count
    fits = term.n <= DENSE_LIMIT and _BYTES_FOR_AN_ENTRY * term.n**2 < group.memory
    if data.terms[1:] or not (is_complete and fits):
        return start
    likelihood = _RotatedLikelihood(data, components)
    if not (state := begin(likelihood, start)):
        return start
    stage = Checkpoint(group).stage("optimum")
    return maximise(likelihood, state, _ENOUGH, MOST_STEPS // 4, stage).position
