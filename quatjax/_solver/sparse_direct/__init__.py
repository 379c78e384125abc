"""The `"cholesky"` solver: sparse normal equations on the host, in NumPy and SciPy."""
