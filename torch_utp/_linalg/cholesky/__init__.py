"""The Cholesky factor."""
