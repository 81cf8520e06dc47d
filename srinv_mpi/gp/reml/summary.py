"""A maximum as the tables of a report, in the user's units. Nothing here is collective."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtri

from srinv_mpi.base import Array, Estimate, InputError, combine
from srinv_mpi.families.contract import NOISE
from srinv_mpi.gp.fit import summary
from srinv_mpi.gp.joint.coupling import coupling_tables
from srinv_mpi.gp.reml.covariance import Components
from srinv_mpi.gp.reml.data import TraitData
from srinv_mpi.gp.reml.search import Maximum
from srinv_mpi.gp.reml.table import TraitTable
from srinv_mpi.gp.reml.traits import TraitComponents

Tables = dict[str, Any]
_AT_A_BOUND = 1e-9  # a share with a smaller standard error


def component_keys(count: int) -> list[str]:
    return [f"variance{at + 1}" for at in range(count)]


def of_trait(key: str, name: str, names: list[str]) -> str:
    return f"{key}[{name}]" if names[1:] else key


def _shares(
    keys: list[str], parts: Callable[[Array], Array], position: Array, covariance: Array
) -> Tables:
    """`parts` gives each component's part of a trait's variance, and last what they leave."""

    def shares(at: Array) -> Array:
        *own, left = parts(at)
        return np.append(own, sum(own)) / (sum(own) + left)

    errors, values = summary.delta_errors(shares, position, covariance), shares(position)
    return summary.entries(keys, values, np.where(errors > _AT_A_BOUND, errors, np.nan))


def _of_one_trait(
    data: TraitData, components: Components, found: Maximum, is_free: Array, covariance: Array
) -> Tables:
    position, size = found.optimum.position, len(components.is_noise)
    keys, solved = component_keys(count := len(components.spreads)), found.solved

    def variances(at: Array) -> Array:
        return data.training.y_scale**2 * components.variances(at[:size])[:size]

    def parts(at: Array) -> Array:
        return np.append(at[:count], found.residual_variance(at))

    errors = np.where(is_free[:size], summary.delta_errors(variances, position, covariance), np.nan)
    table = summary.entries([*keys, NOISE][:size], variances(position), errors)
    parameters = {name: entry | {"held": False} for name, entry in table.items()}
    if found.family and found.family.parameter_name:
        variance = covariance[size, size] if found.has_free_parameter else 0.0
        parameters |= summary.family_entry(found.family, not found.has_free_parameter, variance)
    estimated = [name for name, each in parameters.items() if not each["held"]]
    own = covariance[len(estimated) :, len(estimated) :]
    coefficients = data.training.coefficient_table(
        data.coefficient_names, solved.weights, own if own.size else solved.coefficient_covariance
    )
    return {
        "parameters": parameters,
        "shares": _shares([*keys, "total"], parts, position, covariance),
        "coefficients": coefficients,
        "at_bound": [name for name, free in zip(estimated, is_free, strict=False) if not free],
    }


def _of_traits(
    data: TraitData,
    components: TraitComponents,
    found: Maximum,
    covariance: Array,
    names: list[str],
) -> Tables:
    assert data.stacked is not None
    position, solved, units = found.optimum.position, found.solved, np.outer(*[data.scales] * 2)
    keys = component_keys(len(components.shares(position)) - 1)
    tables: Tables = {key: {} for key in ("parameters", "covariances", "correlations")}
    for term, key in enumerate([*keys, NOISE]):

        def matrix_at(at: Array, term: int = term) -> Array:
            return np.asarray(units * components.matrices(at)[term])

        for table, own in coupling_tables(key, names, matrix_at, position, covariance).items():
            tables[table] |= own
    is_bound = (components.domain.is_variance & (position == 0)).reshape(len(keys) + 1, -1)
    tables["at_bound"] = [
        key for key, own in zip([*keys, NOISE], is_bound, strict=True) if own.any()
    ]
    tables["shares"], tables["coefficients"] = {}, {}
    trends = data.stacked.trends(solved.weights, solved.coefficient_covariance)
    for trait, name in enumerate(names):

        def parts(at: Array, trait: int = trait) -> Array:
            return components.shares(at)[:, trait, trait]

        own = [of_trait(key, name, names) for key in (*keys, "total")]
        tables["shares"] |= _shares(own, parts, position, covariance)
        own = [of_trait(key, name, names) for key in data.coefficient_names]
        tables["coefficients"] |= data.traits[trait].coefficient_table(own, *trends[trait])
    return tables


def _drop_unseen_pairs(tables: Tables, names: list[str], is_seen: Array) -> None:
    """Traits that no record has together tell nothing of their noise's covariance."""
    for a, b in np.argwhere(np.triu(~(is_seen.T @ is_seen))):
        del tables["parameters"][f"{NOISE}[{names[a]},{names[b]}]"]
        del tables["correlations"][NOISE][f"{names[a]},{names[b]}"]
        tables["covariances"][NOISE][a][b] = tables["covariances"][NOISE][b][a] = math.nan


