"""The parts of a fit of variance components: its data, its covariance and its search."""
