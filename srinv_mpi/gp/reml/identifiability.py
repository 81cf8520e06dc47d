"""Refusing variance components that no data could tell apart."""

import math

import numpy as np

from srinv_mpi.base import Array, InputError, randomness
from srinv_mpi.matrices.contract import RowMatrix

_PROBES, _NOISE = 15, "the noise"
_ROUNDING = 1e-11  # of a matrix's Frobenius norm, in its products
# The least Frobenius distance of a matrix from the others, where its eigenvalues have a mean square
# of 1. The standard error of its share is about √2 over that distance.
_LEAST_DISTANCE = 0.1


class Unidentifiable(InputError):
    """The other terms, or the regressors, make one of the terms up."""


def require_identifiable(
    terms: list[RowMatrix], design: Array, is_seen: Array, names: list[str], has_noise: bool
) -> None:
    """Collective, on the rows that are seen. It takes one pass over each matrix. `design` has our
    rows of the regressors.

    Let P project the regressors out. The variances are determined only if P, which is the noise's
    matrix, and each P K P are linearly independent. Their products with random probes show that."""
    group, layout = terms[0].group, terms[0].layout
    design = design * is_seen[:, None]
    gram = group.sum(design.T @ design)
    inverse = group.decide(lambda: np.linalg.pinv(gram, hermitian=True))

    def projected(vectors: Array) -> Array:
        vectors = vectors * is_seen[:, None]
        for _ in range(2):  # the second removes the rounding of the first
            vectors = vectors - design @ (inverse @ group.sum(design.T @ vectors))
        return vectors

    def norm(image: Array) -> float:
        return math.sqrt(float(group.sum(np.sum(image**2))) / _PROBES)

    probes = randomness.normal_columns(0, "components", layout.mine, range(_PROBES))
    free = projected(probes)
    size_of_noise = norm(free)
    images = [free.ravel()] * has_noise
    for term, name in zip(terms, names, strict=True):
        both = np.hstack([free, probes])
        image, whole = np.hsplit(term.product(both) - np.reshape(term.shift, (-1, 1)) * both, 2)
        image = projected(image)
        if (size := norm(image)) <= _ROUNDING * norm(whole) + 2 * term.uncertainty:
            raise Unidentifiable(
                f"{name} varies only as the intercept and the covariates do, so its variance "
                "cannot be estimated: leave out the matrix, or those covariates"
            )
        images.append(image.ravel() * (size_of_noise / size))
    stacked = np.array(images)
    products = group.sum(stacked @ stacked.T) / _PROBES
    group.on_root(lambda: _refuse_dependent(products, [_NOISE] * has_noise + names))


def _refuse_dependent(products: Array, names: list[str]) -> None:
    """From the matrices' inner products. It names the first that those before it make up."""
    for at in range(1, len(names)):
        weights = np.linalg.solve(products[:at, :at], products[:at, at])
        if products[at, at] - weights @ products[:at, at] < _LEAST_DISTANCE**2:
            others = np.flatnonzero(np.abs(weights) > 1e-3 * np.abs(weights).max())
            relation = "a multiple" if len(others) == 1 else "a combination"
            shown = " and ".join(
                names[other] if names[other] != _NOISE else "the identity" for other in others
            )
            raise Unidentifiable(
                f"the data cannot tell {names[at]} from "
                f"{' and '.join(names[other] for other in others)}: on the observed rows, and "
                f"beside the covariates, it is {relation} of {shown}, or nearly; leave it out"
            )
