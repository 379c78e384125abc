"""The `"cg"` route, wholly in JAX."""
