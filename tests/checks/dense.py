"""Universal kriging and joint models by plain dense algebra."""

import numpy as np


def kriged(A, H, y, cross, prior, h):
    """The mean and the variance of quantities with these covariances and regressors."""
    solved = np.linalg.solve(A, np.column_stack([y, H, cross]))
    of_y, of_H, of_cross = np.hsplit(solved, [1, 1 + H.shape[1]])
    covariance = np.linalg.pinv(H.T @ of_H, hermitian=True)
    left = h - cross.T @ of_H
    mean = cross.T @ of_y + left @ covariance @ H.T @ of_y
    explained = np.sum(cross * of_cross, axis=0) - np.sum(left @ covariance * left, axis=1)
    return mean[:, 0], prior - explained


def refitted(A, H, y, folds, wanted=None):
    """Each row's mean and sd, from a model that never saw its set."""
    found = np.full((2, len(y)), np.nan)
    for fold in np.unique(folds if wanted is None else folds[wanted]):
        out, kept = folds == fold, folds != fold
        given = A[np.ix_(kept, kept)], H[kept], y[kept], A[np.ix_(kept, out)]
        found[:, out] = kriged(*given, A.diagonal()[out], H[out])
    return found[0], np.sqrt(found[1])


def loglik(A, H, y, is_restricted=False):
    gram = H.T @ np.linalg.solve(A, H)
    r = y - H @ np.linalg.solve(gram, H.T @ np.linalg.solve(A, y))
    twice = np.linalg.slogdet(A)[1] + r @ np.linalg.solve(A, r) + len(y) * np.log(2 * np.pi)
    if is_restricted:
        twice += np.linalg.slogdet(gram)[1] - np.linalg.slogdet(H.T @ H)[1]
        twice -= H.shape[1] * np.log(2 * np.pi)
    return -twice / 2


def cells(Y, design):
    """The row and the response of each observed cell, its y, and its block of regressors."""
    rows, responses = np.nonzero(~np.isnan(Y))
    blocks = np.eye(Y.shape[1])[responses][:, :, None] * design[rows][:, None]
    return rows, responses, Y[rows, responses], blocks.reshape(len(rows), -1)


def coupled(terms, first, second):
    """Σ B ⊗ K between two lists of rows and responses."""
    return sum(B[np.ix_(first[1], second[1])] * K[np.ix_(first[0], second[0])] for B, K in terms)
