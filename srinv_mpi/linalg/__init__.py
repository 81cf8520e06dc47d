"""Dense linear algebra on distributed rows: TSQR, Gram matrices, Cholesky."""
