"""Preconditioners, and the certain bounds that the factor gives."""