def estimate_tables(data: TraitData, found: Maximum, table: TraitTable) -> Tables:
    """`parameters`, `shares`, `coefficients`, `at_bound` and `blur`; for several traits, also
    `covariances` and `correlations`."""
    point, components = found.optimum.point, data.covariance
    is_free = found.domain.is_inside(point.position)
    if isinstance(components, TraitComponents):
        is_free &= ~components.is_idle(point.position)
        tables = _of_traits(data, components, found, point.covariance(is_free), table.names)
        _drop_unseen_pairs(tables, table.names, ~np.isnan(table.y[table.observed]))
    else:
        tables = _of_one_trait(data, components, found, is_free, point.covariance(is_free))
    return tables | {"blur": point.blur(is_free)}


def likelihood_ratio(full: Estimate, without: Estimate, traits: int) -> Tables:
    """A variance of zero is on the boundary, so half of the statistics have one degree of freedom
    fewer (Self and Liang, 1987). For several traits that is an upper bound on p (Kodde and Palm,
    1986). `p_at_most` allows for the error of the statistic."""
    statistic, freedom = combine(0.0, (2.0, full), (-2.0, without)), traits * (traits + 1) // 2

    def p(value: float) -> float:
        fewer = chdtrc(freedom - 1, max(value, 0)) if freedom > 1 else 0.0
        return float(chdtrc(freedom, max(value, 0)) + fewer) / 2

    value, error = max(statistic.value, 0.0), statistic.error
    return {"statistic": value, "error": error, "p": p(value), "p_at_most": p(value - error)}


def liability_factors(y: Array, names: list[str], prevalence: Any) -> Array:
    """What takes each trait's shares to the scale of its liability, for a sample that may have
    more cases than the population (Lee, Wray, Goddard and Visscher, 2011)."""
    given = np.atleast_1d(np.asarray(prevalence, float))
    if given.shape != (len(names),) or not ((given > 0) & (given < 1)).all():
        raise InputError(
            f"prevalence must be a share between 0 and 1 for each of the {len(names)} trait(s), "
            f"not {prevalence}"
        )
    cases = []
    for name, column in zip(names, y.T, strict=True):
        values = np.unique(column := column[~np.isnan(column)]).tolist()
        if values not in ([0, 1], [1, 2]):
            raise InputError(
                f"prevalence needs {name} to be controls and cases, as 0 and 1 or as 1 and 2"
            )
        cases.append(np.mean(column == values[1]))
    heights = np.exp(-(ndtri(given) ** 2) / 2) / math.sqrt(2 * math.pi)
    return np.asarray(
        (given * (1 - given) / heights) ** 2 / np.multiply(cases, np.subtract(1, cases))
    )


def on_liability_scale(shares: Tables, factors: Array) -> Tables:
    """The shares come trait by trait."""
    each = np.repeat(factors, len(shares) // len(factors)).tolist()
    return {
        key: {name: value and value * factor for name, value in entry.items()}
        for (key, entry), factor in zip(shares.items(), each, strict=True)
    }
