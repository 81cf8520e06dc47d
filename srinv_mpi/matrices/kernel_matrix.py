"""Kernel matrices: only their points are stored."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from srinv_mpi.base.arrays import Array, power_of_two
from srinv_mpi.base.errors import InputError, NotPositiveDefinite
from srinv_mpi.matrices.contract import RowMatrix
from srinv_mpi.matrices.evaluators import Evaluator, Stationary, UserFunction
from srinv_mpi.matrices.kernels import BuiltInKernel
from srinv_mpi.matrices.ring import ring_product
from srinv_mpi.parallel.group import Group
from srinv_mpi.parallel.layout import Layout
from srinv_mpi.parallel.rows import Given
from srinv_mpi.parallel.shared import share_whole

EARTH_RADIUS_KM = 6371.0
Kernel = BuiltInKernel | Callable[[Array, Array], Any]


@dataclass(frozen=True, eq=False)
class KernelMatrix:
    """K[i, j] = kernel(X[i], X[j]), never stored.

    `X` is n x d (or n long), whole or in `RowBlocks`. `kernel` is a built-in one, or a function of
    two arrays of points. With `lonlat`, X holds longitude and latitude in degrees, and the kernel
    sees points on a sphere, in km."""

    X: Any
    kernel: Kernel
    lonlat: bool = False

    def distribute(self, group: Group) -> "KernelRows":
        given = Given(group, self.X, "X")
        with group.together():
            if not given.layout.n:
                raise InputError("X has no rows")
            if not callable(self.kernel) or isinstance(self.kernel, type):
                raise InputError(f"kernel must be a kernel or a function, not {self.kernel!r}")
            if self.lonlat and getattr(self.kernel, "has_several_lengthscales", False):
                raise InputError("longitude and latitude take one lengthscale, in km")
            points = on_sphere(given.rows) if self.lonlat else given.rows
        matrix = KernelRows(group, points, given.layout, self.kernel)
        matrix.given_in_blocks = given.is_distributed
        return matrix


def on_sphere(degrees: Array) -> Array:
    """Longitudes and latitudes as points in space, between which distances are chords in km."""
    if degrees.shape[1] != 2:
        raise InputError(f"lonlat needs 2 columns, longitude and latitude, not {degrees.shape[1]}")
    if len(outside := degrees[np.abs(degrees[:, 1]) > 90, 1]):
        raise InputError(
            f"latitude {outside[0]:g} is not between -90 and 90: the column order is longitude, "
            "then latitude"
        )
    longitude, latitude = np.radians(degrees[:, 0] % 360), np.radians(degrees[:, 1])
    across = np.cos(latitude)
    axes = [across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)]
    return EARTH_RADIUS_KM * np.stack(axes, axis=1)


class KernelRows(RowMatrix):
    """Collective to make, from this process's points. `points` are all of them, prepared for
    `kernel` and held once per node."""

    def __init__(self, group: Group, my_points: Array, layout: Layout, kernel: Kernel) -> None:
        self.group, self.layout, self.scale = group, layout, 1.0
        self._parameters: dict[str, object] = {}
        self.kernel: Evaluator
        with group.together():
            if isinstance(kernel, BuiltInKernel):
                self.kernel, self.scale = kernel.evaluator(my_points.shape[1]), kernel.variance or 1
                scales = np.broadcast_to(np.array(kernel.lengthscale), my_points.shape[1]).tolist()
                self._parameters = {"nu": repr(kernel.nu), "lengthscale": scales}
            else:
                self.kernel = UserFunction(kernel)
            prepared = self.kernel.prepare(my_points)
            self.diagonal = self.kernel.diagonal(prepared)
        group.require_same((self._parameters, self.scale), "the kernel")
        self.points = share_whole(group, prepared, layout)
        self.held_bytes = int(group.max(self.points.nbytes // len(group.cores_on_node)))
        self.shift = np.zeros(layout.count)
        self.assumes_psd = not isinstance(self.kernel, Stationary)
        self.thread_safe = self.kernel.thread_safe
        if isinstance(self.kernel, UserFunction):
            self.scale = self.kernel.scale = float(
                power_of_two(group.max(np.abs(self.diagonal).max(initial=0)))
            )
            self.diagonal /= self.scale
            with group.together():
                self.kernel.refuse_white_noise(self.points[:8])
            self._parameters = {"values": group.decide(self._checked_sample)}

    def _checked_sample(self) -> list[float]:
        """Entries that identify a user's function, once they have shown that it is symmetric."""
        rows = np.unique(np.linspace(0, self.n - 1, 8).astype(int))
        columns = np.unique(np.linspace(0, self.n - 1, 4096).astype(int))
        a, b = self.points[rows], self.points[columns]
        sample = self.kernel.block(a, b)
        if np.abs(sample - self.kernel.block(b, a).T).max() > 1e-9:
            raise InputError("the kernel is not symmetric: k(a, b) differs from k(b, a) transposed")
        if self.kernel.diagonal(a).min() < 0:
            raise NotPositiveDefinite("the kernel is not positive definite: k(x, x) is negative")
        return (self.scale * np.linalg.norm(sample, axis=1)).tolist()

    def entries(self, rows: slice, columns: slice) -> Array:
        return self.kernel.block(self.points[rows], self.points[columns])

    def columns(self, indices: Array, rows: slice) -> Array:
        return self.kernel.block(self.points[indices], self.points[rows])

    def principal(self, indices: Array) -> Array | None:
        chosen = self.points[indices]
        return self.group.on_root(lambda: self.kernel.block(chosen, chosen))

    def product(self, vectors: Array) -> Array:
        self.group.costs.passes += 1
        return ring_product(self.group, self.layout, self.kernel, self.points, vectors)

    def fingerprint(self) -> dict[str, object]:
        # Float32 hides the last bits of sines and cosines, which differ between machines, while
        # the steps between rows keep what a large offset would hide.
        def digest() -> str:
            steps = np.diff(self.points, axis=0, prepend=0.0).astype(np.float32) + 0.0
            return hashlib.sha256(steps.data).hexdigest()

        return {"n": self.n, **self._parameters, "points": self.group.decide(digest)}

    def pass_flops(self, columns: int) -> float:
        per_entry = 12 + 2 * self.points.shape[1] if isinstance(self.kernel, Stationary) else 200
        return float(self.n) ** 2 * (per_entry + 2.5 * columns)
