"""The solvers, each an immutable value."""
