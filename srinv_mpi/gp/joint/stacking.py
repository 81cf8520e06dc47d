"""The observed cells of several responses as one set of training data. All is collective."""

from dataclasses import dataclass

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.gp.joint.coupling import start_correlations
from srinv_mpi.gp.noise_model import NoiseModel
from srinv_mpi.gp.training import Observations, Training
from srinv_mpi.matrices.coupled import Cells
from srinv_mpi.parallel import Layout

MOST_RESPONSES = 20


def in_block(design: Array, response: int, widths: list[int]) -> Array:
    """One response's regressors, among zeros for those of the others."""
    return np.pad(design, ((0, 0), (sum(widths[:response]), sum(widths[response + 1 :]))))


@dataclass(frozen=True)
class Stacked:
    """`given` and `training` have a row for each of our `cells`. Their y is that of the cell's own
    `Training`, and so has a spread of 1. Their noise has a level for each response."""

    responses: list[Training]
    cells: Cells
    sites: Array  # our points
    given: Observations
    training: Training

    @classmethod
    def of(cls, responses: list[Training], rows: list[Array], names: list[str]) -> "Stacked":
        """`rows` has the site of each of our rows of each response, in any ascending numbering."""
        group, count = responses[0].group, len(responses)
        if not 2 <= count <= MOST_RESPONSES:
            raise InputError(f"a joint model takes 2 to {MOST_RESPONSES} responses, not {count}")
        for name, each in zip(names, responses, strict=True):
            if each.is_explained or each.n <= each.regressors + 1:
                raise InputError(
                    f"{name} has {each.n} observed value(s), which do not vary enough about their "
                    "trend to estimate a variance from: leave it out"
                )
        order = np.argsort(np.concatenate(rows), kind="stable")

        def stacked(parts: list[Array]) -> Array:
            return np.concatenate(parts)[order]

        _, firsts, sites = np.unique(stacked(rows), return_index=True, return_inverse=True)
        which = stacked([np.full(len(each), at) for at, each in enumerate(rows)])
        layouts = Layout.of_blocks(len(order), group), Layout.of_blocks(len(firsts), group)
        points, widths = (
            stacked([each.points for each in responses]),
            [r.regressors for r in responses],
        )
        given = Observations(
            layouts[0],
            np.column_stack([points, which]),
            stacked([each.values[:, :1] for each in responses]),
            design := stacked(
                [in_block(r.values[:, 1:], at, widths) for at, r in enumerate(responses)]
            ),
            stacked([each.noise.known[:, None] for each in responses]),
            coded=design,
        )
        shares = np.eye(count)[which] * stacked(
            [r.noise.slopes()[:, None] / r.usual_share for r in responses]
        )
        training = Training(group, given, "none", 0.0, lonlat=False, y_scale=1.0)
        training = training.with_noise(NoiseModel(training.noise.known, shares))
        cells = Cells(group, *layouts, sites, which, count)
        return cls(responses, cells, points[firsts], given, training)

    @property
    def scales(self) -> Array:
        return np.array([each.y_scale for each in self.responses])

    def correlations(self) -> Array:
        """A guess at those between the responses, to start from."""
        spreading, y = self.cells.spreading(np.eye(self.cells.count)), self.given.y
        counts = spreading.to_sites(np.ones_like(y))
        means, is_seen = spreading.to_sites(y) / np.maximum(counts, 1), 1.0 * (counts > 0)
        products, pairs = self.cells.group.sum([means.T @ means, is_seen.T @ is_seen])
        return self.cells.group.decide(lambda: start_correlations(products, pairs))

    def trends(self, weights: Array, covariance: Array) -> list[tuple[Array, Array]]:
        """For each response, from those of `training`: the weights of its own `values` that give
        its residuals, and the covariance of its coefficients."""
        training, found, first = self.training, [], 0
        slopes = training.trend.in_user_units(training.coefficients_with(weights))
        turn = training.trend.inverse_spread[:, None] * training.basis
        for each in self.responses:
            own = slice(first, first := first + each.regressors)
            found.append(
                (np.append(1.0, -slopes[own])[:, None], turn[own] @ covariance @ turn[own].T)
            )
        return found

    def log_unit(self, is_of_regressors: bool = False) -> float:
        """The sum of the logarithms of the cells' units, or of those of the regressors'."""
        counts = [each.regressors if is_of_regressors else each.n for each in self.responses]
        return float(np.log(self.scales) @ counts)
