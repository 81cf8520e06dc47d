"""The ways in which a kernel matrix multiplies vectors."""
