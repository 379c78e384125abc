"""The linear algebra on the host: sparse normal equations, in NumPy and SciPy."""
