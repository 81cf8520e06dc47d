"""The families by name, and the checks of the options that go with them."""

from typing import Any

from srinv_mpi.base import InputError, one_of, positive
from srinv_mpi.base.choices import FAMILIES
from srinv_mpi.families.binomial import Bernoulli, Binomial
from srinv_mpi.families.contract import TRIALS, Family
from srinv_mpi.families.log_link import Gamma, NegativeBinomial, Poisson
from srinv_mpi.families.student import StudentT

_KINDS: dict[str, Any] = {
    kind.name: kind for kind in (Bernoulli, Binomial, Poisson, NegativeBinomial, Gamma, StudentT)
}
_HELD_RANGES = {"shape": (1e-6, 1e12), "df": (0.6, 1e12)}  # with a df of 0.5, no score is finite


def _refuse_idle(name: str, given: dict[str, Any], attribute: str) -> None:
    for option, value in given.items():
        takers = [each for each, kind in _KINDS.items() if getattr(kind, attribute) == option]
        if value is not None and name not in takers:
            raise InputError(
                f"{option} does not apply to the {name} family, but to {' and '.join(takers)}"
            )


def family_of(name: Any, shape: Any = None, df: Any = None) -> Family | None:
    """None stands for the Gaussian family, which needs no approximation."""
    given = {"shape": shape, "df": df}
    _refuse_idle(one_of(name, FAMILIES, "family"), given, "parameter_name")
    if (kind := _KINDS.get(name)) is None:
        return None
    if (value := given.get(kind.parameter_name)) is not None:
        least, most = _HELD_RANGES[kind.parameter_name]
        if not least <= (value := positive(value, kind.parameter_name)) <= most:
            raise InputError(f"{kind.parameter_name} must be from {least:g} to {most:g}")
    family: Family = kind(value)
    return family


def given_sizes(name: str, trials: Any, exposure: Any) -> Any:
    """Whichever of the two this family takes; None if it was left out, and so is 1."""
    _refuse_idle(name, {"trials": trials, "exposure": exposure}, "size_name")
    if trials is None and getattr(_KINDS.get(name), "size_name", "") == TRIALS:
        raise InputError(
            "the binomial family needs each row's trials (--trials COL, or trials= in Python); "
            "for one trial in each row, take the family bernoulli"
        )
    return exposure if trials is None else trials
