"""Listings as kernels for CUDA, through Triton."""
