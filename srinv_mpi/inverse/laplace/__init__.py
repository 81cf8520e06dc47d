"""Laplace's approximation on the true matrix: the mode, the likelihood and its gradient."""
