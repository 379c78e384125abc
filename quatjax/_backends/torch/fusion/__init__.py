"""Runs a PyTorch call, and each of its derivatives, as a compiled loop."""
