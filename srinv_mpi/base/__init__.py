"""Errors, estimates, cost counters and progress: what every other layer uses."""
