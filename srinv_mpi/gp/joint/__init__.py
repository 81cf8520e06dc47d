"""Several responses as one process, with a covariance between them for each term."""
