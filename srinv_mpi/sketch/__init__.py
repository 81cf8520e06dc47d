"""Sketches: one module for each family of Ω, and pivoted columns."""
