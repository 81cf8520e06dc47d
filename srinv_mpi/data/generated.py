"""Made-up data for the demo, and its answers by SciPy alone."""

import numpy as np

from srinv_mpi.base import Array, randomness, whole_number

DEMO_LENGTHSCALE, DEMO_NOISE = 0.4, 0.01


def demo_data(size: int, seed: int) -> tuple[Array, Array]:
    random = randomness.generator(whole_number(seed, "seed", least=0), "demo")
    points = random.random((size, 3))
    return points, np.sin(6 * points[:, :1]) + DEMO_NOISE**0.5 * random.standard_normal((size, 1))


def dense_demo_answers(points: Array, y: Array, x: Array) -> tuple[float, float, float]:
    """log det A, the residual of x, and its distance from the dense solution."""
    import scipy.linalg
    from scipy.spatial.distance import cdist

    a = np.exp(-0.5 * cdist(points, points, "sqeuclidean") / DEMO_LENGTHSCALE**2)
    a[np.diag_indices_from(a)] += DEMO_NOISE
    cholesky = scipy.linalg.cho_factor(a)
    dense = scipy.linalg.cho_solve(cholesky, y)
    return (
        2 * float(np.log(np.diagonal(cholesky[0])).sum()),
        float(np.linalg.norm(a @ x - y) / np.linalg.norm(y)),
        float(np.linalg.norm(x - dense) / np.linalg.norm(dense)),
    )
