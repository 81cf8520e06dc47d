"""Distributions of y given a latent function, and the predictions and scores that follow."""
