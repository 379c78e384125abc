"""Runs a PyTorch call as one compiled loop for its value, and one for its gradient."""
