"""A kernel's covariance matrix as a function of the optimiser's position, with its derivatives."""

from typing import Any

from srinv_mpi.base import Array
from srinv_mpi.gp.fit.space import NOISE, ParameterSpace
from srinv_mpi.gp.training import Training
from srinv_mpi.inverse.derivatives import Derivative, kernel_difference
from srinv_mpi.kernels.contract import Kernel
from srinv_mpi.matrices.contract import RowMatrix
from srinv_mpi.matrices.kernel_matrix import KernelRows


class KernelCovariance:
    """A `ParametrizedCovariance`."""

    def __init__(self, training: Training, space: ParameterSpace) -> None:
        self._training, self._space, self._unit = training, space, training.y_scale**2
        self.domain, self.is_noise = space.domain, space.where(NOISE)

    def model(self, position: Array) -> tuple[Kernel, float]:
        """The kernel and the noise in the user's units, with the same bits on every process."""

        def values() -> tuple[dict[str, Any], float]:  # a user's kernel may not pickle
            found = self._space.at(position)
            return found.kernel.parameters(), found.noise

        parameters, noise = self._training.group.decide(values)
        return self._space.with_values(parameters), noise

    def at(self, position: Array) -> tuple[RowMatrix, Array]:
        training, (kernel, noise) = self._training, self.model(position)
        matrix = KernelRows(training.group, training.points, training.layout, kernel)
        return matrix.scaled(1 / self._unit), training.noise.variances(noise / self._unit)

    def derivative(self, position: Array, axis: int) -> Derivative:
        training = self._training
        if self.is_noise[axis]:
            return Derivative(diagonal=training.noise.slopes() / training.usual_share)
        *ends, apart = self._space.difference(position, axis)
        (plus, more), (minus, less) = map(self.model, ends)
        multiple = 1 / apart / self._unit
        terms = kernel_difference(
            training.group, training.points, training.layout, plus, minus, multiple
        )
        return Derivative(terms, multiple * (more - less) * training.noise.slopes())
