"""The model that a user asks a fit for."""

from dataclasses import dataclass

from srinv_mpi.base import InputError, one_of, positive, real_array, whole_number
from srinv_mpi.base.choices import (
    CONSTANT,
    GAUSSIAN,
    LOO,
    NO_TRANSFORM,
    NOISE_MODELS,
    OBJECTIVES,
    TRANSFORMS,
    TRENDS,
    VARYING,
)
from srinv_mpi.families.catalogue import family_of
from srinv_mpi.families.contract import NOISE, Family
from srinv_mpi.gp.fit.space import ParameterSpace
from srinv_mpi.gp.training import Training
from srinv_mpi.inverse.settings import DEFAULT_TOL
from srinv_mpi.kernels.contract import Kernel


@dataclass(frozen=True)
class Specification:
    """The model to fit. What is None in the kernel is estimated, and so is a noise of None."""

    kernel: Kernel
    noise: float | None = None
    trend: str = "constant"
    mean: float = 0.0
    ard: bool = False
    objective: str = "likelihood"
    tol: float = DEFAULT_TOL
    logdet_tol: float | None = None
    refine: int | None = None
    family: str = GAUSSIAN
    noise_model: str = CONSTANT
    shape: float | None = None
    df: float | None = None
    transform: str = NO_TRANSFORM
    joint: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, Kernel):
            raise InputError(f"a fit needs a Kernel, such as Matern(), not {self.kernel!r}")
        if self.noise is not None:
            positive(self.noise, "noise", or_zero=True)
        if self.logdet_tol is not None:
            positive(self.logdet_tol, "the logdet tolerance")
        one_of(self.trend, TRENDS, "trend")
        one_of(self.objective, OBJECTIVES, "objective")
        positive(self.tol, "tol")
        if self.refine is not None:
            whole_number(self.refine, "refine", least=0)
        if (mean := real_array(self.mean, "mean")).size != 1:
            raise InputError(
                "mean must be one number: subtract an array from y, or make it a covariate"
            )
        object.__setattr__(self, "mean", mean.item())
        object.__setattr__(self, "ard", bool(self.ard))
        if self.mean and self.trend != "none":
            raise InputError(
                f"a given mean needs the trend none: a {self.trend} trend estimates it"
            )
        object.__setattr__(self, "joint", bool(self.joint))
        one_of(self.transform, TRANSFORMS, "transform")
        self._check_family()
        if self.joint and (self.distribution or self.has_varying_noise or self.objective == LOO):
            raise InputError(
                "a joint model is Gaussian, with a constant noise, and is fitted by its likelihood"
            )

    def _check_family(self) -> None:
        one_of(self.noise_model, NOISE_MODELS, "noise_model")
        if self.has_varying_noise and self.noise == 0:
            raise InputError("a noise of zero cannot vary: leave it to be estimated")
        if (family := self.distribution) is None:
            return
        if self.transform != NO_TRANSFORM:
            raise InputError(f"a transform is a Gaussian model's, and not one of {family.name}")
        if self.objective == LOO:
            raise InputError(
                f"the objective loo is a Gaussian model's, and not one of {family.name}"
            )
        if family.size_name != NOISE and (self.noise or self.has_varying_noise):
            raise InputError(
                f"the {family.name} family has its own spread, and takes no noise: a group() term "
                "with a label for each row adds some on the link's scale"
            )

    @property
    def distribution(self) -> Family | None:
        """None for the Gaussian family."""
        return family_of(self.family, self.shape, self.df)

    @property
    def has_varying_noise(self) -> bool:
        return self.noise_model == VARYING

    def space(self, training: Training, noise: float | None, floor: float) -> ParameterSpace:
        """Collective: of the kernel's free parameters, and the `noise` if that is None."""
        with training.group.together():
            return ParameterSpace(training, self.kernel, noise, self.ard, floor)
