"""One contract for every kind of matrix."""
