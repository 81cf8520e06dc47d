"""Conjugate gradients, and what follows from their Lanczos recurrence."""
