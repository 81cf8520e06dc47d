"""What a fit reports of its estimates: their standard errors, their bounds, and warnings."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from srinv_mpi.base import Array, Estimate, combine
from srinv_mpi.base.choices import LIKELIHOOD, LOO, REML
from srinv_mpi.families.contract import Family
from srinv_mpi.gp.fit import summary
from srinv_mpi.gp.fit.likelihood import Solved
from srinv_mpi.gp.fit.objectives import LeftOutPredictions
from srinv_mpi.gp.fit.optimiser import Domain
from srinv_mpi.gp.fit.response import left_out_rmse
from srinv_mpi.gp.fit.space import NOISE, ParameterSpace
from srinv_mpi.gp.fit.stages import Estimates
from srinv_mpi.gp.model import Inputs, point_names
from srinv_mpi.gp.training import Training
from srinv_mpi.kernels.columns import IN_SPACE, scalar_parameters, trend_names, value_of
from srinv_mpi.kernels.contract import Kernel
from srinv_mpi.kernels.parameters import given
from srinv_mpi.parallel import ProcessGroup

_MISCALIBRATED = 1.3  # the leave-one-out errors over their stated sd, or its inverse


def _columns(inputs: Inputs) -> list[str]:
    return list(IN_SPACE) if inputs.lonlat else point_names(inputs.x_names, inputs.dim)


def trend_labels(inputs: Inputs, kind: str, kernel: Kernel) -> list[str]:
    """The name of each of the trend's coefficients."""
    names = ["intercept"] * (kind != "none")
    names += trend_names(kernel, _columns(inputs)) if kind == "linear" else []
    return names + inputs.design.labels


def warn_of_bounds(group: ProcessGroup, names: list[str]) -> None:
    if names:
        group.warn(
            f"the estimate of {', '.join(names)} is at a bound of the search: the data favour an "
            "extreme value, or do not determine it"
        )


def _errors(
    values_at: Callable[[Array], Any],
    keys: list[str],
    space: ParameterSpace,
    position: Array,
    covariance: Array,
    is_free: Array,
) -> Array:
    """Those of the parameters with these keys; NaN where they are not known."""
    with np.errstate(invalid="ignore"):
        errors = summary.delta_errors(values_at, position, covariance)
    is_known = np.array([is_free[space.where(key)].any() for key in keys], bool)
    return np.where(is_known & (errors > 0), errors, np.nan)


def parameter_table(
    space: ParameterSpace, inputs: Inputs, position: Array, covariance: Array, is_free: Array
) -> dict[str, summary.Entry]:
    """Of the kernel. `covariance` is that of the position."""
    keys = {
        label: key
        for label, key in scalar_parameters(space.kernel_at(position), _columns(inputs)).items()
        if key in space.names or key not in space.placeholders  # a product has one variance
    }

    def values_at(at: Array) -> list[float]:
        kernel = space.kernel_at(at)
        return [_number(given(value_of(kernel, key))) for key in keys.values()]

    errors = _errors(values_at, [*keys.values()], space, position, covariance, is_free)
    table = summary.entries([*keys], values_at(position), errors)
    return {label: table[label] | {"held": key not in space.names} for label, key in keys.items()}


