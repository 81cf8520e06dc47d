"""The gradient of Laplace's likelihood, and an information matrix to go with it.

A change of the model moves the mode, and so W. With u = ∂m + ∂K a - ∂g / W, the mode moves by
∂f = (A⁻¹u + ∂g) / W. With the leverages h = 1 - diag(A⁻¹) / W, the likelihood then moves by

    aᵀ∂m + aᵀ∂K a / 2 + Σ ∂log p - trace(A⁻¹ ∂K) / 2 - Σ h (∂log W + ∂f dlog W/df) / 2,

where ∂g, ∂log p and ∂log W are at a fixed f. Everything here is collective, and on our rows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.families.contract import NOISE, Responses
from srinv_mpi.inverse.derivatives import STEP, Derivative
from srinv_mpi.inverse.laplace.mode import Mode
from srinv_mpi.parallel import ProcessGroup

_EXACT_TOL = 1e-6  # of the solves that move the mode, beside exact traces
_INFORMATION_TOL = 1e-2


@dataclass(frozen=True)
class Change:
    """The derivatives of a model along one axis. The diagonal of `covariance` is that of the
    family's noise, and counts only if it has any."""

    covariance: Derivative = field(default_factory=Derivative)
    log_parameter: float = 0.0  # of the family's own


@dataclass(frozen=True)
class Slopes:
    """Along each change, and then for the coefficient of each regressor, unless those are part of
    the mode."""

    gradient: Array
    gradient_covariance: Array  # of its error, from the probes
    information: Array
    probes: int
    sizes: Array  # of the terms that cancel in each entry of the gradient
    solved_design: Array  # A⁻¹ times the regressors
    leverages: Array  # from probes, they are only right on average


def _row_changes(mode: Mode, change: Change) -> Array:
    """∂log p, ∂g and ∂log W, by central differences."""
    responses = mode.responses
    has_noise = responses.family.size_name == NOISE
    relative = has_noise * change.covariance.diagonal / np.where(has_noise, responses.sizes, 1.0)
    rate = float(mode.system.group.max(np.abs(relative).max(initial=abs(change.log_parameter))))
    if not rate:
        return np.zeros((3, len(responses.y)))
    # Huge counts need a long step, since their log-densities are differences of huge terms.
    step = STEP * (10 if responses.family.is_count else 1) / rate

    def at(length: float) -> Array:
        moved: Responses = replace(responses, sizes=responses.sizes * (1 + length * relative))
        if change.log_parameter and (value := responses.family.parameter):
            moved = moved.with_parameter(value * math.exp(length * change.log_parameter))
        f = mode.latent
        return np.array([moved.log_density(f), moved.score(f), np.log(moved.curvature(f))])

    return np.asarray((at(step) - at(-step)) / (2 * step))


def _with_row_scores(group: ProcessGroup, information: Array, scores: Array) -> Array:
    """The information of a Gaussian model knows nothing of a family's shape. The spread of the
    rows' own `scores` does, and takes its place in each direction in which it is more."""
    total, products = group.sum(scores.sum(axis=0)), group.sum(scores.T @ scores)
    products -= np.outer(total, total) / group.sum(len(scores))

    def raised() -> Array:
        own = np.ix_(*[np.diagonal(products) > 1e-6 * np.diagonal(information)] * 2)
        sizes = np.outer(*[np.sqrt(np.diagonal(products[own] + information[own]))] * 2)
        values, modes = np.linalg.eigh((products - information)[own] / sizes)
        found = information.copy()
        found[own] += modes * np.maximum(values, 0) @ modes.T * sizes
        return found

    return group.decide(raised)


def slopes_at(
    mode: Mode,
    changes: Sequence[Change],
    design: Array,
    is_restricted: bool = False,
    probes: int | None = None,
) -> Slopes:
    """If it `is_restricted`, the coefficients are part of the mode, and are integrated out."""
    system, group, weights, noise = mode.system, mode.system.group, mode.weights, 1 / mode.curvature
    size, (family, y, sizes) = len(changes), vars(mode.responses).values()
    of_rows = np.reshape([_row_changes(mode, each) for each in changes], (size, 3, len(y)))
    log_densities, scores, log_curvatures = of_rows.transpose(1, 2, 0)
    with mode.saving():
        system.expect(size + design.shape[1], logdet=True)
        # As for probes: stopping early would bias a sum over the rows by n times the tolerance.
        tol = _EXACT_TOL if system.is_exact else 0.1 / math.sqrt(system.n)
        vectors = weights[:, None]
        if is_restricted:
            vectors = np.hstack([vectors, system.unrefined_solve(design, tol).x])
        derivatives = [Derivative(each.covariance.terms) for each in changes]
        parts = system.differentiate(derivatives, vectors, vectors, probes=probes)
        images = np.reshape(parts.images, (size, *vectors.shape))
        pushes = images[..., 0].T - noise[:, None] * scores
        pushes = pushes if is_restricted else np.hstack([pushes, design])
        if not system.is_exact and family.size_name == NOISE:
            tol = max(
                tol, _INFORMATION_TOL
            )  # W does not follow the mode, so no gradient needs these
        solved = system.unrefined_solve(pushes, tol).x if pushes.shape[1] else pushes
    traces, diagonal = parts.trace_samples, parts.diagonal_samples
    solved_design = vectors[:, 1:] if is_restricted else solved[:, size:]
    if is_restricted:
        gram = group.sum(design.T @ solved_design)
        moves = solved_design @ group.decide(lambda: np.linalg.inv(gram))
        solved = solved - moves @ group.sum(solved_design.T @ pushes)
        traces = traces - group.sum(np.einsum("jik,ik->j", images[..., 1:], moves))[:, None]
        diagonal = diagonal - np.sum(moves * solved_design, axis=1)[:, None]
    leverages, others = 1 - noise[:, None] * diagonal, ((0, 0), (0, pushes.shape[1] - size))
    moved = noise[:, None] * (solved + np.pad(scores, others))
    bends = np.pad(log_curvatures, others)
    bends += family.curvature_slope(y, mode.latent, sizes)[:, None] * moved
    direct = images[..., 0] @ weights / 2 + log_densities.sum(axis=0)
    direct = group.sum(np.append(direct, weights @ pushes[:, size:]))
    traces = np.pad(traces, others[::-1])
    samples = direct[:, None] - (traces + group.sum(bends.T @ leverages)) / 2
    centred = samples - samples.mean(axis=1, keepdims=True)
    information = group.sum(pushes.T @ solved)
    information = (information + information.T) / 2
    # The average information: that of a covariance is half of its form, and the mean is apart.
    information[:size] /= 2
    information[:size, size:] = information[size:, :size] = 0
    leverage = leverages.mean(axis=1)
    own = log_densities - leverage[:, None] * log_curvatures / 2
    information[:size, :size] = _with_row_scores(group, information[:size, :size], own)
    return Slopes(
        samples.mean(axis=1),
        centred @ centred.T / max(parts.probes * (parts.probes - 1), 1),
        information,
        parts.probes,
        np.abs(direct)
        + np.abs(traces).mean(axis=1)
        + group.sum(np.abs(bends).T @ np.abs(leverage)),
        solved_design,
        leverage,
    )
