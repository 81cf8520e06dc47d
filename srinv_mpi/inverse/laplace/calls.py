"""What `Covariance` answers for a family other than the Gaussian. All is collective."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from srinv_mpi.base import Array, Estimate, InputError
from srinv_mpi.base.choices import BERNOULLI
from srinv_mpi.families.catalogue import family_of, given_sizes
from srinv_mpi.families.classes import as_two_classes
from srinv_mpi.families.contract import NOISE, Responses
from srinv_mpi.inverse.arguments import Arguments
from srinv_mpi.inverse.derivatives import Derivative
from srinv_mpi.inverse.laplace.gradient import Change, slopes_at
from srinv_mpi.inverse.laplace.mode import NOT_BOUNDED, Mode, ModeSearch, allowed_error
from srinv_mpi.inverse.system import LinearSystem

_EXACT_ERROR = 1e-8
_GRADIENT_ROUNDING = 1e-5  # of its differences and its solves, beside the terms that cancel in it


@dataclass(frozen=True)
class FamilyCall:
    """The checked arguments of one call. Each column of y is a draw of its own."""

    columns: list[Responses]
    means: Array

    @classmethod
    def of(
        cls, system: LinearSystem, arguments: Arguments, y: Any, mean: Any, **options: Any
    ) -> "FamilyCall | None":
        """None for the Gaussian family. `options` are family, shape, df, trials and exposure."""
        group, name = system.group, options["family"]
        with group.call():
            with group.together():
                family = family_of(name, options["shape"], options["df"])
                given = given_sizes(name, options["trials"], options["exposure"])
            group.require_same((family, given is None), "the family")
            if family is None:
                return None
            if system.settings.approx:
                raise InputError(f"the {name} family needs the true matrix, so not approx")
            if (own := family.parameter_name) and family.parameter is None:
                raise InputError(f"the {name} family needs its {own}: only a fit estimates it")
            y = as_two_classes(group, y)[0] if name == BERNOULLI else y
            rows = arguments.centred(y, "y", 0.0)[1]
            sizes = arguments.column(1.0 if given is None else given, family.size_name or "")
            noise = np.broadcast_to(system.problem.given_noise, len(rows))
            with group.together():
                if family.size_name != NOISE and noise.any():
                    raise InputError(f"the {name} family has its own spread, and takes no noise")
                if family.size_name == NOISE and not (sizes := noise).all():
                    raise InputError(f"the {name} family needs noise, which is its squared scale")
                for column in rows.T:
                    family.require_possible(column, sizes, system.layout.mine.start)
            means = np.broadcast_to(arguments.means(mean, rows.shape[1]), rows.shape)
            return cls([Responses(family, column, sizes) for column in rows.T], means)

    @property
    def options(self) -> dict[str, Any]:
        return self.columns[0].family.describe()

    @property
    def rows(self) -> dict[str, Array]:
        y, sizes = [each.y for each in self.columns], self.columns[0].sizes
        return {"y": np.column_stack(y), "mean": self.means, "sizes": sizes[:, None]}

    def _modes(
        self, system: LinearSystem, logdet_tol: float | None, tol: float | None
    ) -> Iterator[Mode]:
        distance = math.inf if tol is None else tol * math.sqrt(system.n)
        error = allowed_error(system.n, logdet_tol)
        for at, (responses, mean) in enumerate(zip(self.columns, self.means.T, strict=True)):
            with system.problem.checkpoint.scope(f"column{at}"):
                search = ModeSearch(system.group, system.with_noise, responses, self.means[:, :0])
                yield search.find(mean, distance, error, _EXACT_ERROR)

    def logliks(
        self, system: LinearSystem, logdet_tol: float | None, tol: float | None
    ) -> tuple[list[Estimate], dict[str, Any]]:
        """That of each column, and how they were found."""
        found = []
        for mode in self._modes(system, logdet_tol, tol):
            found.append(mode.loglik(logdet_tol))
            how = mode.system.describe() | {"approximation": NOT_BOUNDED}
        return found, how

    def gradient(
        self, system: LinearSystem, derivatives: dict[str, Derivative], tol: float
    ) -> tuple[dict[str, Estimate], dict[str, Any]]:
        """By the matrix's parameters, the family's own, and a constant added to the mean."""
        from scipy.special import stdtrit

        family = self.columns[0].family
        changes = {name: Change(each) for name, each in derivatives.items()}
        if family.size_name != NOISE:
            del changes[NOISE]
        if family.parameter_name and family.parameter:
            changes[family.parameter_name] = Change(log_parameter=1 / family.parameter)
        values, errors = np.zeros((2, len(changes) + 1))
        for mode in self._modes(system, None, tol):
            found = slopes_at(mode, [*changes.values()], np.ones((system.layout.count, 1)))
            values, errors = values + found.gradient, errors + _GRADIENT_ROUNDING * found.sizes
            if found.probes:
                errors += (
                    stdtrit(found.probes - 1, 0.9995) * found.gradient_covariance.diagonal() ** 0.5
                )
                errors += 0.1 / math.sqrt(system.n) * found.sizes
            how = mode.system.describe() | {"approximation": NOT_BOUNDED}
        pairs = zip([*changes, "mean"], values.tolist(), errors.tolist(), strict=True)
        return {name: Estimate(value, error, None, None) for name, value, error in pairs}, how
