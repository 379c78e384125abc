"""One compiled loop for a PyTorch call's value, and one for its gradient.

"Fused calls" in `docs/contributing.md` follows a call through these files.
"""
