"""Plans, scaling experiments, the cost projection and the installation check."""
