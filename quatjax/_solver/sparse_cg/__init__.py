"""The `"cg"` solver: conjugate gradients, wholly in JAX."""
