"""Matrix functions that are smooth through repeated eigenvalues and singular values."""
