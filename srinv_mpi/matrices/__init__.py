"""Kernels, and one contract for every kind of matrix."""
