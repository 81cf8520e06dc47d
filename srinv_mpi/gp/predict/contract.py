"""What every kind of model is asked for at new points, and what it gives."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

from srinv_mpi.base import (
    Array,
    InputError,
    positive,
    whole_number,
)
from srinv_mpi.gp.model import Inputs
from srinv_mpi.gp.predict.variances import SdMethod
from srinv_mpi.inverse.settings import DEFAULT_TOL, Settings
from srinv_mpi.kernels.features import on_sphere
from srinv_mpi.parallel import ProcessGroup


@dataclass(frozen=True)
class PredictionOptions:
    """The options of a prediction. `settings` and `tol` are those of its solves."""

    settings: Settings = field(default_factory=Settings)
    tol: float = DEFAULT_TOL
    trend_error: bool = True
    is_latent: bool = False  # whether the tolerance is on sd without the noise
    with_latent: bool = False  # whether that sd is given beside the one with the noise
    sd_tol: float | None = None
    check_points: int | None = None
    sd_method: SdMethod | None = None

    def __post_init__(self) -> None:
        if self.sd_tol is not None and positive(self.sd_tol, "sd_tol") >= 1:
            raise InputError(f"the tolerance on sd is relative: {self.sd_tol} is not below 1")
        count = self.check_points
        if count is not None and whole_number(count, "check_points", 0) > 128:
            raise InputError("check_points must be at most 128")


@dataclass(frozen=True)
class Moments:
    """At our queries. The variances are the latent function's."""

    means: Array
    variances: Array | None = None
    facts: dict[str, Any] = field(default_factory=dict)  # for the report
    shortfall: str | None = None  # why the tolerance on sd was missed


class Predictor(ABC):
    """`noise` is the variance that a new observation adds."""

    inputs: Inputs
    noise: float

    def located(self, group: ProcessGroup, x: Array) -> Array:
        """Collective: our points, as the kernel sees them."""
        with group.together():
            return on_sphere(x) if self.inputs.lonlat else x

    def forget_solvers(self) -> None:  # noqa: B027
        """Frees their memory."""

    @abstractmethod
    def moments(
        self,
        group: ProcessGroup,
        x: Array,
        covariates: Array,
        request: PredictionOptions,
        with_variance: bool,
    ) -> Moments:
        """Collective, for our rows."""
