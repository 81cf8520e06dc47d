"""A fitted model, as reports show it."""

from dataclasses import replace
from typing import Any

import numpy as np

from srinv_mpi.cli.inputs import describe_kernel
from srinv_mpi.cli.report import Report
from srinv_mpi.gp.model import Model
from srinv_mpi.gp.posterior import Mixture


def describe_model(model: Model | Mixture) -> Report:
    """For the sampler's: the most visited kernel, and the posterior means of variance and noise."""
    inputs = model.inputs
    own: dict[str, Any]
    if isinstance(model, Model):
        own = {**describe_kernel(model.kernel), "noise": model.noise, "trend": model.trend.kind}
        own |= {"coefficients": model.trend_coefficients, "covariates": inputs.covariate_names}
        own |= {
            "mean": model.mean or None,
            "noise_per_point": bool(model.known_noise.any()) or None,
        }
    else:
        kernel: Any = max(model.components, key=lambda part: part.share).kernel
        variance, noise = np.mean(model.chain[:, 1:], axis=0).tolist()
        own = describe_kernel(replace(kernel, variance=variance))
        own |= {"noise": noise, "trend": "constant", "coefficients": [model.mean]}
    return {"x": inputs.x_names, **own, "y": inputs.y_name, "lonlat": inputs.lonlat or None}
