"""The options of a scikit-learn estimator that has a kernel and a communicator."""

from typing import Any, Self

from sklearn.base import BaseEstimator, clone

from srinv_mpi.kernels.contract import Kernel
from srinv_mpi.kernels.expressions import parse_kernel
from srinv_mpi.kernels.matern import Matern


class KernelEstimator(BaseEstimator):
    kernel: Any
    _default_kernel: Kernel = Matern()

    def _given_kernel(self) -> Any:
        """An expression is parsed, and anything else is as it was given."""
        return parse_kernel(self.kernel) if isinstance(self.kernel, str) else self.kernel

    def __sklearn_clone__(self) -> Self:
        # A communicator cannot be copied.
        parameters = self.get_params(deep=False)
        return type(self)(
            **{k: v if k == "comm" else clone(v, safe=False) for k, v in parameters.items()}
        )

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The options; with `deep`, also `kernel__nu` and the like. Not collective."""
        own = vars(self)
        parameters = {
            name: own[name] if name in own else getattr(self, name)
            for name in self._get_param_names()
        }
        if deep and isinstance(self.kernel, Kernel):
            parameters |= {f"kernel__{k}": v for k, v in self.kernel.parameters().items()}
        elif deep and hasattr(self.kernel, "get_params"):
            parameters |= {f"kernel__{k}": v for k, v in self.kernel.get_params().items()}
        return parameters

    def set_params(self, **parameters: Any) -> Self:
        """Sets options, also `kernel__nu` and the like, which make a new kernel. Not collective."""
        names = [name for name in parameters if name.startswith("kernel__")]
        nested = {name.removeprefix("kernel__"): parameters.pop(name) for name in names}
        super().set_params(**parameters)
        if nested and hasattr(self.kernel, "set_params"):  # one of scikit-learn's
            self.kernel = clone(self.kernel).set_params(**nested)
        elif nested:
            self.kernel = (self._given_kernel() or self._default_kernel).with_values(nested)
        return self
