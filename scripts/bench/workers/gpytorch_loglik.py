"""The S20 log-likelihood by GPyTorch's iteration: `gpytorch_loglik.py TABLE ROWS RANK TOLERANCE`.

RANK is that of its preconditioner, and TOLERANCE that of its conjugate gradients."""

import json
import sys

import gpytorch
import numpy as np
import torch

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
values = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1, max_rows=int(sys.argv[2]))
x, y = torch.tensor(values[:, :5]), torch.tensor(values[:, 5])
kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())
likelihood = gpytorch.likelihoods.GaussianLikelihood()
kernel.base_kernel.lengthscale, kernel.outputscale, likelihood.noise = 2.0, 0.05, 0.003
settings = gpytorch.settings
with (
    torch.no_grad(),
    settings.max_preconditioner_size(int(sys.argv[3])),
    settings.preconditioner_tolerance(0),
    settings.cg_tolerance(float(sys.argv[4])),
):
    prior = gpytorch.distributions.MultivariateNormal(torch.zeros_like(y), kernel(x))
    print(json.dumps({"loglik": likelihood(prior).log_prob(y).item()}))
