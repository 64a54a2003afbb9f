"""`accelerate`: torch's own linear algebra, computed by this package's kernels."""
