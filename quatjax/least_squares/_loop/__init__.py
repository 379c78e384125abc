"""The iterations. Each is written once, and runs in Python or in a JAX loop."""
