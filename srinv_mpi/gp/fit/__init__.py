"""Estimating parameters, and solving for the model."""
