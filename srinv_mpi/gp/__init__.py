"""Gaussian-process regression: fitting, prediction, MCMC and model files."""
