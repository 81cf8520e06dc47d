"""The sketches by name."""

from srinv_mpi.base.choices import DENSE_SKETCHES, TRIGONOMETRIC_SKETCHES, UNIFORM
from srinv_mpi.sketch.columns import UniformColumns
from srinv_mpi.sketch.dense import DenseProjection
from srinv_mpi.sketch.hadamard import Hadamard
from srinv_mpi.sketch.projection import Projection
from srinv_mpi.sketch.sparse import SparseSign
from srinv_mpi.sketch.trigonometric import Trigonometric


def make_projection(name: str, n: int, rank: int, seed: int) -> Projection:
    """Ω, with the rank clamped to n. There every sketch spans everything, so Ω = I."""
    if rank >= n or name == UNIFORM:
        return UniformColumns(n, min(rank, n), seed)
    if name in TRIGONOMETRIC_SKETCHES:
        return Trigonometric(n, rank, seed, name)
    if name in DENSE_SKETCHES:
        return DenseProjection(n, rank, seed, name)
    return {"hadamard": Hadamard, "sparse": SparseSign}[name](n, rank, seed)