class FitReport:
    """Its methods are collective. `domain` has the bounds that the fit ended with. For a `family`,
    positions go on beyond the axes of `space`, as those of `LaplaceLikelihood` do."""

    def __init__(
        self,
        training: Training,
        space: ParameterSpace,
        domain: Domain,
        found: Estimates,
        family: Family | None = None,
        has_free_parameter: bool = False,
    ) -> None:
        self._training, self._space, self._found, self._family = training, space, found, family
        self._names = space.names + [str(family and family.parameter_name)] * has_free_parameter
        self._position, is_inside = (
            found.position[: len(space.names)],
            domain.is_inside(found.position),
        )
        is_idle = np.pad(space.is_idle(self._position), (0, len(is_inside) - len(space.names)))
        if training.is_explained:
            is_inside = ~domain.is_variance | space.where(NOISE)
        self._is_free = is_inside & ~is_idle
        self.at_bound = [self._names[at] for at in np.flatnonzero(~is_inside & ~is_idle)]
        # Only the true likelihood gives standard errors.
        self._optimum = found.optimum if found.is_true_maximum else None

    def loo_rmse(self, solved: Solved | None, cheap: LeftOutPredictions | None) -> float:
        """From the true matrix where its inverse's diagonal is known, or else from neighbours."""
        training = self._training
        if solved and solved.inverse_diagonal is not None:
            return left_out_rmse(training, solved.left_out()[0])
        if cheap:
            return training.y_scale * math.sqrt(cheap.mean_square)
        return 0.0 if training.is_explained and training.n > 1 else math.nan

    def blur(self) -> float:
        """How far random probes may have moved an estimate, in its standard errors."""
        if (optimum := self._optimum) is None:
            return 0.0
        return self._training.group.decide(lambda: optimum.point.blur(self._is_free))

    def warn(self, objective: str, loo_rmse: float, cheap: LeftOutPredictions | None) -> None:
        """Of what a Gaussian fit shows."""
        group, other = self._training.group, self._found.other_loo_rmse
        warn_of_bounds(group, self.at_bound)
        over_sd = math.sqrt(cheap.calibration) if cheap and objective == LOO else 1.0
        if not 1 / _MISCALIBRATED < over_sd < _MISCALIBRATED:
            group.warn(
                f"the leave-one-out errors are {over_sd:.2g} times the stated sd, so the error "
                "bars will mislead: leave both the variance and the noise to be estimated, or use "
                "the objective likelihood"
            )
        if other is not None and other < loo_rmse:
            group.warn(
                f"the objective {LIKELIHOOD if objective == LOO else LOO} would predict better: a "
                f"leave-one-out RMSE of about {other:.4g}, against {loo_rmse:.4g}"
            )

    def _parameters(self, inputs: Inputs) -> dict[str, summary.Entry]:
        position, space, size = self._position, self._space, len(self._position)
        covariance = np.zeros((len(self._is_free),) * 2)
        if self._optimum:
            covariance = self._optimum.point.covariance(self._is_free)
        own = position, covariance[:size, :size], self._is_free[:size]
        table = parameter_table(space, inputs, *own)
        errors = _errors(lambda at: [space.at(at).noise], [NOISE], space, *own)
        (noise,) = summary.entries([NOISE], [space.at(position).noise], errors).values()
        table[NOISE + "'" * (NOISE in table)] = noise | {"held": not space.has_free_noise}
        if (family := self._family) is None:
            return table
        is_free = len(self._names) > size and self._is_free[size]
        entry = summary.family_entry(
            family, len(self._names) == size, is_free and covariance[size, size]
        )
        return {k: v for k, v in table.items() if k != NOISE or family.size_name == NOISE} | entry

    def statistics(
        self,
        inputs: Inputs,
        objective: str,
        of_columns: Array,
        solved: Solved | None,
        loglik: Estimate,
        further_freedom: float = 0,
    ) -> dict[str, Any]:
        """What `GaussianProcess` reports. `loglik` is in the user's units. `further_freedom` counts
        parameters that were estimated beforehand."""
        training, size = self._training, len(self._names)
        names = trend_labels(inputs, training.trend.kind, self._space.with_values({}))
        covariance = restricted = gain_left = None
        if solved:
            covariance = solved.coefficient_covariance
        if self._optimum and len(self._is_free) > size:
            covariance = self._optimum.point.covariance(self._is_free)[size:, size:]
        if solved and objective == REML:
            constant = solved.restriction + training.regressors * math.log(training.y_scale)
            restricted = combine(constant, (1.0, loglik))
        if solved and objective != LOO:
            gain_left = self._optimum.gain_left if self._optimum else 0.0
        return training.group.decide(
            lambda: {
                "parameters": self._parameters(inputs),
                "coefficients": training.coefficient_table(names, of_columns, covariance),
                "aic": summary.aic(loglik.value, size + training.regressors + further_freedom),
                "gain_left": gain_left,
                "restricted_loglik": restricted,
            }
        )


def _number(value: Any) -> float:
    """A user's kernel may have fields that are none."""
    return float(value) if isinstance(value, int | float | np.number) else math.nan
