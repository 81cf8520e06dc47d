"""Means and variances at new points."""
