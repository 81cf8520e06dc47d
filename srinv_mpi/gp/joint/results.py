"""Where a joint fit ends, as models and a report in the user's units."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np

from srinv_mpi.base import Array, Estimate, combine
from srinv_mpi.base.choices import LOG, REML
from srinv_mpi.gp.fit import summary
from srinv_mpi.gp.fit.likelihood import Solved
from srinv_mpi.gp.fit.optimiser import Optimum
from srinv_mpi.gp.fit.posterior import Posterior
from srinv_mpi.gp.fit.report import parameter_table, trend_labels, warn_of_bounds
from srinv_mpi.gp.fit.response import kept_rows, left_out_rmse, log_jacobian
from srinv_mpi.gp.fit.space import NOISE
from srinv_mpi.gp.fit.specification import Specification
from srinv_mpi.gp.joint.coupling import coupling_tables
from srinv_mpi.gp.joint.space import JointSpace, variance_names
from srinv_mpi.gp.joint.stacking import Stacked
from srinv_mpi.gp.model import Inputs, Joint, Model
from srinv_mpi.gp.training import Observations
from srinv_mpi.kernels.contract import Kernel, sum_terms
from srinv_mpi.parallel import share_whole


def response_names(inputs: list[Inputs]) -> list[str]:
    return [each.y_name or str(at) for at, each in enumerate(inputs)]


def joint_description(described: list[dict[str, Any]]) -> dict[str, Any]:
    """From those of the responses. What they differ in becomes a list."""
    own = ("y", "variance", "noise", "coefficients", "expression")
    units = {name: unit for each in described for name, unit in (each["units"] or {}).items()}
    listed = {
        key: [each[key] for each in described] for key in own if described[0][key] is not None
    }
    return described[0] | listed | {"units": units or None, "joint": True}


def _times(term: Any, multiple: float) -> Kernel:
    values = term.parameters()
    scaled: Kernel = term.with_values({n: multiple * values[n] for n in variance_names(term)})
    return scaled


@dataclass(frozen=True)
class JointFit:
    """`models` is collective."""

    stacked: Stacked
    space: JointSpace
    optimum: Optimum
    converged: bool
    solved: Solved
    posterior: Posterior

    @cached_property
    def _is_free(self) -> Array:
        position = self.optimum.position
        return np.asarray(self.space.domain.is_inside(position) & ~self.space.is_idle(position))

    def _at_bound(self, names: list[str]) -> list[str]:
        space, position = self.space, self.optimum.position
        labels = space.names[: space.noise_axes.start] + [f"{NOISE}[{name}]" for name in names]
        is_bound = ~space.domain.is_inside(position) & ~space.is_idle(position)
        return list(dict.fromkeys(labels[at] for at in np.flatnonzero(is_bound)))

    def _tables(self, inputs: Inputs, names: list[str]) -> dict[str, Any]:
        """The report's parameters, covariances and correlations."""
        space, position, scales = self.space, self.optimum.position, self.stacked.scales
        covariance = self.optimum.point.covariance(self._is_free)
        shared = parameter_table(space, inputs, position, covariance, self._is_free)
        found: dict[str, Any] = {"covariances": {}, "correlations": {}}
        found["parameters"] = {k: v for k, v in shared.items() if k not in space.variance_keys}
        for term, key in enumerate(space.variance_keys):
            units = shared[key]["value"] * np.outer(scales, scales)

            def matrix_at(at: Array, term: int = term, units: Array = units) -> Array:
                return np.asarray(units * space.matrices(at)[term])

            for table, own in coupling_tables(key, names, matrix_at, position, covariance).items():
                found[table] |= own
        units = self._noise_units
        errors = (
            np.sqrt(np.diagonal(covariance)[space.noise_axes])
            if space.has_free_noise
            else 0 * units
        )
        values = space.at(position).noise * units, np.where(errors > 0, errors * units, np.nan)
        for name, entry in summary.entries([f"{NOISE}[{name}]" for name in names], *values).items():
            found["parameters"][name] = entry | {"held": not space.has_free_noise}
        return found

    @property
    def _noise_units(self) -> Array:
        return np.array([each.y_scale**2 / each.usual_share for each in self.stacked.responses])

    def _statistics(
        self, inputs: list[Inputs], wanted: Specification, loglik: Estimate
    ) -> dict[str, Any]:
        stacked, solved, names = self.stacked, self.solved, response_names(inputs)
        labels, coefficients = (
            trend_labels(inputs[0], wanted.trend, wanted.kernel),
            dict[str, Any](),
        )
        trends = stacked.trends(solved.weights, solved.coefficient_covariance)
        for name, training, trend in zip(names, stacked.responses, trends, strict=True):
            coefficients |= training.coefficient_table(
                [f"{each}[{name}]" for each in labels], *trend
            )
        restricted = combine(solved.restriction + stacked.log_unit(True), (1.0, loglik))
        return self._tables(inputs[0], names) | {
            "coefficients": coefficients,
            "aic": summary.aic(loglik.value, len(self.space.names) + stacked.training.regressors),
            "gain_left": self.optimum.gain_left,
            "restricted_loglik": restricted if wanted.objective == REML else None,
        }

    def _of_cells(
        self, kernel: Kernel, noises: Array, wanted: Specification, names: list[str]
    ) -> Model:
        training, posterior = self.stacked.training, self.posterior
        group, dim = training.group, training.points.shape[1]
        residuals = training.values @ posterior.of_columns
        points, whole, noise, design = (
            share_whole(group, np.array(rows), training.layout)
            for rows in (
                training.points,
                residuals[:, 0],
                training.noise.variances(noises),
                self.stacked.given.covariates,
            )
        )
        blur = group.decide(lambda: self.optimum.point.blur(self._is_free))
        return Model(
            *(Inputs(dim, design.shape[1]), kernel, float(noises.min()), 0.0, training.trend),
            coefficients=np.zeros(design.shape[1]),
            points=points,
            residuals=whole,
            known_noise=np.zeros(len(whole)),
            weights=posterior.weights,
            knots=posterior.knots(residuals),
            loglik=posterior.loglik,
            loo_rmse=np.nan,
            objective=wanted.objective,
            converged=self.converged,
            at_bound=self._at_bound(names),
            method=posterior.system.describe() | {"blur": blur},
            scale=group.decide(lambda: posterior.scale_of(kernel, dim)),
            trend_error=posterior.trend_error,
            solved_noise=noise,
            covariates=design,
        )

    def models(
        self,
        observed: list[tuple[Observations, Inputs]],
        wanted: Specification,
        kernel: Kernel,
        noises: Array,
    ) -> list[Model]:
        """`kernel` and `noises` are those of the cells."""
        stacked, solved, group = self.stacked, self.solved, self.stacked.cells.group
        inputs, terms = [each for _, each in observed], list[Any](sum_terms(kernel))
        cells = self._of_cells(kernel, noises, wanted, response_names(inputs))
        warn_of_bounds(group, cells.at_bound)
        jacobian = sum(log_jacobian(group, given, wanted) for given, _ in observed)
        loglik = combine(jacobian - stacked.log_unit(), (1.0, cells.loglik))
        shared: dict[str, Any] = {
            "loglik": loglik,
            "mean": wanted.mean,
            "weights": None,
            "knots": None,
        }
        shared |= {k: vars(cells)[k] for k in ("objective", "converged", "at_bound", "method")}
        shared["statistics"] = group.decide(lambda: self._statistics(inputs, wanted, loglik))
        models, trends = [], stacked.trends(solved.weights, solved.coefficient_covariance)
        for at, (given, own) in enumerate(observed):
            training, weights, is_own = (
                stacked.responses[at],
                trends[at][0],
                stacked.cells.responses == at,
            )
            parts = (_times(t.term, training.y_scale**2 * float(t.coupling[at, at])) for t in terms)
            logs = np.log(given.y[:, 0]) if wanted.transform == LOG else None
            errors, variances = (each[is_own] for each in solved.left_out())
            residuals = training.y_scale * training.values @ weights[:, 0]
            models.append(
                Model(
                    inputs=own,
                    kernel=reduce(add, parts),
                    noise=float(noises[at] * self._noise_units[at]),
                    trend=training.trend,
                    coefficients=training.coefficients_with(weights),
                    points=share_whole(group, training.points, training.layout),
                    residuals=share_whole(group, residuals, training.layout),
                    loo_rmse=left_out_rmse(training, errors, variances, logs),
                    **kept_rows(group, given, wanted),
                    **shared,
                )
            )
        joint = Joint(cells, stacked.scales, [each.basis for each in stacked.responses])
        return [replace(models[0], joint=joint), *models[1:]]
