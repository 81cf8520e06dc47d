"""Kernels: immutable trees that own their parameters, and compile to evaluators."""
