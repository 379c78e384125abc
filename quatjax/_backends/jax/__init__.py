"""The back end on JAX, and what the library's JAX-only parts need of that framework."""
